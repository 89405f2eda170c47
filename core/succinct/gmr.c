#include "core/succinct/gmr.h"

#include "core/base/pages.h"

enum {
    /* Cycles are walked this many at a time, so that their cache misses overlap. */
    WALKERS = 64,
    /* True walks take 32 steps on average, or fewer. All that are under way may take this many
     * each, and the slack, before the permutation is taken for false. */
    STEPS_PER_WALK = 1024,
    STEPS_SLACK = 4096,
    /* Reading all slots in order costs about as much as this share of them in steps of walks. */
    SWEEP_SHARE = 3,
    LOOKAHEAD = 16,
    DECODE_BATCH = 256,
};

static uint32_t chunks_of(const EspfsGmrShape *shape)
{
    return ((shape->count - 1) >> shape->chunk_bits) + 1;
}

static uint32_t groups_of(const EspfsGmrShape *shape)
{
    return ((shape->count - 1) >> shape->shortcut_bits) + 1;
}

static inline uint32_t chunk_start(const EspfsGmrShape *shape, uint32_t position)
{
    return position >> shape->chunk_bits << shape->chunk_bits;
}

/* The position in a group that has the shortcut. In the last group it may not exist. */
static inline uint32_t marked_in(const EspfsGmrShape *shape, uint32_t group)
{
    const uint32_t mixed = group * UINT32_C(0x9e3779b1);
    const uint32_t hash = (mixed ^ mixed >> 15) * UINT32_C(0x85ebca6b);
    return group << shape->shortcut_bits | hash >> (32 - shape->shortcut_bits);
}

static inline bool is_marked(const EspfsGmrShape *shape, uint32_t position)
{
    return position == marked_in(shape, position >> shape->shortcut_bits);
}

EspfsGmrShape espfs_gmr_shape(uint32_t count, uint32_t alphabet, unsigned shortcut_bits)
{
    EspfsGmrShape shape = {count, alphabet, MAX(espfs_width_for(count - 1), shortcut_bits),
                           shortcut_bits};
    /* Halving the chunks saves a bit for each position, and costs one for each symbol in each new
     * chunk. */
    while (shape.chunk_bits > shortcut_bits) {
        EspfsGmrShape finer = shape;
        finer.chunk_bits--;
        if (chunks_of(&finer) > ESPFS_GMR_MAX_CHUNKS ||
            (uint64_t)(chunks_of(&finer) - chunks_of(&shape)) * alphabet >= count)
            break;
        shape = finer;
    }
    return shape;
}

/* A counting sort of one chunk, which turns its symbols into slots. `starts` is scratch. */
static void sort_chunk(const EspfsGmrShape *shape, uint32_t chunk, uint32_t *symbols,
                       uint32_t *starts, EspfsVector *sorted)
{
    const uint32_t first = chunk << shape->chunk_bits;
    const uint32_t count = MIN(shape->count - first, UINT32_C(1) << shape->chunk_bits);

    symbols += first;
    memset(starts, 0, shape->alphabet * sizeof *starts);
    for (uint32_t i = 0; i < count; i++) {
        __builtin_prefetch(&starts[symbols[MIN(i + LOOKAHEAD, count - 1)]], 1);
        starts[symbols[i]]++;
    }

    /* This marks the zero that ends each symbol's ones, so that no branch depends on the counts.
     * The caller inverts the bits. */
    for (uint32_t symbol = 0, total = 0; symbol < shape->alphabet; symbol++) {
        const uint32_t here = starts[symbol];
        starts[symbol] = total;
        total += here;
        espfs_unary_put(sorted, first + total, chunk * shape->alphabet + symbol);
    }

    for (uint32_t i = 0; i < count; i++) {
        __builtin_prefetch(&starts[symbols[MIN(i + LOOKAHEAD, count - 1)]], 1);
        symbols[i] = starts[symbols[i]]++;
    }
}

