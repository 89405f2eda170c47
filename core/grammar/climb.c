#include "core/grammar/climb.h"

#include "core/base/sort.h"

enum {
    BATCH = ESPFS_LEVEL_BATCH,
    SLOTS = 1 << 16, /* inverted at a time */
};

/* A parent, and the part of the needle that the child it was reached from takes. */
typedef struct {
    uint32_t number;
    uint32_t start;
    uint32_t end;
} Candidate;

/* Candidates whose other child has yet to be compared. */
typedef struct {
    Candidate items[BATCH];
    size_t count;
} Queue;

typedef struct {
    EspfsClimb *climb;
    EspfsGrammarSearch *search;
    const EspfsLevel *level;
    GArray *placed; /* the parents that fit, and do not cover the needle yet */
    Queue from_left;
    Queue from_right[2]; /* pairs and triples */
} Step;

static void add_cover(EspfsCovers *covers, unsigned level, uint32_t number, uint32_t right_part)
{
    const uint64_t cover = (uint64_t)number << 32 | right_part;
    if (!covers->levels[level])
        covers->levels[level] = g_array_new(false, false, sizeof cover);
    g_array_append_val(covers->levels[level], cover);
}

void espfs_covers_clear(EspfsCovers *covers)
{
    for (unsigned level = 0; level <= ESPFS_MAX_LEVEL; level++)
        g_clear_pointer(&covers->levels[level], g_array_unref);
}

/* `split` is where the parent's children meet in the needle. */
static void place(Step *step, uint32_t number, uint32_t start, uint32_t split, uint32_t end)
{
    const EspfsPlacement placement = {espfs_range_of(number), start, end};
    if (start == 0 && end == step->search->length)
        add_cover(&step->climb->covers, step->climb->level, number, end - split);
    else
        g_array_append_val(step->placed, placement);
}

static void compare_right_children(Step *step)
{
    Queue *queue = &step->from_left;
    uint32_t children[BATCH];
    uint32_t ends[BATCH];

    if (queue->count == 0)
        return;
    for (size_t i = 0; i < queue->count; i++) {
        children[i] = queue->items[i].number;
        ends[i] = queue->items[i].end;
    }
    espfs_gmr_access(step->search->probe, &step->level->rights, children, queue->count);
    espfs_compare(step->search, step->climb->memo, ESPFS_FORWARD, step->climb->level - 1, children,
                  ends, queue->count);
    for (size_t i = 0; i < queue->count; i++)
        if (ends[i] != ESPFS_MISMATCH)
            place(step, queue->items[i].number, queue->items[i].start, queue->items[i].end,
                  ends[i]);
    queue->count = 0;
}

static void compare_left_children(Step *step, bool triples)
{
    const unsigned level = triples ? step->climb->level : step->climb->level - 1;
    Queue *queue = &step->from_right[triples];
    uint32_t children[BATCH];
    uint32_t starts[BATCH];

    if (queue->count == 0)
        return;
    for (size_t i = 0; i < queue->count; i++) {
        children[i] = queue->items[i].number;
        starts[i] = queue->items[i].start;
    }
    espfs_level_lefts(step->search->probe, step->level, children, queue->count);
    espfs_compare(step->search, step->climb->memo, ESPFS_BACKWARD, level, children, starts,
                  queue->count);
    for (size_t i = 0; i < queue->count; i++)
        if (starts[i] != ESPFS_MISMATCH)
            place(step, queue->items[i].number, starts[i], queue->items[i].start,
                  queue->items[i].end);
    queue->count = 0;
}

static void try_left_parents(Step *step, EspfsParents parents)
{
    const EspfsPlacement all = {parents.range, parents.start, parents.end};
    Queue *queue = &step->from_left;

    if (parents.end == step->search->length) {
        g_array_append_val(step->placed, all);
        return;
    }
    for (uint32_t number = parents.range.first; number < parents.range.end; number++) {
        queue->items[queue->count++] = (Candidate){number, parents.start, parents.end};
        if (queue->count == BATCH)
            compare_right_children(step);
    }
}

/* slots[i] is from the list of parents with the index owners[i]. */
static void try_slots(Step *step, uint32_t *slots, const uint32_t *owners, size_t count)
{
    espfs_gmr_positions(step->search->probe, &step->level->rights, slots, count);
    for (size_t i = 0; i < count; i++) {
        const EspfsParents *parents =
            &g_array_index(step->climb->parents[1], EspfsParents, owners[i]);
        const bool triple = slots[i] >= step->level->pairs;
        Queue *queue = &step->from_right[triple];
        if (parents->start == 0) {
            place(step, slots[i], 0, 0, parents->end);
            continue;
        }
        queue->items[queue->count++] = (Candidate){slots[i], parents->start, parents->end};
        if (queue->count == BATCH)
            compare_left_children(step, triple);
    }
}

static void try_right_parents(Step *step)
{
    const GArray *lists = step->climb->parents[1];
    const size_t capacity = MIN(step->climb->cost, SLOTS);
    g_autofree uint32_t *slots = g_new(uint32_t, capacity);
    g_autofree uint32_t *owners = g_new(uint32_t, capacity);
    size_t count = 0;

    for (uint32_t i = 0; i < lists->len; i++) {
        const EspfsRange range = g_array_index(lists, EspfsParents, i).range;
        for (uint32_t slot = range.first; slot < range.end; slot++) {
            slots[count] = slot;
            owners[count++] = i;
            if (count < capacity)
                continue;
            if (!espfs_search_continues(step->search, count))
                return;
            try_slots(step, slots, owners, count);
            count = 0;
        }
    }
    try_slots(step, slots, owners, count);
    compare_left_children(step, false);
    compare_left_children(step, true);
}

