/* The file table: names, metadata and the shape of the tree, read in place.
 *
 * An entry is one name of a file. Entries are numbered from 0, the root. The children of a
 * directory have consecutive numbers, in bytewise order of name; everything below a directory is
 * one range of numbers; and a parent's number is less than its children's.
 *
 * Any number of threads may use a tree at once. Functions that take a probe follow the rules of
 * core/succinct/map.h: after a fault they give harmless values (an empty name or range, a mode of
 * 0, the root), and nothing counts until espfs_probe_end() has accepted it. An entry that does not
 * exist, or is of the wrong type for the call, is a fault too. */
#pragma once

#include "core/store/store.h"

#include <sys/stat.h>

#define ESPFS_ROOT UINT64_C(0)
#define ESPFS_NO_ENTRY UINT64_MAX

enum {
    ESPFS_MAX_ENTRIES = INT32_MAX,
    ESPFS_MAX_NAME = 255,
    ESPFS_MAX_PATH = 1 << 20,
    ESPFS_MAX_TARGET = 4095,
    ESPFS_MAX_XATTR_NAME = 255,
    ESPFS_MAX_XATTR_VALUE = 1 << 16,
    ESPFS_MAX_XATTR_BYTES = 1 << 24, /* of one file: its names and values, and 5 for each pair */
};

/* The extended attributes that hold POSIX ACLs. */
#define ESPFS_ACCESS_ACL "system.posix_acl_access"
#define ESPFS_DEFAULT_ACL "system.posix_acl_default"

typedef struct EspfsTree EspfsTree;

typedef struct {
    uint64_t first;
    uint64_t end;
} EspfsEntryRange;

typedef struct {
    uint64_t inode;     /* 1 + the least entry among the file's hard links, so 1 for the root */
    uint64_t size;      /* of the content or the symlink's target; otherwise 0 */
    uint64_t data_size; /* the bytes of `size` outside holes */
    int64_t mtime;
    uint32_t mtime_nsec;
    uint32_t mode; /* type and permissions, as in st_mode */
    uint32_t nlink;
    uint32_t uid;
    uint32_t gid;
    uint32_t device_major;
    uint32_t device_minor;
    uint32_t content; /* of a regular file, empty or not: its number in the store */
    bool binary;      /* the content has a NUL byte */
    bool has_xattrs;
} EspfsStat;

typedef struct {
    const char *name; /* with its namespace, as in "user.comment" */
    const uint8_t *value;
    size_t size;
} EspfsXattr;

/* `container` and `store` must outlive the tree. Its time does not grow with the files. */
EspfsTree *espfs_tree_open(const EspfsContainer *container, const EspfsStore *store,
                           GError **error);
void espfs_tree_free(EspfsTree *tree);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsTree, espfs_tree_free)

/* The number of entries, the root included. */
uint64_t espfs_tree_count(const EspfsTree *tree);

EspfsProbe espfs_tree_probe(const EspfsTree *tree);

EspfsStat espfs_tree_stat(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry);

/* Cheaper than a stat. Sets *content, unless NULL, if the entry is a regular file. */
uint32_t espfs_tree_mode(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry,
                         uint32_t *content);

/* These copy a string, terminate it and return its length. The root's name is empty. */
size_t espfs_tree_name(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry,
                       char name[ESPFS_MAX_NAME + 1]);
size_t espfs_tree_target(const EspfsTree *tree, EspfsProbe *probe, uint64_t symlink,
                         char target[ESPFS_MAX_TARGET + 1]);

/* The extended attributes, sorted by name, in one block for g_free(). NULL if there are none. */
EspfsXattr *espfs_tree_xattrs(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry,
                              size_t *count);

/* The root is its own parent. */
uint64_t espfs_tree_parent(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry);

/* A directory's children, and all entries below it. Both are empty for any other type of file. */
EspfsEntryRange espfs_tree_children(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry);
EspfsEntryRange espfs_tree_below(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry);

/* The child called `name`, or ESPFS_NO_ENTRY: also for ".", "..", and if `entry` is no
 * directory. */
uint64_t espfs_tree_lookup(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry,
                           const char *name);

/* Appends to `entries`, an array of uint64_t, the regular files in `range` that have `content`, in
 * no particular order. A content may have none at all. */
