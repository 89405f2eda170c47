/* Marks are made level by level, pairs before triples, and so lie in one array in the order of
 * their symbols. To make those of a level, every reason to mark a rule is written down as an edge,
 *
 *     rule << 34 | kind << 32 | the child's mark, or the cover's right part
 *
 * and the edges are sorted. */
#include "core/grammar/marks.h"

#include "core/base/pages.h"
#include "core/base/sort.h"

enum {
    FROM_LEFT,
    FROM_RIGHT,
    FROM_COVER,
    EDGE_RULE_SHIFT = 34
};

typedef struct {
    uint32_t number;
    uint32_t count;
    uint32_t children[2];         /* their marks, or ESPFS_UNMARKED */
    uint32_t covers_end;          /* in right_parts, where they begin at the previous mark's end */
    _Atomic uint32_t left_length; /* 0 until an offset has needed it */
} Mark;

struct EspfsMarks {
    const EspfsGrammar *grammar;
    uint32_t needle_length;
    GArray *marks;
    GArray *right_parts;
    uint32_t level_ends[ESPFS_MAX_LEVEL + 1];
};

typedef struct {
    EspfsGrammarSearch *search;
    const EspfsCovers *covers;
    EspfsMarks *result;
    GArray *edges;
    size_t limit;
    GArray *roots;
} Marker;

static Mark *mark_at(const EspfsMarks *marks, uint32_t index)
{
    return &g_array_index(marks->marks, Mark, index);
}

static EspfsRange marks_of_level(const EspfsMarks *marks, unsigned level)
{
    return (EspfsRange){level ? marks->level_ends[level - 1] : 0, marks->level_ends[level]};
}

/* The indexes of the roots in a level. */
static EspfsRange roots_of_level(const EspfsGrammarSearch *search, unsigned level)
{
    const EspfsColumn *roots = &search->grammar->roots;
    const uint64_t first = espfs_column_lower_bound(search->probe, roots, 0, roots->count,
                                                    espfs_root_key((EspfsSymbol){level, 0}));
    const uint64_t end = espfs_column_lower_bound(search->probe, roots, first, roots->count,
                                                  espfs_root_key((EspfsSymbol){level + 1, 0}));
    return (EspfsRange){(uint32_t)first, (uint32_t)end};
}

static uint32_t add_counts(const EspfsGrammarSearch *search, uint32_t a, uint32_t b)
{
    if (G_LIKELY(a + b <= ESPFS_MAX_TEXT))
        return a + b;
    espfs_probe_fault(search->probe, search->grammar->roots.offset, "rule too long");
    return 0;
}

static bool has_room(Marker *marker, size_t edges)
{
    const EspfsMarks *result = marker->result;
    return espfs_search_continues(marker->search, edges + 1) &&
           result->marks->len + result->right_parts->len + marker->edges->len + edges <=
               marker->limit;
}

static void add_edge(Marker *marker, uint32_t rule, unsigned kind, uint32_t payload)
{
    const uint64_t edge = (uint64_t)rule << EDGE_RULE_SHIFT | (uint64_t)kind << 32 | payload;
    g_array_append_val(marker->edges, edge);
}

/* These three return false if the limit is reached. */

static bool add_left_edges(Marker *marker, const EspfsLevel *level, EspfsRange children, bool inner)
{
    for (uint32_t child = children.first; child < children.end; child++) {
        const EspfsRange parents =
            espfs_level_left_parents(marker->search->probe, level,
                                     espfs_range_of(mark_at(marker->result, child)->number), inner);
        if (!has_room(marker, parents.end - parents.first))
            return false;
        for (uint32_t parent = parents.first; parent < parents.end; parent++)
            add_edge(marker, parent, FROM_LEFT, child);
    }
    return true;
}