/* Counts parents against what a sound level can have: either child of a rule can hold the anchor,
 * in as many ways as the needle has bytes, and as many again at its ends. */
static bool may_try(EspfsGrammarSearch *search, const EspfsLevel *level, EspfsRange parents,
                    uint64_t *tried)
{
    *tried += parents.end - parents.first;
    if (*tried > (uint64_t)level->count * 4 * search->length)
        espfs_probe_fault(search->probe, level->lefts.bits.offset, "impossible parents");
    return parents.first < parents.end && !search->probe->fault;
}

/* Tries the triples that begin with the pairs placed so far. */
static void try_triples(Step *step)
{
    uint64_t tried = 0;
    for (size_t i = 0, count = step->placed->len;
         i < count && espfs_search_continues(step->search, 1); i++) {
        EspfsPlacement pairs = g_array_index(step->placed, EspfsPlacement, i);
        if (pairs.numbers.first >= step->level->pairs)
            continue;
        const EspfsRange triples =
            espfs_level_left_parents(step->search->probe, step->level, pairs.numbers, true);
        if (may_try(step->search, step->level, triples, &tried))
            try_left_parents(step, (EspfsParents){triples, pairs.start, pairs.end});
    }
    compare_right_children(step);
    step->climb->cost += tried;
}

/* Moves up a level, and lists the parents that some placements have there. */
static void survey(EspfsClimb *climb, const GArray *placed)
{
    EspfsGrammarSearch *search = climb->search;
    EspfsRange slots[ESPFS_GMR_MAX_CHUNKS];
    uint64_t tried = 0;

    climb->spent = climb->cost;
    g_array_set_size(climb->parents[0], 0);
    g_array_set_size(climb->parents[1], 0);
    if (++climb->level > search->grammar->height)
        return;

    const EspfsLevel *level = &search->grammar->levels[climb->level];
    for (size_t i = 0; i < placed->len && espfs_search_continues(search, 1); i++) {
        const EspfsPlacement *child = &g_array_index(placed, EspfsPlacement, i);
        EspfsParents parents = {
            espfs_level_left_parents(search->probe, level, child->numbers, false), child->start,
            child->end};
        if (may_try(search, level, parents.range, &tried)) {
            g_array_append_val(climb->parents[0], parents);
            climb->cost += parents.range.end - parents.range.first;
        }
        const size_t chunks = espfs_gmr_slots(search->probe, &level->rights, child->numbers, slots);
        for (size_t chunk = 0; chunk < chunks && may_try(search, level, slots[chunk], &tried);
             chunk++) {
            parents.range = slots[chunk];
            g_array_append_val(climb->parents[1], parents);
            climb->cost +=
                (uint64_t)ESPFS_RIGHT_PARENT_COST * (parents.range.end - parents.range.first);
        }
    }
}

void espfs_climb_begin(EspfsClimb *climb, EspfsGrammarSearch *search, EspfsMemo *memo,
                       const EspfsAnchor *anchor)
{
    g_autoptr(GArray) placed = g_array_new(false, false, sizeof(EspfsPlacement));
    EspfsPlacement placement = {espfs_range_of(anchor->number), anchor->start, anchor->end};

    *climb = (EspfsClimb){.search = search, .memo = memo, .level = anchor->level};
    climb->parents[0] = g_array_new(false, false, sizeof(EspfsParents));
    climb->parents[1] = g_array_new(false, false, sizeof(EspfsParents));
    if (anchor->level > 0)
        g_array_append_val(placed, placement);
    for (uint32_t byte = 0; anchor->level == 0 && byte < ESPFS_ALPHABET; byte++) {
        if (!espfs_needle_allows(search->needle, anchor->start, (uint8_t)byte))
            continue;
        placement.numbers = espfs_range_of(byte);
        if (search->length == 1)
            add_cover(&climb->covers, 0, byte, 0);
        else
            g_array_append_val(placed, placement);
    }
    survey(climb, placed);
}

void espfs_climb_step(EspfsClimb *climb)
{
    g_autoptr(GArray) placed = g_array_new(false, false, sizeof(EspfsPlacement));
    Step step = {
        .climb = climb,
        .search = climb->search,
        .level = &climb->search->grammar->levels[climb->level],
        .placed = placed,
    };

    for (size_t i = 0; i < climb->parents[0]->len && espfs_search_continues(climb->search, 1); i++)
        try_left_parents(&step, g_array_index(climb->parents[0], EspfsParents, i));
    compare_right_children(&step);
    try_right_parents(&step);
    try_triples(&step);

    GArray *covers = climb->covers.levels[climb->level];
    if (covers)
        espfs_sort(&g_array_index(covers, uint64_t, 0), covers->len, 0);
    survey(climb, placed);
}

void espfs_climb_clear(EspfsClimb *climb)
{
    espfs_covers_clear(&climb->covers);
    g_array_unref(climb->parents[0]);
    g_array_unref(climb->parents[1]);
}