void espfs_tree_holders(const EspfsTree *tree, EspfsProbe *probe, uint32_t content,
                        EspfsEntryRange range, GArray *entries);

/* Whether two entries are surely equal, with all below them, but for times and hard links. Equal
 * ones are nearly always found so. Takes a few loads for each directory below them. */
bool espfs_tree_same(const EspfsTree *tree, EspfsProbe *probe, uint64_t a, uint64_t b);

typedef struct {
    uint64_t a;
    uint64_t b;
} EspfsEntryPair;

/* Appends to `pairs` the children of two directories that are not espfs_tree_same(), in order of
 * name, with ESPFS_NO_ENTRY for the side that lacks a name. Either directory may be that too. */
void espfs_tree_unequal_children(const EspfsTree *tree, EspfsProbe *probe, uint64_t a, uint64_t b,
                                 GArray *pairs);

/* The greatest mtime of `entry` and all below it. */
int64_t espfs_tree_newest(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry);

/* Appends the path from `ancestor` down to `entry`: nothing if they are the same. */
void espfs_tree_path(const EspfsTree *tree, EspfsProbe *probe, uint64_t ancestor, uint64_t entry,
                     GString *path);

/* `path` lasts until the function returns. Returning false ends the listing. */
typedef bool EspfsPathFunc(void *data, uint64_t entry, const char *path, size_t length);

/* Calls `func` for each of `entries` in bytewise order of their paths from `ancestor`. They are
 * distinct, lie below `ancestor`, and are not directories; the array is reordered. Much faster than
 * taking each path and sorting. Stops at the first fault. */
void espfs_tree_sorted_paths(const EspfsTree *tree, EspfsProbe *probe, uint64_t ancestor,
                             uint64_t *entries, size_t count, EspfsPathFunc *func, void *data);

typedef enum {
    ESPFS_RESOLVE_EXACT,   /* no symlink is followed */
    ESPFS_RESOLVE_PARENTS, /* all are but the last component, as by lstat() */
    ESPFS_RESOLVE_FOLLOW,  /* all are, as by stat() */
} EspfsResolve;

/* Finds `path` from the directory `start`, or from the root if it begins with a slash. An empty
 * path is `start`. A symlink that is absolute or climbs above the root leads nowhere. Fails with
 * ENOENT, ENOTDIR or ELOOP, naming `path`. */
bool espfs_tree_resolve(const EspfsTree *tree, uint64_t start, const char *path, EspfsResolve how,
                        uint64_t *entry, GError **error);

typedef struct {
    uint64_t entry;
    const char *path; /* from the walk's start, whose own path is empty */
    const char *name; /* the last component of `path` */
    size_t depth;     /* 0 for the start */
    EspfsStat stat;
    bool leaving; /* this is a directory's second visit, after everything below it */
} EspfsVisit;

typedef enum {
    ESPFS_WALK_CONTINUE,
    ESPFS_WALK_SKIP, /* do not enter this directory, nor visit it again */
    ESPFS_WALK_STOP, /* end the walk, successfully */
    ESPFS_WALK_FAIL, /* end it with the error that the visitor has set */
} EspfsWalkStep;

typedef struct {
    EspfsWalkStep (*visit)(void *data, const EspfsVisit *visit, GError **error);
    /* If NULL, damage ends the walk with its error. Otherwise an entry that cannot be read is
     * reported here and passed over. `path` is its own if that is known, or else its parent's,
     * which is reported once for a run of such entries. */
    void (*damaged)(void *data, const char *path, const GError *cause);
    void *data;
} EspfsVisitor;

/* Visits `start` and everything below it, depth first, the children of a directory in order of
 * name. What a visitor is given has been checked. Does not recurse. */
bool espfs_tree_walk(const EspfsTree *tree, uint64_t start, const EspfsVisitor *visitor,
                     GError **error);

/* Counts of names, not of inodes, and without the root. */
typedef struct {
    uint64_t files; /* regular ones */
    uint64_t bytes; /* their sizes, summed */
    uint64_t directories;
    uint64_t symlinks;
    uint64_t others;
} EspfsTreeSummary;

bool espfs_tree_summarise(const EspfsTree *tree, EspfsTreeSummary *summary, GError **error);

/* Checks that the whole table is consistent. Takes time linear in the number of entries. */
bool espfs_tree_verify(const EspfsTree *tree, GError **error);
