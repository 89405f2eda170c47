/* The inside of a draft, for the builder and for the writer of the file table.
 *
 * Nodes are only ever appended. A place is a pair of a directory node and a name, and has one
 * occupant or none; a node is in the tree if it and its ancestors occupy their places. So removing
 * a subtree is one store, and what has left the tree is never met by the writer.
 *
 * A draft may start from the tree of an archive, its base. A directory of the base is one node, a
 * graft, until a path leads into it. Then it is unfolded: its children become nodes. */
#pragma once

#include "core/archive/tree_private.h"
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
    /* A content or a symlink's string. Of a directory: the node that it is a copy of, or
     * DRAFT_GRAFT and a directory of the base. Otherwise 0. */
    uint32_t value;
} DraftNode;

#define DRAFT_GRAFT (UINT32_C(1) << 31)

/* What a listing says of a child. A subdirectory's value is its number less its parent's. */
typedef struct {
    uint32_t name;
    uint32_t kind;
    uint32_t value;
} DraftChild;

/* How the contents of a draft are numbered in the store that has been written. */
typedef struct {
    uint32_t first_moved; /* those before this one keep their numbers */
    const uint32_t *numbers;
    uint32_t count; /* in the store */
} DraftContents;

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

    const EspfsTree *base;  /* or NULL */
    EspfsProbe probe;       /* all of the base is read through this one */
    GHashTable *borrowed;   /* the nodes from the base -> their inode if it has several names */
    uint64_t paced;         /* the directory at which its pages were last let go */
    uint32_t intact_layers; /* the base's first so many can stay as they are */
    EspfsInterner *models;  /* directories of the base that those of the draft may resemble */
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

static inline const DraftKind *draft_kind(const EspfsDraft *draft, uint32_t kind)
{
    return espfs_interner_get(draft->kinds, kind, NULL);
}

/* The directory of the base that a node stands for, or 0 if it is no graft. */
static inline uint32_t draft_graft(const EspfsDraft *draft, EspfsNode node)
{
    const uint32_t value = draft_node(draft, node)->value;
    return value & DRAFT_GRAFT && S_ISDIR(espfs_draft_mode(draft, node)) ? value & ~DRAFT_GRAFT : 0;
}

/* At least as many as the tree has. */
static inline uint64_t draft_entries(const EspfsDraft *draft)
{
    return draft->nodes->len + draft->copied + (draft->base ? draft->base->entries : 0);
}

static inline EspfsNode *draft_occupant(const EspfsDraft *draft, uint32_t place)
{
    return &g_array_index(draft->occupants, EspfsNode, place);
}

/* draft_nodes.c */

/* Makes a node with the fields of `file` the occupant of a place. `name` is a string. */
EspfsNode espfs_draft_add_node(EspfsDraft *draft, EspfsNode parent, uint32_t name, DraftNode file);
uint32_t espfs_draft_intern_time(EspfsDraft *draft, int64_t mtime, uint32_t nanoseconds);

/* For each node, whether it is in the tree. Free it with g_free(). */
bool *espfs_draft_survivors(const EspfsDraft *draft);

/* draft.c */

/* Sets used[content] for the contents that have a name in the tree, outside the grafts. */
void espfs_draft_mark_contents(const EspfsDraft *draft, bool *used);

/* draft_base.c. Damage to the base is kept in the probe, for espfs_draft_check_base(). */

/* Makes a new draft one of `base`, which must outlive it. The contents keep their numbers. */
void espfs_draft_set_base(EspfsDraft *draft, const EspfsTree *base);
bool espfs_draft_check_base(const EspfsDraft *draft, GError **error);

/* To be told of each directory in a pass over the base. Such a pass touches the records of every
 * snapshot, whose pages would otherwise all stay resident. */
void espfs_draft_pace(EspfsDraft *draft, uint64_t directory);

void espfs_draft_unfold(EspfsDraft *draft, EspfsNode graft);

/* A child of a directory of the base, and its time, in the draft's numbers. */
DraftChild espfs_draft_import(EspfsDraft *draft, const EspfsDirectory *parent, uint64_t entry);
uint32_t espfs_draft_import_time(EspfsDraft *draft, const EspfsDirectory *parent, uint64_t entry);

/* Sets used[content] for the contents that have a name within a graft. */
void espfs_draft_mark_grafts(EspfsDraft *draft, bool *used);

typedef struct {
    uint64_t files; /* the names of regular files */
    uint64_t bytes;
    uint64_t copied; /* those of the files that are below copies */
} DraftTotals;

/* Of the whole tree, with or without a base. The packer must not have been finished. */
DraftTotals espfs_draft_totals(EspfsDraft *draft);

/* Compares what has been put, but for copies, with what the base has at the same place, and notes
 * the models. A new directory in one of the base is compared with the entry that `latest` gives for
 * that one's. */
EspfsChanges espfs_draft_compare(EspfsDraft *draft, GHashTable *latest);

/* How many layers of the base an append should leave as they are. */
uint32_t espfs_draft_layers_to_keep(EspfsDraft *draft);

/* draft_encode.c */

/* Writes the layer of the file table that follows the first `kept` of the base, and the pieces if
 * that is not 0. Afterwards the draft can only be freed. */
bool espfs_draft_write(EspfsDraft *draft, uint32_t kept, const DraftContents *contents,
                       EspfsOutput *output, GError **error);
