/* What the parts of the file table's reader share, and its writer with them. After a fault, each
 * function here gives an empty directory, an empty name or zeros. */
#pragma once

#include "core/archive/tree_format.h"

/* One section TREE. */
typedef struct {
    uint64_t start[TREE_COLUMNS]; /* how many items of each column the layers before it have */
    EspfsColumn columns[TREE_COLUMNS];
    uint32_t section;
    uint64_t size;
} EspfsLayer;

/* Consecutive directories whose records are consecutive too. */
typedef struct {
    const EspfsLayer *layer;
    uint64_t number; /* its directories */
    uint64_t end_number;
    uint64_t first; /* their children */
    uint64_t end;
    uint64_t record; /* of its first directory */
    uint64_t origin; /* what `first` is called in the layer */
    int64_t outer;   /* how far the own entries that lie before `origin` have moved */
} EspfsPiece;

struct EspfsTree {
    EspfsMap *map;
    const EspfsStore *store;
    uint32_t contents;
    bool has_clocks; /* in format 1, an entry's number is its tick */
    uint64_t entries;
    uint64_t directories;
    uint64_t described; /* at least the entries of all records, those in no piece too */
    EspfsLayer *layers;
    uint32_t layer_count;
    EspfsPiece *pieces;
    const EspfsPiece **by_record;
    uint32_t piece_count;
};

