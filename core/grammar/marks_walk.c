/* From marks to offsets: a walk down the marked rules, left to right. */
#include "core/grammar/marks_private.h"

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
        const uint32_t first_cover = first_cover_of(marks, index);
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