static bool add_right_edges(Marker *marker, const EspfsLevel *level, EspfsRange children)
{
    EspfsProbe *probe = marker->search->probe;
    const size_t first = marker->edges->len;
    EspfsRange slots[ESPFS_GMR_MAX_CHUNKS];

    for (uint32_t child = children.first; child < children.end; child++) {
        const uint32_t number = mark_at(marker->result, child)->number;
        for (size_t i = espfs_gmr_slots(probe, &level->rights, espfs_range_of(number), slots);
             i-- > 0;) {
            if (!has_room(marker, slots[i].end - slots[i].first))
                return false;
            for (uint32_t slot = slots[i].first; slot < slots[i].end; slot++)
                add_edge(marker, slot, FROM_RIGHT, child);
        }
    }

    /* So far those edges hold slots in place of rules. */
    const size_t count = marker->edges->len - first;
    if (count == 0)
        return true;
    uint64_t *edges = &g_array_index(marker->edges, uint64_t, first);
    g_autofree uint32_t *rules = g_new(uint32_t, count);
    for (size_t i = 0; i < count; i++)
        rules[i] = (uint32_t)(edges[i] >> EDGE_RULE_SHIFT);
    espfs_gmr_positions(probe, &level->rights, rules, count);
    for (size_t i = 0; i < count; i++)
        edges[i] = edges[i] % (UINT64_C(1) << EDGE_RULE_SHIFT) | (uint64_t)rules[i]
                                                                     << EDGE_RULE_SHIFT;
    return true;
}

static bool add_cover_edges(Marker *marker, const GArray *covers)
{
    if (covers && !has_room(marker, covers->len))
        return false;
    for (size_t i = 0; covers && i < covers->len; i++) {
        const uint64_t cover = g_array_index(covers, uint64_t, i);
        add_edge(marker, (uint32_t)(cover >> 32), FROM_COVER, (uint32_t)cover);
    }
    return true;
}

/* Turns the edges of the rules below `end` into marks, and leaves the others. */
static void make_marks(Marker *marker, uint32_t end)
{
    EspfsMarks *result = marker->result;
    uint64_t *edges = (void *)marker->edges->data;
    const size_t count = marker->edges->len;
    unsigned i = 0;

    espfs_sort(edges, count, EDGE_RULE_SHIFT);
    while (i < count && edges[i] >> EDGE_RULE_SHIFT < end) {
        Mark mark = {.number = (uint32_t)(edges[i] >> EDGE_RULE_SHIFT),
                     .children = {ESPFS_UNMARKED, ESPFS_UNMARKED}};
        for (; i < count && edges[i] >> EDGE_RULE_SHIFT == mark.number; i++) {
            const unsigned kind = edges[i] >> 32 & 3;
            const uint32_t payload = (uint32_t)edges[i];
            if (kind == FROM_COVER)
                g_array_append_val(result->right_parts, payload);
            else
                mark.children[kind] = payload;
            mark.count = add_counts(marker->search, mark.count,
                                    kind == FROM_COVER ? 1 : mark_at(result, payload)->count);
        }
        mark.covers_end = result->right_parts->len;
        g_array_append_val(result->marks, mark);
    }
    g_array_remove_range(marker->edges, 0, i);
}

static bool mark_level(Marker *marker, unsigned height)
{
    EspfsMarks *result = marker->result;
    const EspfsLevel *level = &marker->search->grammar->levels[height];
    const uint32_t first = result->marks->len;

    if (!add_cover_edges(marker, marker->covers->levels[height]))
        return false;
    if (height > 0) {
        const EspfsRange below = marks_of_level(result, height - 1);
        if (!add_left_edges(marker, level, below, false) || !add_right_edges(marker, level, below))
            return false;
        make_marks(marker, level->pairs);
        if (!add_left_edges(marker, level, (EspfsRange){first, result->marks->len}, true))
            return false;
    }
    make_marks(marker, level->count);
    result->level_ends[height] = result->marks->len;
    return true;
}

