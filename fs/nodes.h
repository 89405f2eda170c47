/* The inodes of the query namespace. A node lives while the kernel, a child or some work refers to
 * it, and takes its cached answers with it. Its id is a hash of its path, so it comes back with the
 * same inode number, and no number tells one user what another has looked up. */
#pragma once

#include "core/history/history.h"
#include "core/present/view.h"
#include "fs/state.h"

#include <stdatomic.h>

typedef enum {
    FS_NODE_QUERYDIR, /* .query */
    FS_NODE_HELP,     /* .query/.help */
    FS_NODE_PATTERN,  /* .query/P */
    FS_NODE_VIEW,     /* .query/P/.lines */
    FS_NODE_TREE,     /* .query/P/.tree, and each directory in it */
    FS_NODE_NAMES,    /* .versions */
    FS_NODE_VERSIONS, /* .versions/NAME */
} FsNodeKind;

/* The views are those of EspfsView, and one more. */
enum {
    FS_VIEW_HISTORY = ESPFS_VIEW_FILES0 + 1,
    FS_VIEWS
};

typedef struct FsNode FsNode;

/* What a node is. It never changes. */
typedef struct {
    FsNodeKind kind;
    uint64_t directory;    /* the entry that is searched, or whose tree or versions are shown */
    EspfsQueryFlags flags; /* of a query directory */
    unsigned view;         /* of a view */
} FsMeaning;

struct FsNode {
    Fs *fs;
    fuse_ino_t id;
    fuse_ino_t parent_id;
    FsNode *parent; /* NULL if that is a directory of the archive */
    FsMeaning is;
    atomic_uint_fast64_t references;
    FsSlot result;             /* of a pattern, or the list of names or versions */
    FsSlot texts[FS_VIEWS];    /* of its views: here, they outlast a lookup that is interrupted */
    atomic_uint_fast64_t size; /* of a view, once it has been looked up */
    char name[];
};

FsNodes *fs_nodes_new(void);
void fs_nodes_free(FsNodes *nodes);

/* Where the history is kept that all nodes share. */
EspfsHistorySlot *fs_nodes_history(FsNodes *nodes);

/* The id that the child `name` of `parent` has or, but for a collision of hashes, would get. */
fuse_ino_t fs_node_id(fuse_ino_t parent, const char *name);

/* The node of an id that the kernel holds, without a new reference. NULL for the other ranges. */
FsNode *fs_node_find(const Fs *fs, fuse_ino_t id);

/* A new reference to the child `name` of `parent`, which is made if need be. */
FsNode *fs_node_get(Fs *fs, fuse_ino_t parent, const char *name, const FsMeaning *meaning);

void fs_node_forget(FsNode *node, uint64_t references);
void fs_node_unref(FsNode *node);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(FsNode, fs_node_unref)

/* These take and drop a reference, for an FsRecipe. */
void fs_node_hold(void *node);
void fs_node_release(void *node);

/* The nearest pattern above `node`, or NULL. */
FsNode *fs_node_pattern_above(const FsNode *node);