typedef struct {
    uint64_t number;
    uint64_t entry; /* its own; less than `first`, but for directory 0 */
    uint64_t first; /* its children */
    uint64_t end;
    uint64_t record;
    uint64_t origin; /* what `first` is called in the record's layer */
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

typedef struct {
    int64_t seconds;
    uint32_t nanoseconds;
} EspfsTime;

/* These count within one layer. */
static inline uint64_t layer_get(const EspfsLayer *layer, EspfsProbe *probe, EspfsTreeColumn column,
                                 uint64_t i)
{
    return espfs_column_get(probe, &layer->columns[column], i);
}

static inline uint64_t layer_length(const EspfsLayer *layer, EspfsTreeColumn column)
{
    return layer->columns[column].count;
}

/* The item among [first, end) whose range, in a (+1) column, should hold `value`. */
static inline uint64_t layer_item_holding(const EspfsLayer *layer, EspfsProbe *probe,
                                          EspfsTreeColumn starts, uint64_t first, uint64_t end,
                                          uint64_t value)
{
    return espfs_column_lower_bound(probe, &layer->columns[starts], first + 1, end, value + 1) - 1;
}

/* And these through all of them. */
static inline const EspfsLayer *tree_layer(const EspfsTree *tree, EspfsTreeColumn column,
                                           uint64_t i)
{
    const EspfsLayer *layer = tree->layers;
    while (layer + 1 < tree->layers + tree->layer_count && i >= layer[1].start[column])
        layer++;
    return layer;
}

static inline uint64_t tree_get(const EspfsTree *tree, EspfsProbe *probe, EspfsTreeColumn column,
                                uint64_t i)
{
    const EspfsLayer *layer = tree_layer(tree, column, i);
    return layer_get(layer, probe, column, i - layer->start[column]);
}

/* How many items the first `layers` layers have. */
static inline uint64_t tree_items(const EspfsTree *tree, uint32_t layers, EspfsTreeColumn column)
{
    return layers == 0 ? 0 : tree->layers[layers].start[column];
}

static inline uint64_t tree_length(const EspfsTree *tree, EspfsTreeColumn column)
{
    return tree_items(tree, tree->layer_count, column);
}

/* Faults the probe unless `holds`. Returns whether the probe is still sound. */
static inline bool layer_require(const EspfsLayer *layer, EspfsProbe *probe, bool holds,
                                 EspfsTreeColumn column, const char *cause)
{
    if (G_UNLIKELY(!holds))
        espfs_probe_fault(probe, layer->columns[column].offset, cause);
    return holds && !probe->fault;
}

/* The same for what no single layer is to blame for. */
static inline bool tree_require(const EspfsTree *tree, EspfsProbe *probe, bool holds,
                                EspfsTreeColumn column, const char *cause)
{
    return layer_require(tree->layers, probe, holds, column, cause);
}

/* The record of one of a piece's directories, and the row of that in the piece's layer. */
static inline uint64_t piece_record(const EspfsPiece *piece, uint64_t number)
{
    return piece->record + number - piece->number;
}

static inline uint64_t piece_row(const EspfsPiece *piece, uint64_t number)
{
    return piece_record(piece, number) - piece->layer->start[TREE_DIRECTORY_ENTRY];
}

/* As espfs_child_get(), without its checks. */
static inline EspfsChild child_peek(const EspfsTree *tree, EspfsProbe *probe,
                                    const EspfsDirectory *parent, uint64_t entry)
{
    const uint64_t index = entry - parent->first;
    const uint64_t kind = tree_get(tree, probe, TREE_MEMBER_KIND, parent->member + index);
    return (EspfsChild){
        .mode = (uint32_t)tree_get(tree, probe, TREE_KIND_MODE, kind),
        .kind = (uint32_t)kind,
        .value = (uint32_t)tree_get(tree, probe, TREE_SLOT_VALUE, parent->slot + index),
    };
}

/* The piece that has a directory; the last if there is no such directory. */
const EspfsPiece *espfs_piece_of(const EspfsTree *tree, uint64_t number);

/* The piece that has a record, or NULL if a later layer has taken the record's place. */
const EspfsPiece *espfs_piece_with_record(const EspfsTree *tree, uint64_t record);

/* The entry that `layer` calls `origin`. It is a fault if that is no longer in the tree. */
uint64_t espfs_layer_entry(const EspfsTree *tree, EspfsProbe *probe, const EspfsLayer *layer,
                           uint64_t origin);

EspfsDirectory espfs_directory_get(const EspfsTree *tree, EspfsProbe *probe, uint64_t number);

/* The directory that has `entry` as a child, and the one that has `directory`. */
EspfsDirectory espfs_directory_holding(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry);
EspfsDirectory espfs_directory_parent(const EspfsTree *tree, EspfsProbe *probe,
                                      const EspfsDirectory *directory);

/* The directory that `entry` is. Empty, with number 0, if it is another type of file. */
EspfsDirectory espfs_directory_at(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry);

/* The number after that of the last directory below `directory`. */
uint64_t espfs_directory_after(const EspfsTree *tree, EspfsProbe *probe,
                               const EspfsDirectory *directory);

/* The first child of directory `number`, which may be the one after the last. */
uint64_t espfs_directory_first(const EspfsTree *tree, EspfsProbe *probe, uint64_t number);

uint64_t espfs_directory_clock(const EspfsTree *tree, EspfsProbe *probe,
                               const EspfsDirectory *directory);

/* The hard links among a directory's children, as rows of its record's layer. */
EspfsEntryRange espfs_directory_links(const EspfsTree *tree, EspfsProbe *probe,
                                      const EspfsDirectory *directory);

/* The child called `name`, or ESPFS_NO_ENTRY. */
uint64_t espfs_child_find(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                          const char *name, size_t length);

/* In these, `entry` is a child of `parent`. */
EspfsChild espfs_child_get(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                           uint64_t entry);
EspfsStat espfs_child_stat(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                           uint64_t entry);
EspfsTime espfs_child_time(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                           uint64_t entry);
size_t espfs_child_name(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                        uint64_t entry, char name[ESPFS_MAX_NAME + 1]);

/* Whether two children have equal kinds and, unless they are directories, equal values. Different
 * layers may have different numbers for one kind or string. */
bool espfs_children_agree(const EspfsTree *tree, EspfsProbe *probe, EspfsChild a, EspfsChild b);

/* A string of at most `limit` bytes, in place. */
const uint8_t *espfs_tree_string(const EspfsTree *tree, EspfsProbe *probe, uint64_t string,
                                 size_t limit, size_t *size);

/* The order of two strings, as by strcmp(). */
int espfs_tree_compare_strings(const EspfsTree *tree, EspfsProbe *probe, uint64_t a, uint64_t b);

/* Calls `func` for each child of each listing that is used `uses[listing]` > 0 times. */
typedef void EspfsSlotFunc(void *data, EspfsProbe *probe, EspfsChild child, uint32_t uses);
void espfs_tree_each_slot(const EspfsTree *tree, EspfsProbe *probe, const uint32_t *uses,
                          EspfsSlotFunc *func, void *data);

/* Adds to uses[listing] for each of the directories from `number` up to `end`. */
void espfs_tree_count_uses(const EspfsTree *tree, EspfsProbe *probe, uint64_t number, uint64_t end,
                           uint32_t *uses);