static void collect_marked_roots(const Marker *marker, unsigned level)
{
    const EspfsGrammarSearch *search = marker->search;
    const EspfsColumn *column = &search->grammar->roots;
    const EspfsRange marks = marks_of_level(marker->result, level);
    if (marks.first == marks.end)
        return;

    EspfsRange roots = roots_of_level(search, level);
    uint64_t next = 0; /* the key of the first root left, once it has been read */
    for (uint32_t i = marks.first; i < marks.end; i++) {
        const Mark *mark = mark_at(marker->result, i);
        const uint64_t key = espfs_root_key((EspfsSymbol){level, mark->number});
        if (key < next)
            continue;
        roots.first =
            (uint32_t)espfs_column_lower_bound(search->probe, column, roots.first, roots.end, key);
        if (roots.first == roots.end)
            break;
        next = espfs_column_get(search->probe, column, roots.first);
        const EspfsRootCount root = {roots.first, mark->count, i};
        if (next == key)
            g_array_append_val(marker->roots, root);
    }
}

/* Returns the count of every symbol of a level, given those of the level below. */
static uint32_t *count_level(const Marker *marker, unsigned height, const uint32_t *below)
{
    EspfsGrammarSearch *search = marker->search;
    const EspfsLevel *level = &search->grammar->levels[height];
    const GArray *covers = marker->covers->levels[height];
    uint32_t *counts = espfs_pages_new(level->count, sizeof *counts);
    EspfsRule rules[ESPFS_LEVEL_BATCH];

    for (size_t i = 0; covers && i < covers->len; i++)
        counts[g_array_index(covers, uint64_t, i) >> 32]++;
    for (uint32_t first = 0; height > 0 && first < level->count; first += ESPFS_LEVEL_BATCH) {
        const size_t step = espfs_level_rules(search->probe, level, first, rules);
        if (!espfs_search_continues(search, step))
            break;
        for (size_t i = 0; i < step; i++) {
            const uint32_t left = rules[i].left;
            const uint32_t sum = left & ESPFS_INNER ? counts[left - ESPFS_INNER] : below[left];
            counts[first + i] = add_counts(search, counts[first + i] + sum, below[rules[i].right]);
        }
    }
    return counts;
}

/* Goes on without marks, from the level at which they ran out. */
static void count_densely(const Marker *marker, unsigned from)
{
    EspfsGrammarSearch *search = marker->search;
    const EspfsGrammar *grammar = search->grammar;
    espfs_autopages uint32_t *counts = NULL;

    for (size_t i = 0; i < marker->roots->len; i++)
        g_array_index(marker->roots, EspfsRootCount, i).mark = ESPFS_UNMARKED;
    if (from > 0) {
        const EspfsRange marks = marks_of_level(marker->result, from - 1);
        counts = espfs_pages_new(grammar->levels[from - 1].count, sizeof *counts);
        for (uint32_t i = marks.first; i < marks.end; i++)
            counts[mark_at(marker->result, i)->number] = mark_at(marker->result, i)->count;
    }
    for (unsigned level = from; level <= grammar->height && espfs_search_continues(search, 0);
         level++) {
        espfs_autopages uint32_t *below = counts;
        counts = count_level(marker, level, below);
        const EspfsRange roots = roots_of_level(search, level);
        for (uint32_t i = roots.first; i < roots.end; i++) {
            const EspfsSymbol symbol = espfs_grammar_root(search->probe, grammar, i);
            if (symbol.level != level)
                espfs_probe_fault(search->probe, grammar->roots.offset, "roots out of order");
            else if (counts[symbol.number] > 0)
                g_array_append_val(marker->roots,
                                   ((EspfsRootCount){i, counts[symbol.number], ESPFS_UNMARKED}));
        }
    }
}

