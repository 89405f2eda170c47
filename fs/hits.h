/* The hits in a pattern's directory. All hits in one file are names of one symlink, whose id holds
 * the searched directory and the file. So `ls -l` of millions leaves nothing in the daemon. */
#pragma once

#include "fs/dirents.h"
#include "fs/nodes.h"

static inline bool fs_is_hit(fuse_ino_t id)
{
    return id >= FS_HIT_IDS && id < FS_NODE_IDS;
}

/* The id of a symlink to `file` that lies two levels below `directory`. */
fuse_ino_t fs_hit_id(uint64_t directory, uint64_t file);

/* Leaves *entry alone if there is no such hit. Searches only if the name looks like one. */
bool fs_hit_lookup(fuse_req_t request, FsNode *pattern, const char *name, FsEntry *entry,
                   GError **error);

/* Lists the hits, at positions from `first`. */
bool fs_hits_list(FsNode *pattern, uint64_t first, FsDirents *listing, GError **error);

bool fs_hit_stat(const Fs *fs, fuse_ino_t id, FsEntry *entry, GError **error);
bool fs_hit_readlink(const Fs *fs, fuse_ino_t id, GString *target, GError **error);
