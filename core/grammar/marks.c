/* Marks are made level by level, pairs before triples. To make those of a level, every reason to
 * mark a rule is written down as an edge,
 *
 *     rule << 34 | kind << 32 | the child's mark, or the cover's right part
 *
 * and the edges are sorted. Where much of the level below is marked, as near the roots, it is
 * quicker to look at every rule. */
#include "core/grammar/marks_private.h"

#include "core/base/pages.h"
#include "core/base/sort.h"

enum {
    FROM_LEFT,
    FROM_RIGHT,
    FROM_COVER,
};

enum {
    EDGE_RULE_SHIFT = 34,
    SWEPT_PER_MARK = 12, /* symbols of two levels, in the time that one mark's edges take */
};

typedef struct {
    EspfsGrammarSearch *search;
    const EspfsCovers *covers;
    EspfsMarks *result;
    GArray *edges;
    size_t limit;
    GArray *roots;
} Marker;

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

/* Marks a rule, whose covers are the right parts appended since the last mark. */
static void add_mark(Marker *marker, uint32_t number, uint32_t left, uint32_t right)
{
    EspfsMarks *result = marker->result;
    Mark mark = {
        .number = number, .children = {left, right}, .covers_end = result->right_parts->len};

    mark.count = mark.covers_end - first_cover_of(result, result->marks->len);
    for (size_t side = 0; side < 2; side++)
        if (mark.children[side] != ESPFS_UNMARKED)
            mark.count =
                add_counts(marker->search, mark.count, mark_at(result, mark.children[side])->count);
    g_array_append_val(result->marks, mark);
}

/* From here to mark_level(), false means that the limit is reached. */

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
    uint64_t *edges = (void *)marker->edges->data;
    const size_t count = marker->edges->len;
    unsigned i = 0;

    espfs_sort(edges, count, EDGE_RULE_SHIFT);
    while (i < count && edges[i] >> EDGE_RULE_SHIFT < end) {
        const uint32_t number = (uint32_t)(edges[i] >> EDGE_RULE_SHIFT);
        uint32_t children[2] = {ESPFS_UNMARKED, ESPFS_UNMARKED};
        for (; i < count && edges[i] >> EDGE_RULE_SHIFT == number; i++) {
            const unsigned kind = edges[i] >> 32 & 3;
            const uint32_t payload = (uint32_t)edges[i];
            if (kind == FROM_COVER)
                g_array_append_val(marker->result->right_parts, payload);
            else
                children[kind] = payload;
        }
        add_mark(marker, number, children[FROM_LEFT], children[FROM_RIGHT]);
    }
    g_array_remove_range(marker->edges, 0, i);
}

static bool mark_by_edges(Marker *marker, unsigned height)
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
    return true;
}

/* Appends the right parts of a rule's covers, which start at `next`, and returns where they end. */
static size_t take_covers(Marker *marker, const GArray *covers, size_t next, uint32_t rule)
{
    for (; covers && next < covers->len && g_array_index(covers, uint64_t, next) >> 32 == rule;
         next++) {
        const uint32_t right_part = (uint32_t)g_array_index(covers, uint64_t, next);
        g_array_append_val(marker->result->right_parts, right_part);
    }
    return next;
}

static bool mark_by_sweeping(Marker *marker, unsigned height)
{
    const EspfsLevel *level = &marker->search->grammar->levels[height];
    const GArray *covers = marker->covers->levels[height];
    const EspfsRange children = marks_of_level(marker->result, height - 1);
    g_autofree uint32_t *below = g_new(uint32_t, level->below + level->pairs); /* their marks */
    uint32_t *pairs = below + level->below;
    EspfsRule rules[ESPFS_LEVEL_BATCH];
    size_t cover = 0;

    if (covers && !has_room(marker, covers->len))
        return false;
    for (uint32_t i = 0; i < level->below + level->pairs; i++)
        below[i] = ESPFS_UNMARKED;
    for (uint32_t i = children.first; i < children.end; i++)
        below[mark_at(marker->result, i)->number] = i;

    for (uint32_t first = 0; first < level->count; first += ESPFS_LEVEL_BATCH) {
        const size_t step = espfs_level_rules(marker->search->probe, level, first, rules);
        if (!has_room(marker, step))
            return false;
        for (uint32_t i = 0; i < step; i++) {
            const EspfsRule rule = rules[i];
            const uint32_t left =
                rule.left & ESPFS_INNER ? pairs[rule.left - ESPFS_INNER] : below[rule.left];
            const size_t earlier = cover;
            cover = take_covers(marker, covers, cover, first + i);
            if ((left & below[rule.right]) == ESPFS_UNMARKED && cover == earlier)
                continue;
            if (first + i < level->pairs)
                pairs[first + i] = marker->result->marks->len;
            add_mark(marker, first + i, left, below[rule.right]);
        }
    }
    return true;
}

static bool mark_level(Marker *marker, unsigned height)
{
    const EspfsLevel *level = &marker->search->grammar->levels[height];
    const EspfsRange children =
        height ? marks_of_level(marker->result, height - 1) : (EspfsRange){0};
    const bool crowded =
        (uint64_t)(children.end - children.first) * SWEPT_PER_MARK > level->below + level->count;
    const bool done = crowded ? mark_by_sweeping(marker, height) : mark_by_edges(marker, height);
    marker->result->level_ends[height] = marker->result->marks->len;
    return done;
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
            if (!search->impatient)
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
