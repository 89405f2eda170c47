#include "core/grammar/compare.h"

enum {
    BATCH = ESPFS_LEVEL_BATCH,
    MEMO_LEVEL = 4,
    MEMO_NEEDLE = 128,
    MOST_MEMO_BITS = 21,
};

typedef struct {
    uint32_t kind; /* the level and the direction; 0 if unused */
    uint32_t number;
    uint32_t position;
    uint32_t result;
} Comparison;

struct EspfsMemo {
    unsigned bits;
    Comparison entries[];
};

typedef enum {
    FIRST,
    SECOND,
    THIRD
} Child;

typedef struct {
    EspfsGrammarSearch *search;
    EspfsMemo *memo;
    EspfsDirection direction;
    unsigned level;
} Task;

/* Some rules of one level, on their way through their children. */
typedef struct {
    Task task;
    const uint32_t *numbers;
    uint32_t *positions;
    size_t count;
    uint32_t pairs[BATCH]; /* the rule itself, or the pair within it */
} Batch;

EspfsMemo *espfs_memo_new(uint32_t needle_length)
{
    if (needle_length < MEMO_NEEDLE)
        return NULL;
    const unsigned bits = MIN(g_bit_storage(needle_length) + 2, MOST_MEMO_BITS);
    EspfsMemo *memo = g_malloc0(sizeof *memo + (sizeof(Comparison) << bits));
    memo->bits = bits;
    return memo;
}

static inline bool is_open(const Batch *batch, size_t i)
{
    const uint32_t edge = batch->task.direction == ESPFS_FORWARD ? batch->task.search->length : 0;
    return (batch->positions[i] != ESPFS_MISMATCH) & (batch->positions[i] != edge);
}

static void find_pairs(Batch *batch)
{
    const EspfsLevel *level = &batch->task.search->grammar->levels[batch->task.level];
    uint32_t triples[BATCH];
    uint8_t owners[BATCH];
    size_t count = 0;

    for (size_t i = 0; i < batch->count; i++) {
        triples[count] = batch->pairs[i] = batch->numbers[i];
        owners[count] = (uint8_t)i;
        count += is_open(batch, i) & (batch->numbers[i] >= level->pairs);
    }
    espfs_level_lefts(batch->task.search->probe, level, triples, count);
    for (size_t i = 0; i < count; i++)
        batch->pairs[owners[i]] = triples[i];
}

static void compare_child(const Batch *batch, Child child)
{
    const EspfsLevel *level = &batch->task.search->grammar->levels[batch->task.level];
    const uint32_t *parents = child == THIRD ? batch->numbers : batch->pairs;
    const uint32_t least = child == THIRD ? level->pairs : 0;
    uint32_t children[BATCH];
    uint32_t positions[BATCH];
    uint8_t owners[BATCH];
    size_t count = 0;

    for (size_t i = 0; i < batch->count; i++) {
        children[count] = parents[i];
        positions[count] = batch->positions[i];
        owners[count] = (uint8_t)i;
        count += is_open(batch, i) & (parents[i] >= least);
    }
    if (count == 0)
        return;
    if (child == FIRST)
        espfs_level_lefts(batch->task.search->probe, level, children, count);
    else
        espfs_gmr_access(batch->task.search->probe, &level->rights, children, count);
    espfs_compare(batch->task.search, batch->task.memo, batch->task.direction,
                  batch->task.level - 1, children, positions, count);
    for (size_t i = 0; i < count; i++)
        batch->positions[owners[i]] = positions[i];
}

static void compare_rules(const Task *task, const uint32_t *numbers, uint32_t *positions,
                          size_t count)
{
    const bool forward = task->direction == ESPFS_FORWARD;
    Batch batch; /* not zeroed: most batches are small */
    batch.task = *task;
    batch.numbers = numbers;
    batch.positions = positions;
    batch.count = count;

    if (!forward)
        compare_child(&batch, THIRD);
    find_pairs(&batch);
    compare_child(&batch, forward ? FIRST : SECOND);
    compare_child(&batch, forward ? SECOND : FIRST);
    if (forward)
        compare_child(&batch, THIRD);
}

static Comparison *memo_entry(EspfsMemo *memo, const Comparison *key)
{
    const uint64_t mixed = ((uint64_t)(key->number * 64 + key->kind) << 32 | key->position) *
                           UINT64_C(0x9e3779b97f4a7c15);
    return &memo->entries[mixed >> (64 - memo->bits)];
}

/* Compares those rules that the memo does not know. */
static void compare_unknown(const Task *task, const uint32_t *all, uint32_t *results, size_t total)
{
    const uint32_t kind = task->level * 2 + task->direction;
    Comparison unknown[BATCH];
    uint32_t numbers[BATCH];
    uint32_t positions[BATCH];
    size_t count = 0;

    for (uint32_t i = 0; i < total; i++) {
        /* For now the result holds the index that it goes to. */
        const Comparison key = {kind, all[i], results[i], i};
        const Comparison *known = memo_entry(task->memo, &key);
        if (memcmp(known, &key, offsetof(Comparison, result)) == 0) {
            results[i] = known->result;
            continue;
        }
        numbers[count] = key.number;
        positions[count] = key.position;
        unknown[count++] = key;
    }
    if (count > 0)
        compare_rules(task, numbers, positions, count);

    for (size_t i = 0; i < count; i++) {
        results[unknown[i].result] = positions[i];
        unknown[i].result = positions[i];
        *memo_entry(task->memo, &unknown[i]) = unknown[i];
    }
}

static void compare_bytes(const EspfsNeedle *needle, EspfsDirection direction,
                          const uint32_t *bytes, uint32_t *positions, size_t count)
{
    const uint32_t back = direction == ESPFS_BACKWARD;
    for (size_t i = 0; i < count; i++) {
        const uint32_t at = positions[i] - back;
        const uint32_t agrees = espfs_needle_allows(needle, at, (uint8_t)bytes[i]);
        positions[i] = (at + 1 - back) | (agrees - 1);
    }
}

void espfs_compare(EspfsGrammarSearch *search, EspfsMemo *memo, EspfsDirection direction,
                   unsigned level, const uint32_t *numbers, uint32_t *positions, size_t count)
{
    if (level == 0) {
        compare_bytes(search->needle, direction, numbers, positions, count);
        return;
    }
    if (!espfs_search_continues(search, count)) {
        memset(positions, 0xff, count * sizeof *positions);
        return;
    }
    const Task task = {search, memo, direction, level};
    if (memo && level >= MEMO_LEVEL)
        compare_unknown(&task, numbers, positions, count);
    else
        compare_rules(&task, numbers, positions, count);
}
