/* What the parts of the file table's reader share. After a fault, each function here gives an empty
 * directory, an empty name or zeros. */
#pragma once

#include "core/archive/tree_format.h"

struct EspfsTree {
    EspfsMap *map;
    const EspfsStore *store;
    uint64_t entries;
    EspfsColumn columns[TREE_COLUMNS];
};

typedef struct {
    uint64_t number;
    uint64_t entry; /* its own; less than `first`, but for directory 0 */
    uint64_t first; /* its children */
    uint64_t end;
    uint64_t listing;
    uint64_t slot; /* of its first child */
    uint64_t member;
} EspfsDirectory;

/* What a listing says of one child. */
typedef struct {
    uint32_t mode;
    uint32_t kind;
    uint32_t value;
} EspfsChild;

static inline uint64_t tree_get(const EspfsTree *tree, EspfsProbe *probe, EspfsTreeColumn column,
                                uint64_t i)
{
    return espfs_column_get(probe, &tree->columns[column], i);
}

static inline uint64_t tree_length(const EspfsTree *tree, EspfsTreeColumn column)
{
    return tree->columns[column].count;
}

/* Faults the probe unless `holds`. Returns whether the probe is still sound. */
static inline bool tree_require(const EspfsTree *tree, EspfsProbe *probe, bool holds,
                                EspfsTreeColumn column, const char *cause)
{
    if (G_UNLIKELY(!holds))
        espfs_probe_fault(probe, tree->columns[column].offset, cause);
    return holds && !probe->fault;
}

EspfsDirectory espfs_directory_get(const EspfsTree *tree, EspfsProbe *probe, uint64_t number);

/* The directory that has `entry` as a child, and the one that has `directory`. */
EspfsDirectory espfs_directory_holding(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry);
EspfsDirectory espfs_directory_parent(const EspfsTree *tree, EspfsProbe *probe,
                                      const EspfsDirectory *directory);

/* The directory that `entry` is. Empty, with number 0, if it is another type of file. */
EspfsDirectory espfs_directory_at(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry);

/* In these, `entry` is a child of `parent`. */
EspfsChild espfs_child_get(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                           uint64_t entry);
EspfsStat espfs_child_stat(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                           uint64_t entry);
size_t espfs_child_name(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                        uint64_t entry, char name[ESPFS_MAX_NAME + 1]);

/* A string of at most `limit` bytes, in place. */
const uint8_t *espfs_tree_string(const EspfsTree *tree, EspfsProbe *probe, uint64_t string,
                                 size_t limit, size_t *size);
