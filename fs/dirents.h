/* One reply to readdir or readdirplus, as it is filled. */
#pragma once

#include "fs/state.h"

/* The positions of "." and ".." come before those of a directory's own entries. */
enum {
    FS_DOTS = 2
};

typedef struct {
    fuse_req_t request;
    bool plus;
    bool names_only; /* the kernel is to make no inodes */
    uint64_t from;   /* the first position wanted */
    char *bytes;
    size_t capacity;
    size_t size;
    bool full;
} FsDirents;

/* Adds an entry, unless it stands before `from`. Returns false once the reply is full. Positions
 * must ascend, and may leave gaps. With an id of 0 in `entry`, the kernel makes no inode, and only
 * the type and st_ino count. The id is never a node's, as no reference is taken. */
bool fs_dirents_add(FsDirents *listing, uint64_t position, const char *name, const FsEntry *entry);

/* The same for an entry that is to have no inode yet. */
bool fs_dirents_add_name(FsDirents *listing, uint64_t position, const char *name, uint64_t inode,
                         mode_t type);

void fs_dirents_add_dots(FsDirents *listing, uint64_t inode, uint64_t parent_inode);
