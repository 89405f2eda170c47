/* The inside of a draft, for the builder and for the writer of the file table.
 *
 * Nodes are only ever appended. A place is a pair of a directory node and a name, and has one
 * occupant or none; a node is in the tree if it and its ancestors occupy their places. So removing
 * a subtree is one store, and what has left the tree is never met by the writer. */
#pragma once

#include "core/archive/tree_format.h"
#include "core/writer/draft.h"
#include "core/writer/interner.h"

typedef struct {
    EspfsNode parent; /* ESPFS_NO_NODE for the root */
    uint32_t name;    /* a string */
} DraftPlace;

typedef struct {
    uint32_t mode;
    uint32_t uid;
    uint32_t gid;
    uint32_t xattrs; /* 1 + a string, or 0 */
    uint32_t major;
    uint32_t minor;
} DraftKind;

/* Two halves, so that the record has no padding. */
typedef struct {
    uint32_t seconds_low; /* zigzag coded */
    uint32_t seconds_high;
    uint32_t nanoseconds;
} DraftTime;

typedef struct {
    uint32_t place;
    uint32_t prefix; /* the length of its path, with a final slash */
    EspfsNode file;  /* the node that has the fields below: itself, unless it is a later link */
    uint32_t kind;
    uint32_t time;
    uint32_t value; /* a content, a symlink's string, the directory that it is a copy of, or 0 */
} DraftNode;

struct EspfsDraft {
    EspfsPacker *packer;
    GArray *nodes;     /* of DraftNode */
    GArray *occupants; /* of EspfsNode, per place */
    EspfsInterner *places;
    EspfsInterner *strings; /* names, targets with their NUL, and encoded xattrs */
    EspfsInterner *kinds;
    EspfsInterner *times;
    uint64_t directories; /* among the nodes */
    uint64_t copied;      /* the entries below copies */
    uint64_t copied_directories;
    uint64_t user_memory;
    bool root_is_blank; /* it has no metadata yet, not even borrowed */
};

static inline DraftNode *draft_node(const EspfsDraft *draft, EspfsNode node)
{
    return &g_array_index(draft->nodes, DraftNode, node);
}

static inline DraftNode *draft_file(const EspfsDraft *draft, EspfsNode node)
{
    return draft_node(draft, draft_node(draft, node)->file);
}

static inline const DraftPlace *draft_place(const EspfsDraft *draft, EspfsNode node)
{
    return espfs_interner_get(draft->places, draft_node(draft, node)->place, NULL);
}

static inline bool draft_occupies(const EspfsDraft *draft, EspfsNode node)
{
    return g_array_index(draft->occupants, EspfsNode, draft_node(draft, node)->place) == node;
}

/* Sets used[content] for the contents that have a name in the tree. */
void espfs_draft_mark_contents(const EspfsDraft *draft, bool *used);

/* Replaces each content by numbers[content]. */
void espfs_draft_renumber(EspfsDraft *draft, const uint32_t *numbers);

/* The columns of the section TREE. Each of the store's `contents` must have a name. */
GPtrArray *espfs_draft_encode(const EspfsDraft *draft, uint32_t contents);
