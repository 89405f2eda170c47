/* Taking in revisions of a git repository, straight from its objects. */
#pragma once

#include "core/ingest/git_revisions.h"
#include "core/ingest/ingest.h"

/* Remembers what has been taken, so that no blob or tree is read twice. */
typedef struct EspfsGitWalk EspfsGitWalk;

/* The first two arguments must outlive it, and it must be the draft's only user meanwhile.
 * `archive` is the one whose cache of known files is to be used, or NULL. */
EspfsGitWalk *espfs_git_walk_new(const EspfsIngest *ingest, EspfsRepository *repository,
                                 const char *archive);
void espfs_git_walk_free(EspfsGitWalk *walk);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsGitWalk, espfs_git_walk_free)

/* Puts the revision's tree at `destination`, where nothing may be, and records it as a snapshot of
 * `series`. Files get the commit's time, the modes 0644 and 0755, and owner 0; a submodule is an
 * empty directory. */
bool espfs_ingest_revision(EspfsGitWalk *walk, EspfsRevision *revision, const char *destination,
                           const char *series, GError **error);
