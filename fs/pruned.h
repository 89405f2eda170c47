/* .tree: the archive's tree, cut down to the files of a result. Its directories are nodes. Its
 * files are the archive's own inodes, so they share the kernel's cached pages. */
#pragma once

#include "fs/dirents.h"
#include "fs/nodes.h"

/* Sets *entry to the archive's file or directory if `name` is in the tree, and otherwise leaves it
 * alone. Searches only if the archive has the name. */
bool fs_pruned_lookup(fuse_req_t request, const FsNode *directory, const char *name, FsEntry *entry,
                      GError **error);

/* Lists all but the dots. */
bool fs_pruned_list(const FsNode *directory, FsDirents *listing, GError **error);
