/* Opening a git repository, and choosing the revisions to take from it. */
#pragma once

#include "core/archive/snapshots.h"
#include "core/base/reporter.h"
#include "core/ingest/git_objects.h"

typedef struct {
    EspfsGit git;
    EspfsGitObjects *objects;
} EspfsRepository;

/* `path` is a working tree's top, its .git, or a bare repository, and must outlive the result.
 * git's caches get a share of `memory`. */
EspfsRepository *espfs_repository_open(const char *path, uint64_t memory, GError **error);
void espfs_repository_free(EspfsRepository *repository);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsRepository, espfs_repository_free)

/* The lists end with a NULL. If all are empty, that means every tag and HEAD. */
typedef struct {
    /* In the syntax of gitrevisions(7). Each range counts by itself, but "^A" limits all. */
    const char *const *operands;
    /* Globs, in which a wildcard also matches slashes; or the directories of such names. */
    const char *const *tags;
    const char *const *branches;
    bool commits; /* a revision stands for all of its history */
} EspfsRevisionChoice;

typedef struct {
    char *name;                  /* for its directory */
    EspfsSnapshotKind kind;      /* NAMED or COMMIT */
    int64_t time;                /* the commit's; for a tree, that of its tag, or 0 */
    char id[ESPFS_GIT_HEX_SIZE]; /* of the commit, or of the tree if there is none */
    /* A COMMIT has these only after espfs_revision_load(). */
    char tree[ESPFS_GIT_HEX_SIZE];
    char *subject;
    GStrv parents;
} EspfsRevision;

/* Returns an array of EspfsRevision: the operands that are no ranges, the references oldest first,
 * then the commits, parents first. It may be empty. A reference that leads to no tree is reported
 * and left out, but such an operand is an error. */
GPtrArray *espfs_revisions_choose(EspfsRepository *repository, const EspfsRevisionChoice *choice,
                                  const EspfsReporter *reporter, GError **error);

bool espfs_revision_load(EspfsRepository *repository, EspfsRevision *revision, GError **error);