static void invert_bits(EspfsVector *bits)
{
    for (uint64_t at = 0; at < bits->count; at += 64) {
        const uint64_t valid = UINT64_MAX >> (64 - MIN(bits->count - at, 64));
        espfs_store64(bits->bytes + at / 8, espfs_load64(bits->bytes + at / 8) ^ valid);
    }
}

/* Walks from each marked position to the next one on its cycle, and points that one back. */
static void add_shortcuts(const EspfsGmrShape *shape, uint32_t *slots)
{
    uint32_t *shortcuts = slots + shape->count;
    const uint32_t groups = groups_of(shape);
    uint32_t origin[WALKERS];
    uint32_t at[WALKERS];
    size_t walking = 0;

    shortcuts[groups - 1] = 0;
    for (uint32_t group = 0; group < groups || walking > 0;) {
        for (; walking < WALKERS && group < groups; group++) {
            origin[walking] = at[walking] = marked_in(shape, group);
            walking += at[walking] < shape->count;
        }
        size_t kept = 0;
        for (size_t i = 0; i < walking; i++) {
            const uint32_t base = chunk_start(shape, at[i]);
            const uint32_t next = base + slots[at[i]];
            const bool arrived = is_marked(shape, next);
            uint32_t unused;
            __builtin_prefetch(&slots[next]);
            *(arrived ? &shortcuts[next >> shape->shortcut_bits] : &unused) = origin[i] - base;
            origin[kept] = origin[i];
            at[kept] = next;
            kept += !arrived;
        }
        walking = kept;
    }
}

void espfs_gmr_write(const EspfsGmrShape *shape, uint32_t *symbols, GPtrArray *list)
{
    EspfsVector *sorted = espfs_unary_begin(shape->count, chunks_of(shape) * shape->alphabet);
    uint32_t *starts = espfs_pages_new(shape->alphabet, sizeof *starts);
    for (uint32_t chunk = 0; chunk < chunks_of(shape); chunk++)
        sort_chunk(shape, chunk, symbols, starts, sorted);
    espfs_pages_free(starts);
    invert_bits(sorted);
    espfs_unary_finish(sorted, list);

    add_shortcuts(shape, symbols);
    g_ptr_array_add(list, espfs_vector_pack32(symbols, espfs_gmr_room(shape)));
}

size_t espfs_gmr_room(const EspfsGmrShape *shape)
{
    return (size_t)shape->count + groups_of(shape);
}

bool espfs_gmr_open(EspfsGmr *gmr, const EspfsColumn *columns, const EspfsGmrShape *shape)
{
    gmr->shape = *shape;
    gmr->slots = columns[ESPFS_UNARY_COLUMNS];
    return shape->count > 0 && shape->shortcut_bits >= 1 &&
           shape->shortcut_bits <= ESPFS_GMR_MAX_SHORTCUT_BITS &&
           shape->chunk_bits >= shape->shortcut_bits && shape->chunk_bits < 32 &&
           chunks_of(shape) <= ESPFS_GMR_MAX_CHUNKS && gmr->slots.width <= shape->chunk_bits &&
           gmr->slots.count == espfs_gmr_room(shape) &&
           espfs_unary_open(&gmr->sorted, columns, shape->count,
                            (uint64_t)chunks_of(shape) * shape->alphabet);
}

void espfs_gmr_access(EspfsProbe *probe, const EspfsGmr *gmr, uint32_t *positions, size_t count)
{
    const EspfsGmrShape shape = gmr->shape;
    uint32_t slots[ESPFS_UNARY_BATCH];
    uint32_t greatest = 0;

    espfs_column_gather(probe, &gmr->slots, positions, 0, count, slots);
    for (size_t i = 0; i < count; i++)
        slots[i] += chunk_start(&shape, positions[i]);
    espfs_unary_get(probe, &gmr->sorted, slots, count, NULL);
    for (size_t i = 0; i < count; i++) {
        positions[i] = slots[i] - (positions[i] >> shape.chunk_bits) * shape.alphabet;
        greatest = MAX(greatest, positions[i]);
    }
    if (G_UNLIKELY(greatest >= shape.alphabet)) {
        espfs_probe_fault(probe, gmr->slots.offset, "symbol out of range");
        memset(positions, 0, count * sizeof *positions);
    }
}