EspfsMarks *espfs_mark(EspfsGrammarSearch *search, const EspfsCovers *covers, size_t limit,
                       GArray *roots)
{
    g_autoptr(GArray) edges = g_array_new(false, false, sizeof(uint64_t));
    g_autoptr(EspfsMarks) result = g_new0(EspfsMarks, 1);
    result->grammar = search->grammar;
    result->needle_length = search->length;
    result->marks = g_array_new(false, false, sizeof(Mark));
    result->right_parts = g_array_new(false, false, sizeof(uint32_t));

    Marker marker = {search, covers, result, edges, limit, roots};
    for (unsigned level = 0; level <= search->grammar->height; level++) {
        if (!mark_level(&marker, level)) {
            count_densely(&marker, level);
            return NULL;
        }
        collect_marked_roots(&marker, level);
    }
    return g_steal_pointer(&result);
}

void espfs_marks_free(EspfsMarks *marks)
{
    if (!marks)
        return;
    g_array_unref(marks->marks);
    g_array_unref(marks->right_parts);
    g_free(marks);
}

size_t espfs_marks_memory(const EspfsMarks *marks)
{
    /* Arrays grow by doubling. */
    return sizeof *marks +
           (marks->marks->len * sizeof(Mark) + marks->right_parts->len * sizeof(uint32_t)) * 3 / 2;
}

typedef struct {
    EspfsProbe *probe;
    EspfsMarks *marks;
    uint64_t from;
    uint64_t *offsets;
    size_t capacity;
    size_t count;
} Walk;

static uint32_t left_length(const Walk *walk, Mark *mark, unsigned level)
{
    uint32_t length = atomic_load_explicit(&mark->left_length, memory_order_relaxed);
    if (length > 0)
        return length;

    const EspfsLevel *rules = &walk->marks->grammar->levels[level];
    EspfsSymbol left = {mark->number < rules->pairs ? level - 1 : level, mark->number};
    espfs_level_lefts(walk->probe, rules, &left.number, 1);
    length = espfs_grammar_length(walk->probe, walk->marks->grammar, left);
    if (!walk->probe->fault)
        atomic_store_explicit(&mark->left_length, length, memory_order_relaxed);
    return length;
}

/* Offsets must ascend, which bounds the walk even if lengths are false. */
static void emit(Walk *walk, uint64_t offset)
{
    if (walk->count > 0 && offset <= walk->offsets[walk->count - 1])
        espfs_probe_fault(walk->probe, walk->marks->grammar->roots.offset, "false length");
    else if (offset >= walk->from && walk->count < walk->capacity)
        walk->offsets[walk->count++] = offset;
}

/* Visits a mark whose symbol starts at `start`. */
static void visit(Walk *walk, uint32_t index, unsigned level, uint64_t start)
{
    EspfsMarks *marks = walk->marks;
    while (index != ESPFS_UNMARKED && walk->count < walk->capacity && !walk->probe->fault) {
        if (level == 0) {
            emit(walk, start);
            return;
        }
        Mark *mark = mark_at(marks, index);
        const unsigned left_level =
            mark->number < marks->grammar->levels[level].pairs ? level - 1 : level;
        const uint32_t first_cover = index ? mark[-1].covers_end : 0;
        if (mark->children[1] == ESPFS_UNMARKED && first_cover == mark->covers_end &&
            start >= walk->from) {
            index = mark->children[0];
            level = left_level;
            continue;
        }

        const uint64_t middle = start + left_length(walk, mark, level);
        if (middle > walk->from)
            visit(walk, mark->children[0], left_level, start);
        for (uint32_t i = first_cover; i < mark->covers_end; i++)
            emit(walk,
                 middle + g_array_index(marks->right_parts, uint32_t, i) - marks->needle_length);
        index = mark->children[1];
        start = middle;
        level--;
    }
}

size_t espfs_marks_offsets(EspfsProbe *probe, EspfsMarks *marks, uint32_t mark, uint32_t from,
                           uint64_t *offsets, size_t capacity)
{
    Walk walk = {.probe = probe, .marks = marks, .from = from, .capacity = capacity};
    unsigned level = 0;

    walk.offsets = offsets;
    while (mark >= marks->level_ends[level])
        level++;
    visit(&walk, mark, level, 0);
    return walk.count;
}
