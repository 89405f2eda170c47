/* Reading the objects of a repository, through one `git cat-file --batch`.
 *
 * Ask for some, then take the answers in that order, each to its end, before asking again. Every
 * object is checked against its name, which git does not do. After a failure all open questions are
 * forgotten, and new ones may be asked. */
#pragma once

#include "core/ingest/git_process.h"
#include "core/pack/source.h"

enum {
    ESPFS_GIT_ID_SIZE = 32, /* at most */
    ESPFS_GIT_HEX_SIZE = 2 * ESPFS_GIT_ID_SIZE + 1,
    /* So many names of objects fit in the channel, however long git is kept from reading them. */
    ESPFS_GIT_MAX_ASKED = 256,
};

typedef enum {
    ESPFS_GIT_BLOB,
    ESPFS_GIT_TREE,
    ESPFS_GIT_COMMIT,
    ESPFS_GIT_TAG,
    ESPFS_GIT_ANY,
} EspfsGitType;

typedef struct {
    char id[ESPFS_GIT_HEX_SIZE];
    EspfsGitType type;
    uint64_t size;
    EspfsSource *content; /* lasts until the next answer */
} EspfsGitObject;

typedef struct EspfsGitObjects EspfsGitObjects;

/* `git` must outlive it. */
EspfsGitObjects *espfs_git_objects_new(const EspfsGit *git);
void espfs_git_objects_free(EspfsGitObjects *objects);

/* `name` is one line in the syntax of git rev-parse. */
void espfs_git_ask(EspfsGitObjects *objects, const char *name);

/* Takes the next answer. Errors name `label`, which must last while the content is read. The code
 * is ENOENT if there is no such object. */
bool espfs_git_answer(EspfsGitObjects *objects, const char *label, EspfsGitType type,
                      EspfsGitObject *object, GError **error);

/* Reads an answer's content, and returns no more than its first `limit` bytes. */
GString *espfs_git_content(const EspfsGitObject *object, size_t limit, GError **error);

/* Writes `size` bytes of an object's name as text. */
void espfs_git_hex(const uint8_t *id, size_t size, char hex[ESPFS_GIT_HEX_SIZE]);