static uint32_t chunk_end(const EspfsGmrShape *shape, uint32_t position)
{
    return MIN(shape->count, chunk_start(shape, position) + (UINT32_C(1) << shape->chunk_bits));
}

void espfs_gmr_decode_sorted(EspfsProbe *probe, const EspfsGmr *gmr, EspfsRange slots,
                             const uint32_t *restrict names, uint32_t *restrict sorted)
{
    const EspfsGmrShape *shape = &gmr->shape;
    espfs_unary_decode(probe, &gmr->sorted, slots, sorted + slots.first);
    for (uint32_t first = slots.first, end; first < slots.end && !probe->fault; first = end) {
        const uint32_t base = (first >> shape->chunk_bits) * shape->alphabet;
        end = MIN(slots.end, chunk_end(shape, first));
        if (sorted[first] < base || sorted[end - 1] - base >= shape->alphabet) {
            espfs_probe_fault(probe, gmr->slots.offset, "symbol out of range");
            return;
        }
        for (uint32_t i = first; i < end; i++)
            sorted[i] = names ? names[sorted[i] - base] : sorted[i] - base;
    }
}

void espfs_gmr_decode(EspfsProbe *probe, const EspfsGmr *gmr, EspfsRange positions,
                      const uint32_t *restrict sorted, uint32_t *restrict symbols)
{
    const EspfsColumn column = gmr->slots;
    const uint8_t *bytes = probe->bytes + column.offset;
    uint64_t bit = (uint64_t)positions.first * column.width;

    espfs_probe_range(probe, column.offset + bit / 8,
                      ((uint64_t)positions.end * column.width + 7) / 8 - bit / 8);
    for (uint32_t first = positions.first, count; first < positions.end; first += count) {
        const uint32_t start = chunk_start(&gmr->shape, first);
        const uint32_t end = chunk_end(&gmr->shape, first);
        const uint32_t *chunk = sorted + start;
        uint32_t greatest = 0;
        count = MIN(MIN(positions.end, end) - first, DECODE_BATCH);
        for (uint32_t i = 0; i < count; i++, bit += column.width) {
            symbols[i] = (uint32_t)(espfs_load64(bytes + bit / 8) >> bit % 8 & column.mask);
            __builtin_prefetch(chunk + symbols[i]);
            greatest = MAX(greatest, symbols[i]);
        }
        if (greatest >= end - start) {
            espfs_probe_fault(probe, column.offset, "symbol out of range");
            return;
        }
        for (uint32_t i = 0; i < count; i++)
            symbols[i] = chunk[symbols[i]];
        symbols += count;
    }
}

size_t espfs_gmr_slots(EspfsProbe *probe, const EspfsGmr *gmr, EspfsRange symbols,
                       EspfsRange ranges[ESPFS_GMR_MAX_CHUNKS])
{
    size_t count = 0;
    for (uint32_t chunk = 0; chunk < chunks_of(&gmr->shape); chunk++) {
        const uint32_t base = chunk * gmr->shape.alphabet;
        ranges[count] = espfs_unary_find(probe, &gmr->sorted,
                                         (EspfsRange){base + symbols.first, base + symbols.end});
        count += ranges[count].first < ranges[count].end;
    }
    return count;
}

typedef struct {
    uint32_t task;   /* the index of the slot to invert */
    uint32_t at;     /* the position reached */
    uint32_t entry;  /* where its successor is stored: `at`, or its shortcut */
    uint32_t jumped; /* a walk takes one shortcut */
} Walker;

static inline Walker walker_at(const EspfsGmrShape *shape, uint32_t task, uint32_t at,
                               uint32_t jumped)
{
    const uint32_t jump = is_marked(shape, at) & !jumped;
    const uint32_t shortcut = shape->count + (at >> shape->shortcut_bits);
    return (Walker){task, at, at + ((shortcut - at) & -jump), jumped | jump};
}

