/* The query namespace: what each kind of node holds. See espfs-query(7).
 *
 * The kernel lets one lookup at a time into a directory, so looking up a pattern does not search.
 * Looking up a view does, as the kernel will read no more than the size that it is told then. */
#pragma once

#include "fs/dirents.h"
#include "fs/nodes.h"

/* Both leave *entry alone if there is no such name. An entry with a node's id carries a reference.
 * The first is for a name that a directory, of the archive or of a .tree, does not itself have. */
bool fs_query_enter(Fs *fs, fuse_ino_t parent, const char *name, FsEntry *entry, GError **error);
bool fs_query_lookup(fuse_req_t request, FsNode *parent, const char *name, FsEntry *entry,
                     GError **error);

bool fs_query_stat(const FsNode *node, FsEntry *entry, GError **error);
bool fs_query_list(FsNode *node, FsDirents *listing, GError **error);

/* As fs_file_read(). */
bool fs_query_read(fuse_req_t request, FsNode *node, uint64_t offset, void *buffer, size_t *size,
                   GError **error);
