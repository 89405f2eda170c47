/* History on a mount: .query/P/.history and .versions. See espfs-query(7).
 *
 * All of it comes from one history, whose audience is that of queries: only the snapshots below the
 * mount's root and, with query=public, only what every user may read. */
#pragma once

#include "fs/dirents.h"
#include "fs/nodes.h"

/* Whether a directory is within a snapshot, and whether it is within or above one. */
bool fs_has_versions(Fs *fs, uint64_t directory, bool *has, GError **error);
bool fs_has_history(Fs *fs, uint64_t directory, bool *has, GError **error);

/* Writes the text of .history for a pattern in a directory that has one. */
bool fs_history_write(const FsNode *pattern, EspfsQuery *query, const EspfsSink *sink,
                      const EspfsCancel *cancel, GError **error);

/* For the node of .versions. The listing has all but the dots. */
bool fs_past_names_have(fuse_req_t request, FsNode *node, const char *name, bool *have,
                        GError **error);
bool fs_past_names_list(FsNode *node, FsDirents *listing, GError **error);

/* For that of .versions/NAME. Its symlinks have the ids of hits. A lookup leaves *entry alone if
 * there is no such version. */
bool fs_version_lookup(fuse_req_t request, FsNode *node, const char *name, FsEntry *entry,
                       GError **error);
bool fs_versions_list(FsNode *node, FsDirents *listing, GError **error);