/* Which step ends a walk is random, so no branch depends on it: every step writes its position as
 * the answer, and only walkers that have not arrived are kept. */
static void positions_by_walking(EspfsProbe *probe, const EspfsGmr *gmr, uint32_t *slots,
                                 size_t count)
{
    const EspfsGmrShape shape = gmr->shape;
    const EspfsColumn column = gmr->slots;
    Walker walkers[WALKERS];
    uint32_t goals[WALKERS];
    size_t walking = 0;
    uint64_t steps = 0;

    for (uint32_t task = 0; (task < count || walking > 0) && !probe->fault;) {
        for (; walking < WALKERS && task < count; task++, walking++) {
            goals[walking] = slots[task];
            walkers[walking] = walker_at(&shape, task, slots[task], false);
            espfs_column_prefetch(probe, &column, walkers[walking].entry);
        }
        size_t kept = 0;
        for (size_t i = 0; i < walking; i++) {
            const Walker walker = walkers[i];
            const uint32_t goal = goals[i];
            const uint32_t next = chunk_start(&shape, goal) +
                                  (uint32_t)espfs_column_get(probe, &column, walker.entry);
            slots[walker.task] = MIN(walker.at, shape.count - 1);
            walkers[kept] = walker_at(&shape, walker.task, next, walker.jumped);
            goals[kept] = goal;
            espfs_column_prefetch(probe, &column, walkers[kept].entry);
            kept += (next != goal) | (walker.entry != walker.at);
        }
        steps += walking;
        if (steps > (uint64_t)task * STEPS_PER_WALK + STEPS_SLACK)
            espfs_probe_fault(probe, column.offset, "impossible permutation");
        walking = kept;
    }
}

/* Part of a bitmap with rank. */
typedef struct {
    uint32_t bits;
    uint32_t before; /* bits set in earlier words */
} Word;

static inline uint32_t rank_of(const Word *bitmap, uint32_t bit)
{
    const Word word = bitmap[bit / 32];
    return word.before + (uint32_t)__builtin_popcount(word.bits & ((UINT32_C(1) << bit % 32) - 1));
}

/* Marks the wanted slots in a bitmap, and reads the whole permutation once. */
static void positions_by_sweeping(EspfsProbe *probe, const EspfsGmr *gmr, uint32_t *slots,
                                  size_t count)
{
    const EspfsGmrShape shape = gmr->shape;
    const EspfsColumn column = gmr->slots;
    const size_t words = shape.count / 32 + 1;
    g_autofree Word *wanted = g_new0(Word, words);
    g_autofree uint32_t *positions = g_new0(uint32_t, count);

    for (size_t i = 0; i < count; i++)
        wanted[slots[i] / 32].bits |= UINT32_C(1) << slots[i] % 32;
    for (size_t i = 1; i < words; i++)
        wanted[i].before = wanted[i - 1].before + (uint32_t)__builtin_popcount(wanted[i - 1].bits);

    for (uint32_t position = 0; position < shape.count; position++) {
        const uint32_t slot =
            chunk_start(&shape, position) + (uint32_t)espfs_column_get(probe, &column, position);
        if (slot < shape.count && wanted[slot / 32].bits >> slot % 32 & 1)
            positions[rank_of(wanted, slot)] = position;
    }
    for (size_t i = 0; i < count; i++)
        slots[i] = positions[rank_of(wanted, slots[i])];
}

void espfs_gmr_positions(EspfsProbe *probe, const EspfsGmr *gmr, uint32_t *slots, size_t count)
{
    const uint64_t steps = (uint64_t)count * 2 << gmr->shape.shortcut_bits;
    if (steps > gmr->shape.count / SWEEP_SHARE)
        positions_by_sweeping(probe, gmr, slots, count);
    else
        positions_by_walking(probe, gmr, slots, count);
}
