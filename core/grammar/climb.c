#include "core/grammar/climb.h"

#include "core/base/sort.h"
#include "core/grammar/compare.h"

enum {
    BATCH = ESPFS_LEVEL_BATCH,
    SLOTS = 1 << 16, /* inverted at a time */
};

/* Parents whose other child has yet to be compared, with the placement of the child that they were
 * reached from. */
typedef struct {
    EspfsPlacement parents[BATCH];
    size_t count;
} Queue;

typedef struct {
    EspfsGrammarSearch *search;
    EspfsMemo *memo;
    EspfsCovers *covers;
    unsigned level;   /* of the parents */
    GArray *placed;   /* those that fit, and do not cover the needle yet */
    uint64_t allowed; /* parents that a sound level can still yield */
    Queue from_left;
    Queue from_right[2]; /* pairs and triples */
} Climb;

static void add_cover(EspfsCovers *covers, unsigned level, uint32_t number, uint32_t right_part)
{
    const uint64_t cover = (uint64_t)number << 32 | right_part;
    if (!covers->levels[level])
        covers->levels[level] = g_array_new(false, false, sizeof cover);
    g_array_append_val(covers->levels[level], cover);
}

/* `split` is where the parent's children meet in the needle. */
static void place(Climb *climb, EspfsPlacement parent, uint32_t split)
{
    const uint32_t length = climb->search->length;
    if (parent.start == 0 && parent.end == length)
        add_cover(climb->covers, climb->level, parent.number, length - split);
    else
        g_array_append_val(climb->placed, parent);
}

static void compare_right_children(Climb *climb)
{
    EspfsGrammarSearch *search = climb->search;
    Queue *queue = &climb->from_left;
    uint32_t children[BATCH];
    uint32_t ends[BATCH];

    if (queue->count == 0)
        return;
    for (size_t i = 0; i < queue->count; i++) {
        children[i] = queue->parents[i].number;
        ends[i] = queue->parents[i].end;
    }
    espfs_gmr_access(search->probe, &search->grammar->levels[climb->level].rights, children,
                     queue->count);
    espfs_compare(search, climb->memo, ESPFS_FORWARD, climb->level - 1, children, ends,
                  queue->count);
    for (size_t i = 0; i < queue->count; i++) {
        const EspfsPlacement *old = &queue->parents[i];
        if (ends[i] != ESPFS_MISMATCH)
            place(climb, (EspfsPlacement){old->number, old->start, ends[i]}, old->end);
    }
    queue->count = 0;
}

static void compare_left_children(Climb *climb, bool triples)
{
    EspfsGrammarSearch *search = climb->search;
    Queue *queue = &climb->from_right[triples];
    uint32_t children[BATCH];
    uint32_t starts[BATCH];

    if (queue->count == 0)
        return;
    for (size_t i = 0; i < queue->count; i++) {
        children[i] = queue->parents[i].number;
        starts[i] = queue->parents[i].start;
    }
    espfs_level_lefts(search->probe, &search->grammar->levels[climb->level], children,
                      queue->count);
    espfs_compare(search, climb->memo, ESPFS_BACKWARD, triples ? climb->level : climb->level - 1,
                  children, starts, queue->count);
    for (size_t i = 0; i < queue->count; i++) {
        const EspfsPlacement *old = &queue->parents[i];
        if (starts[i] != ESPFS_MISMATCH)
            place(climb, (EspfsPlacement){old->number, starts[i], old->end}, old->start);
    }
    queue->count = 0;
}

/* Accounts for some parents. Only an index that gives the same ones for many symbols has too many.
 */
static bool may_try(Climb *climb, EspfsRange parents)
{
    const uint32_t count = parents.end - parents.first;
    if (count > climb->allowed)
        espfs_probe_fault(climb->search->probe, climb->search->grammar->roots.offset,
                          "impossible parents");
    climb->allowed -= count;
    return espfs_search_continues(climb->search, count + 1);
}

/* Tries the rules whose left child is `child`; `inner` is ESPFS_INNER if it is of their level. */
static void try_left_parents(Climb *climb, EspfsPlacement child, uint32_t inner)
{
    const EspfsGrammarSearch *search = climb->search;
    const EspfsRange parents = espfs_level_left_parents(
        search->probe, &search->grammar->levels[climb->level], child.number | inner);
    Queue *queue = &climb->from_left;

    if (!may_try(climb, parents))
        return;
    for (child.number = parents.first; child.number < parents.end; child.number++) {
        if (child.end == search->length) {
            g_array_append_val(climb->placed, child);
            continue;
        }
        queue->parents[queue->count++] = child;
        if (queue->count == BATCH)
            compare_right_children(climb);
    }
}

