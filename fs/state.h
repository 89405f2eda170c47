/* What all handlers share.
 *
 * The kernel knows a file by a node id, of which there are three ranges:
 *
 *     below 2^32   a file of the archive: its inode number, or 1 for the root of the mount
 *     from 2^62    a hit's symlink: the id holds two entries, and nothing is kept (hits.h)
 *     from 2^63    anything else in a query directory (nodes.h)
 *
 * Nothing ever changes, so the kernel may cache every reply for good. It shares those caches among
 * users, so no reply that it caches may depend on who asks: modes alone keep users apart. The
 * exception is allow_root: see operations.c. */
#pragma once

#include "core/archive/archive.h"
#include "core/present/mime.h"
#include "fs/cache.h"
#include "fs/fuse.h"
#include "fs/loop.h"
#include "fs/options.h"
#include "fs/pusher.h"

#define FS_HIT_IDS (UINT64_C(1) << 62)
#define FS_NODE_IDS (UINT64_C(1) << 63)
#define FS_FOREVER 1e9 /* seconds */

typedef struct FsNodes FsNodes;

typedef struct {
    EspfsArchive *archive;
    const FsOptions *options;
    uint64_t root; /* the entry that is mounted */
    uid_t owner;   /* who mounted it */
    gid_t group;
    uint32_t generation; /* of every inode but the root: see handles.h */
    EspfsMime *mime;
    FsLoop *loop;
    FsPusher *pusher; /* or NULL */
    FsCache *cache;
    FsNodes *nodes;
    atomic_uint forgets; /* of nodes */
    bool needs_no_open;  /* the kernel can do without open and release */
    bool needs_no_opendir;
} Fs;

/* The reply to a lookup. An id of 0 says that there is no such name. */
typedef struct fuse_entry_param FsEntry;

static inline Fs *fs_of(fuse_req_t request)
{
    return fuse_req_userdata(request);
}
