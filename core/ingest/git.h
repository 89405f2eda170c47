/* Taking in revisions of a git repository, straight from its objects. */
#pragma once

#include "core/ingest/ingest.h"

typedef struct EspfsRepository EspfsRepository;

/* `path` is a working tree's top, its .git, or a bare repository. Sets libgit2's limits, which hold
 * for the whole process, to a share of `memory`. */
EspfsRepository *espfs_repository_open(const char *path, uint64_t memory, GError **error);
void espfs_repository_free(EspfsRepository *repository);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsRepository, espfs_repository_free)

#define ESPFS_GIT_TAGS "refs/tags/"

/* Appends to `revisions` every tag, oldest first, and then "HEAD" if it has a commit. Tags have
 * their prefix, without which "heads/main" would be a branch. One that leads to no tree is reported
 * and left out. Fails if that leaves nothing. */
bool espfs_repository_list(EspfsRepository *repository, const EspfsReporter *reporter,
                           GPtrArray *revisions, GError **error);

/* Fails unless `revision`, in the syntax of git rev-parse, leads to a tree. */
bool espfs_repository_check(EspfsRepository *repository, const char *revision, GError **error);

/* Puts the revision's tree at `destination`. Files get the commit's time, the modes 0644 and 0755,
 * and owner 0; a submodule is an empty directory. No blob is read twice, so all calls for one
 * repository must have the same builder. */
bool espfs_ingest_revision(const EspfsIngest *ingest, EspfsRepository *repository,
                           const char *revision, const char *destination, GError **error);