/* Slots of A(D2), and the index of the child that each is for. */
typedef struct {
    uint32_t slots[SLOTS];
    uint32_t children[SLOTS];
    size_t count;
} Slots;

static void try_slots(Climb *climb, Slots *slots, const EspfsPlacement *children)
{
    const EspfsLevel *level = &climb->search->grammar->levels[climb->level];

    espfs_gmr_positions(climb->search->probe, &level->rights, slots->slots, slots->count);
    for (size_t i = 0; i < slots->count; i++) {
        const EspfsPlacement *child = &children[slots->children[i]];
        const EspfsPlacement parent = {slots->slots[i], child->start, child->end};
        const bool triple = parent.number >= level->pairs;
        Queue *queue = &climb->from_right[triple];
        if (parent.start == 0) {
            g_array_append_val(climb->placed, parent);
            continue;
        }
        queue->parents[queue->count++] = parent;
        if (queue->count == BATCH)
            compare_left_children(climb, triple);
    }
    slots->count = 0;
}

static void try_right_parents(Climb *climb, Slots *slots, const EspfsPlacement *children,
                              size_t count)
{
    const EspfsLevel *level = &climb->search->grammar->levels[climb->level];
    EspfsRange ranges[ESPFS_GMR_MAX_CHUNKS];

    for (uint32_t child = 0; child < count; child++) {
        const size_t chunks =
            espfs_gmr_slots(climb->search->probe, &level->rights, children[child].number, ranges);
        for (size_t chunk = 0; chunk < chunks; chunk++) {
            if (!may_try(climb, ranges[chunk]))
                return;
            for (uint32_t slot = ranges[chunk].first; slot < ranges[chunk].end; slot++) {
                slots->slots[slots->count] = slot;
                slots->children[slots->count++] = child;
                if (slots->count == SLOTS)
                    try_slots(climb, slots, children);
            }
        }
    }
    try_slots(climb, slots, children);
    compare_left_children(climb, false);
    compare_left_children(climb, true);
}

static void climb_one_level(Climb *climb, Slots *slots, const GArray *below)
{
    const EspfsPlacement *children = (const void *)below->data;
    const EspfsLevel *level = &climb->search->grammar->levels[climb->level];

    /* Either child of a rule can hold the anchor, in as many ways as the needle has bytes, and as
     * many again at its ends. */
    climb->allowed = (uint64_t)level->count * 4 * climb->search->length;
    for (size_t i = 0; i < below->len; i++)
        try_left_parents(climb, children[i], 0);
    compare_right_children(climb);
    try_right_parents(climb, slots, children, below->len);

    for (size_t i = 0, count = climb->placed->len; i < count; i++) {
        const EspfsPlacement placed = g_array_index(climb->placed, EspfsPlacement, i);
        if (placed.number < level->pairs)
            try_left_parents(climb, placed, ESPFS_INNER);
    }
    compare_right_children(climb);
}

void espfs_climb(EspfsGrammarSearch *search, unsigned level, GArray *anchors, EspfsCovers *covers)
{
    if (search->length == 1) {
        for (size_t i = 0; i < anchors->len; i++)
            add_cover(covers, 0, g_array_index(anchors, EspfsPlacement, i).number, 0);
        return;
    }

    g_autofree EspfsMemo *memo = espfs_memo_new(search->length);
    g_autofree Slots *slots = g_new(Slots, 1);
    g_autoptr(GArray) spare = g_array_new(false, false, sizeof(EspfsPlacement));
    Climb climb = {.search = search, .memo = memo, .covers = covers};
    GArray *below = anchors;

    slots->count = 0;
    for (climb.level = level + 1; climb.level <= search->grammar->height && below->len > 0 &&
                                  espfs_search_continues(search, 0);
         climb.level++) {
        climb.placed = below == anchors ? spare : anchors;
        g_array_set_size(climb.placed, 0);
        climb_one_level(&climb, slots, below);
        below = climb.placed;

        GArray *found = covers->levels[climb.level];
        if (found)
            espfs_sort(&g_array_index(found, uint64_t, 0), found->len, 0);
    }
}

void espfs_covers_clear(EspfsCovers *covers)
{
    for (unsigned level = 0; level <= ESPFS_MAX_LEVEL; level++)
        g_clear_pointer(&covers->levels[level], g_array_unref);
}
