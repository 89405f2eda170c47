/* A draft: the file tree of an archive that is being made, in memory. The table written from it
 * depends on the final tree alone, not on the order of the changes. One thread at a time may use
 * it.
 *
 * A path here is relative to a directory node, and may be a single name. Empty components and "."
 * are ignored, so "" and "./" mean that node itself. Symlinks are never followed.
 *
 * A change that fails with EINVAL (a ".." component, bad metadata), ENAMETOOLONG, E2BIG (xattrs),
 * ENOTDIR or EPERM has changed nothing, and the draft can go on. Its message names the path as
 * given. ENOMEM and EFBIG (too many entries) are final. The limits are in core/archive/tree.h. */
#pragma once

#include "core/archive/tree.h"
#include "core/pack/packer.h"

typedef struct EspfsDraft EspfsDraft;

/* One name in a draft. It stays valid, though out of the tree, when it is removed or replaced. */
typedef uint32_t EspfsNode;
#define ESPFS_ROOT_NODE UINT32_C(0)
#define ESPFS_NO_NODE UINT32_MAX

typedef struct {
    uint32_t mode; /* type and permissions, as in st_mode */
    uint32_t uid;
    uint32_t gid;
    int64_t mtime;
    uint32_t mtime_nsec;
    uint32_t device_major; /* of a device */
    uint32_t device_minor;
    uint32_t content;         /* of a regular file, empty or not: its number in the packer */
    const char *target;       /* of a symlink; not empty */
    const EspfsXattr *xattrs; /* in any order; of two with one name, the last wins */
    size_t xattr_count;
} EspfsMetadata;

/* Counts of the names of regular files that have been put. */
typedef struct {
    uint64_t added;
    uint64_t changed; /* in content, or from another type */
    uint64_t unchanged;
} EspfsChanges;

/* A draft of an empty root, which counts as an implicit directory until it is put. The draft
 * reports its memory to `packer`, which must outlive it. */
EspfsDraft *espfs_draft_new(EspfsPacker *packer);
void espfs_draft_free(EspfsDraft *draft);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsDraft, espfs_draft_free)

/* Puts a file at `path`, copying what `metadata` points to. Its node goes to *node, unless NULL.
 *
 * Missing parents are made, with mode 0755 and the file's owner and time; one that is no directory
 * is ENOTDIR. A directory put over a directory changes only its metadata. In all other cases what
 * was there is removed, with everything below it; its other hard links stay as they were. */
bool espfs_draft_put(EspfsDraft *draft, EspfsNode base, const char *path,
                     const EspfsMetadata *metadata, EspfsNode *node, GError **error);

/* The same for another name of the file `original`. Fails with EPERM if that is a directory. */
bool espfs_draft_link(EspfsDraft *draft, EspfsNode base, const char *path, EspfsNode original,
                      GError **error);

/* A directory that is complete, has no hard links below it, and stays in the tree as it is. */
typedef struct {
    EspfsNode node;
    uint32_t entries;     /* below it, at any depth and through copies */
    uint32_t directories; /* among those */
    uint32_t longest;     /* the bytes in the longest path from it */
} EspfsSubtree;

/* Puts a copy of `original` at `path`, where nothing may be yet, in constant time and memory. All
 * in it has the time `mtime`. What is below a copy has no nodes, and cannot be found or changed. */
bool espfs_draft_copy(EspfsDraft *draft, EspfsNode base, const char *path,
                      const EspfsSubtree *original, int64_t mtime, GError **error);

/* Gives a regular file, under all its names, another content. */
void espfs_draft_set_content(EspfsDraft *draft, EspfsNode node, uint32_t content);

/* The node at `path`, or ESPFS_NO_NODE. */
EspfsNode espfs_draft_find(EspfsDraft *draft, EspfsNode base, const char *path);

uint32_t espfs_draft_mode(const EspfsDraft *draft, EspfsNode node);

/* A symlink's target, which lasts until the next change. */
const char *espfs_draft_target(const EspfsDraft *draft, EspfsNode symlink);

/* Removes a node and everything below it. Of the root, removes only what is below. */
void espfs_draft_remove(EspfsDraft *draft, EspfsNode node);

/* Takes the place of espfs_packer_reserve() for the draft's user: `bytes` is what it needs itself,
 * to which the draft adds its own share. */
bool espfs_draft_reserve(EspfsDraft *draft, uint64_t bytes, GError **error);
