/* The file table on disk: the sections TREE and PIEC. espfs(5) has the whole format.
 *
 * Snapshots repeat their directories, so an entry has next to nothing of its own. Child i of a
 * directory is described by slot i and member i of the directory's listing:
 *
 *     directory --> listing --> slots:   value (content, symlink target or subdirectory)
 *                           `-> members: name, kind (mode, owner, xattrs, device)
 *
 * Equal directories share a listing, and those that differ only in contents share their members.
 * Times differ between snapshots, and are kept apart: a directory's clock says at which tick its
 * children's times start, in a sequence of ticks that is stored as runs. The way back from a
 * content is content -> holders (slots) -> listing -> users (directories).
 *
 * Directories are numbered in preorder, siblings by their name with a slash appended, which is the
 * bytewise order of the paths below them. Directory 0 stands above the tree: its only child is the
 * root, entry 0, which is directory 1. Children get their entry numbers directory by directory.
 *
 * Each section TREE is a layer. It has records for the directories that were new or changed when it
 * was written, with the numbers that they and their entries had then, and only those listings,
 * members, kinds, strings and ticks that it could not take from the layers before it. These are
 * numbered on from layer to layer. The section PIEC lays the records out as the tree is now:
 *
 *     directories  0 1 | 2 ... 40 | 41 ... 80 | 81 ... 95
 *     layer         2  |    0     |     2     |     1
 *
 * It is written anew with each layer, and not needed while there is only one. */
#pragma once

#include "core/archive/tree.h"

#define ESPFS_TAG_TREE ESPFS_TAG('T', 'R', 'E', 'E')
#define ESPFS_TAG_PIECES ESPFS_TAG('P', 'I', 'E', 'C')

/* A column marked (+1) has one more value than there are items: item i runs up to value i + 1. */
typedef enum {
    TREE_DIRECTORY_FIRST,   /* (+1) its first child */
    TREE_DIRECTORY_ENTRY,   /* its own entry */
    TREE_DIRECTORY_BELOW,   /* the number of directories below it */
    TREE_DIRECTORY_LISTING, /* its listing */

    TREE_LISTING_SLOT,    /* (+1) its first slot */
    TREE_LISTING_MEMBER,  /* its first member */
    TREE_LISTING_SUBDIRS, /* how many of its members are directories */
    TREE_LISTING_USER,    /* (+1) its first user */
    TREE_USER_DIRECTORY,  /* ascending within a listing */

    TREE_SLOT_VALUE,  /* a content; a string; or a subdirectory's number less its parent's */
    TREE_MEMBER_NAME, /* a string */
    TREE_MEMBER_KIND,

    TREE_KIND_MODE,
    TREE_KIND_UID,
    TREE_KIND_GID,
    TREE_KIND_XATTRS, /* 1 + a string, or 0 */
    TREE_KIND_MAJOR,
    TREE_KIND_MINOR,

    TREE_CONTENT_HOLDER, /* (+1) its first holder */
    TREE_HOLDER_SLOT,    /* ascending within a content */

    TREE_LINK_ENTRY, /* the entries of files with several names, ascending */
    TREE_LINK_FIRST, /* the least entry of the same file */
    TREE_LINK_COUNT,

    TREE_MARK_RANK, /* for each word of marks, the bits set in the words before */
    TREE_RUN_TIME,
    TREE_TIME_NANOSECONDS,

    /* Only these four may be wider than 32 bits. */
    TREE_TIME_SECONDS, /* zigzag coded */
    TREE_MARK_WORD,    /* width 64: a bit for each tick, set where a run begins */
    TREE_STRING_START, /* (+1) */
    TREE_STRING_BYTE,  /* width 8 */

    /* Format 1 ends here. */
    TREE_DIRECTORY_CLOCK, /* twice its first child's tick, plus 1 if all children have that one */
    TREE_HELD_CONTENT,    /* ascending: whose holders these are. Empty in the first layer */
    TREE_USED_LISTING,    /* likewise for users */

    TREE_COLUMNS,
    TREE_COLUMNS_IN_FORMAT_1 = TREE_DIRECTORY_CLOCK,
} EspfsTreeColumn;

/* A piece starts where the one before it ends, or at 0. */
typedef enum {
    PIECE_END_DIRECTORY,
    PIECE_END_ENTRY, /* of its directories' children */
    PIECE_RECORD,    /* of its first directory */
    PIECE_ORIGIN,    /* the first child that this record names */
    PIECE_OUTER,     /* zigzag coded: to be added to own entries that are less than the origin */
    PIECE_COLUMNS,
} EspfsPieceColumn;

enum {
    ESPFS_MAX_LAYERS = 256,
    ESPFS_NANOSECONDS = 1000000000,
    /* An xattr in its string: the name's length in 1 byte, the value's in 4, the name, the value.
     */
    ESPFS_XATTR_HEADER = 5,
};

static inline bool espfs_tree_column_is_wide(EspfsTreeColumn column)
{
    return TREE_TIME_SECONDS <= column && column <= TREE_STRING_BYTE;
}

static inline bool espfs_mode_is_valid(uint32_t mode)
{
    return mode <= (S_IFMT | ALLPERMS) &&
           (S_ISREG(mode) || S_ISDIR(mode) || S_ISLNK(mode) || S_ISCHR(mode) || S_ISBLK(mode) ||
            S_ISFIFO(mode) || S_ISSOCK(mode));
}

static inline uint64_t espfs_zigzag(int64_t value)
{
    return value < 0 ? ~((uint64_t)value << 1) : (uint64_t)value << 1;
}

static inline int64_t espfs_unzigzag(uint64_t code)
{
    return code & 1 ? -(int64_t)(code >> 1) - 1 : (int64_t)(code >> 1);
}
