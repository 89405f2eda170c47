#include "core/succinct/unary.h"

#include <assert.h>

/* The code below is compiled once for each EspfsBitTricks, by inlining. */
#define TEMPLATE static inline __attribute__((always_inline))

enum {
    ZERO_SAMPLE_SHIFT = 8, /* searches select zeros, */
    ONE_SAMPLE_SHIFT = 6,  /* and every read selects ones */
    /* No bit is further than this from the nearest sample, of either kind, before it. */
    REACH_WORDS = ((1 << ZERO_SAMPLE_SHIFT) + (1 << ONE_SAMPLE_SHIFT)) / 64 + 1,
    LOOKAHEAD = 8,
};

#define NOT_FOUND UINT64_MAX
#define BYTE_ONES UINT64_C(0x0101010101010101)

static inline unsigned sample_shift(bool kind)
{
    return kind ? ONE_SAMPLE_SHIFT : ZERO_SAMPLE_SHIFT;
}

static uint64_t samples_for(uint64_t count, bool kind)
{
    return (count + (1U << sample_shift(kind)) - 1) >> sample_shift(kind);
}

/* The number of bytes of `sums`, each below 128, that are at most `limit`. */
static inline unsigned bytes_up_to(uint64_t sums, uint64_t limit)
{
    const uint64_t flags = (((limit | 0x80) * BYTE_ONES - sums) >> 7) & BYTE_ONES;
    return (unsigned)(flags * BYTE_ONES >> 56);
}

/* The position of the one with `rank` ones before it: first its byte, by running sums in the bytes
 * of a word, and then its bit, by spreading that byte over a word and doing the same. */
static inline unsigned select_broadword(uint64_t word, uint64_t rank)
{
    uint64_t sums = word - (word >> 1 & 0x55 * BYTE_ONES);
    sums = (sums & 0x33 * BYTE_ONES) + (sums >> 2 & 0x33 * BYTE_ONES);
    sums = ((sums + (sums >> 4)) & 0x0f * BYTE_ONES) * BYTE_ONES;
    const unsigned shift = bytes_up_to(sums, rank) * 8;

    const uint64_t spread = (word >> shift & 0xff) * BYTE_ONES & UINT64_C(0x8040201008040201);
    const uint64_t flags = (spread + 0x7f * BYTE_ONES) >> 7 & BYTE_ONES;
    return shift + bytes_up_to(flags * BYTE_ONES, rank - (sums << 8 >> shift & 0xff));
}

TEMPLATE unsigned select_in_word(uint64_t word, uint64_t rank, EspfsBitTricks tricks)
{
#ifdef __x86_64__
    if (tricks == ESPFS_BITS_PDEP) {
        uint64_t bit;
        __asm__("pdep %2, %1, %0" : "=r"(bit) : "r"(UINT64_C(1) << rank), "r"(word));
        return (unsigned)__builtin_ctzll(bit);
    }
#endif
    (void)tricks;
    return select_broadword(word, rank);
}

/* The position of the bit of `kind` that has `rank` of them between `from` and itself. */
TEMPLATE uint64_t scan(EspfsProbe *probe, const EspfsUnary *unary, bool kind, uint64_t from,
                       uint64_t rank, EspfsBitTricks tricks)
{
    const uint64_t end = MIN(unary->bits.count, from + (uint64_t)REACH_WORDS * 64);
    uint64_t wanted = UINT64_MAX << from % 64;

    for (uint64_t at = from / 64 * 64; at < end; at += 64, wanted = UINT64_MAX) {
        const uint64_t stored = espfs_load64(espfs_probe_touch(probe, unary->bits.offset + at / 8));
        const uint64_t word = (kind ? stored : ~stored) & wanted;
        const unsigned found = (unsigned)__builtin_popcountll(word);
        if (rank < found)
            return at + select_in_word(word, rank, tricks);
        rank -= found;
    }
    return NOT_FOUND;
}

/* Crosses a long stretch of the other kind of bit, by way of that kind's samples. `sample` is the
 * position of the last sample of the wanted kind. Returns a position near the bit with *rank, and
 * makes *rank count from there. */
static uint64_t approach(EspfsProbe *probe, const EspfsUnary *unary, bool kind, uint64_t *rank,
                         uint64_t sample)
{
    const EspfsColumn *own = &unary->samples[kind];
    const EspfsColumn *others = &unary->samples[!kind];
    const unsigned own_shift = sample_shift(kind);
    const unsigned shift = sample_shift(!kind);
    const uint64_t next = (*rank >> own_shift) + 1;

    uint64_t low = (sample - (*rank >> own_shift << own_shift)) >> shift;
    uint64_t high = others->count;
    if (next < own->count)
        high = MIN(high, ((espfs_column_get(probe, own, next) - (next << own_shift)) >> shift) + 1);
    while (low + 1 < high) {
        const uint64_t middle = low + (high - low) / 2;
        if (espfs_column_get(probe, others, middle) - (middle << shift) <= *rank)
            low = middle;
        else
            high = middle;
    }
    const uint64_t from = espfs_column_get(probe, others, low);
    *rank -= from - (low << shift);
    return from;
}

TEMPLATE uint64_t sample_before(EspfsProbe *probe, const EspfsUnary *unary, bool kind,
                                uint64_t rank)
{
    return espfs_column_get(probe, &unary->samples[kind], rank >> sample_shift(kind));
}

/* The number of bits of the other kind before the bit of `kind` that has `rank` of its own. */
TEMPLATE uint32_t others_before(EspfsProbe *probe, const EspfsUnary *unary, bool kind,
                                uint64_t rank, uint64_t sample, EspfsBitTricks tricks)
{
    uint64_t position = scan(probe, unary, kind, sample, rank % (1U << sample_shift(kind)), tricks);
    if (G_UNLIKELY(position == NOT_FOUND)) {
        uint64_t rest = rank;
        const uint64_t from = approach(probe, unary, kind, &rest, sample);
        position = scan(probe, unary, kind, from, rest, tricks);
    }
    if (G_UNLIKELY(position - rank > (kind ? unary->universe - 1 : unary->count))) {
        espfs_probe_fault(probe, unary->bits.offset, "impossible bit vector");
        return 0;
    }
    return (uint32_t)(position - rank);
}

/* The quick way to the one with `rank` others between `from` and itself, if it is in the next 32
 * bytes. Which word holds it is as good as random, so this does not branch on that. */
TEMPLATE uint64_t scan_near(const uint8_t *bytes, uint64_t from, uint64_t rank,
                            EspfsBitTricks tricks)
{
    static_assert(ESPFS_BLOCK_OVERLAP >= 32, "one touch covers four words");
    uint64_t before[5] = {0};
    rank += (unsigned)__builtin_popcount(bytes[0] & ((1U << from % 8) - 1));
    before[1] = (unsigned)__builtin_popcountll(espfs_load64(bytes));
    before[2] = before[1] + (unsigned)__builtin_popcountll(espfs_load64(bytes + 8));
    before[3] = before[2] + (unsigned)__builtin_popcountll(espfs_load64(bytes + 16));
    before[4] = before[3] + (unsigned)__builtin_popcountll(espfs_load64(bytes + 24));
    if (G_UNLIKELY(rank >= before[4]))
        return NOT_FOUND;
    const size_t word = (size_t)(rank >= before[1]) + (rank >= before[2]) + (rank >= before[3]);
    return from / 8 * 8 + word * 64 +
           select_in_word(espfs_load64(bytes + word * 8), rank - before[word], tricks);
}

/* The inner loop takes the usual case, and makes no call, so all that it needs stays in registers.
 * It also fetches what later rounds will need, so that their loads overlap its sums. */
TEMPLATE void get(EspfsProbe *probe, const EspfsUnary *unary, uint32_t *indexes, size_t count,
                  const EspfsColumn *companion, EspfsBitTricks tricks)
{
    const uint8_t *bits = probe->bytes + unary->bits.offset;
    const uint8_t *also = probe->bytes + (companion ? companion->offset : 0);
    const uint64_t also_width = companion ? companion->width : 0;
    const atomic_uchar *sound = probe->sound;
    const EspfsColumn column = unary->bits;
    const uint32_t universe = unary->universe;
    uint32_t samples[ESPFS_UNARY_BATCH + LOOKAHEAD];

    espfs_column_gather(probe, &unary->samples[true], indexes, ONE_SAMPLE_SHIFT, count, samples);
    memset(samples + count, 0, LOOKAHEAD * sizeof *samples);
    for (size_t i = 1; i < MIN(count, LOOKAHEAD); i++)
        __builtin_prefetch(bits + samples[i] / 8);

    for (size_t i = 0; i < count; i++) {
        for (; i < count && samples[i] < column.count; i++) {
            const uint64_t index = indexes[i];
            const uint64_t from = samples[i];
            __builtin_prefetch(bits + samples[i + LOOKAHEAD] / 8);
            __builtin_prefetch(bits + samples[i + LOOKAHEAD] / 8 + 31);
            __builtin_prefetch(also + index * also_width / 8);
            if (!espfs_is_sound(sound, column.offset + from / 8))
                break;
            const uint64_t value =
                scan_near(bits + from / 8, from, index % (1 << ONE_SAMPLE_SHIFT), tricks) - index;
            if (G_UNLIKELY(value >= universe))
                break;
            indexes[i] = (uint32_t)value;
        }
        if (i < count)
            indexes[i] = others_before(probe, unary, true, indexes[i], samples[i], tricks);
    }
}

TEMPLATE EspfsRange find(EspfsProbe *probe, const EspfsUnary *unary, EspfsRange values,
                         EspfsBitTricks tricks)
{
    const uint32_t last = values.end - 1;
    EspfsRange range = {0, 0};
    if (values.first > 0)
        range.first = others_before(probe, unary, false, values.first - 1,
                                    sample_before(probe, unary, false, values.first - 1), tricks);

    /* The zero that ends the last value is nearly always close by. */
    const uint64_t zero = scan(probe, unary, false, (uint64_t)range.first + values.first,
                               last - values.first, tricks);
    if (zero != NOT_FOUND)
        range.end = (uint32_t)MIN(zero - last, unary->count);
    else
        range.end = others_before(probe, unary, false, last,
                                  sample_before(probe, unary, false, last), tricks);
    range.end = MAX(range.end, range.first);
    return range;
}

#ifdef __x86_64__
__attribute__((target("popcnt"))) static void get_popcnt(EspfsProbe *probe, const EspfsUnary *unary,
                                                         uint32_t *indexes, size_t count,
                                                         const EspfsColumn *companion)
{
    get(probe, unary, indexes, count, companion, ESPFS_BITS_POPCNT);
}

__attribute__((target("popcnt,bmi,bmi2"))) static void get_pdep(EspfsProbe *probe,
                                                                const EspfsUnary *unary,
                                                                uint32_t *indexes, size_t count,
                                                                const EspfsColumn *companion)
{
    get(probe, unary, indexes, count, companion, ESPFS_BITS_PDEP);
}

__attribute__((target("popcnt"))) static EspfsRange
find_popcnt(EspfsProbe *probe, const EspfsUnary *unary, EspfsRange values)
{
    return find(probe, unary, values, ESPFS_BITS_POPCNT);
}

__attribute__((target("popcnt,bmi,bmi2"))) static EspfsRange
find_pdep(EspfsProbe *probe, const EspfsUnary *unary, EspfsRange values)
{
    return find(probe, unary, values, ESPFS_BITS_PDEP);
}
#endif

void espfs_unary_get(EspfsProbe *probe, const EspfsUnary *unary, uint32_t *indexes, size_t count,
                     const EspfsColumn *companion)
{
#ifdef __x86_64__
    if (unary->tricks == ESPFS_BITS_PDEP)
        get_pdep(probe, unary, indexes, count, companion);
    else if (unary->tricks == ESPFS_BITS_POPCNT)
        get_popcnt(probe, unary, indexes, count, companion);
    else
#endif
        get(probe, unary, indexes, count, companion, ESPFS_BITS_PORTABLE);
}

EspfsRange espfs_unary_find(EspfsProbe *probe, const EspfsUnary *unary, EspfsRange values)
{
#ifdef __x86_64__
    if (unary->tricks == ESPFS_BITS_PDEP)
        return find_pdep(probe, unary, values);
    if (unary->tricks == ESPFS_BITS_POPCNT)
        return find_popcnt(probe, unary, values);
#endif
    return find(probe, unary, values, ESPFS_BITS_PORTABLE);
}

typedef uint32_t Lanes __attribute__((vector_size(16)));

/* For four bits: how many zeros precede each one. The last lane always has the number of zeros. */
static const Lanes zeros_before[16] = {
    {0, 0, 0, 4}, {0, 0, 0, 3}, {1, 0, 0, 3}, {0, 0, 0, 2}, {2, 0, 0, 3}, {0, 1, 0, 2},
    {1, 1, 0, 2}, {0, 0, 0, 1}, {3, 0, 0, 3}, {0, 2, 0, 2}, {1, 2, 0, 2}, {0, 0, 1, 1},
    {2, 2, 0, 2}, {0, 1, 1, 1}, {1, 1, 1, 1}, {0, 0, 0, 0},
};

/* Writes four values, and returns the end of those that count. */
static inline uint32_t *decode_nibble(unsigned nibble, Lanes *zeros, uint32_t *values)
{
    const Lanes decoded = *zeros + zeros_before[nibble];
    memcpy(values, &decoded, sizeof decoded);
    *zeros = (Lanes){decoded[3], decoded[3], decoded[3], decoded[3]};
    return values + 4 - zeros_before[nibble][3];
}

void espfs_unary_decode(EspfsProbe *probe, const EspfsUnary *unary, EspfsRange indexes,
                        uint32_t *values)
{
    uint32_t ends[2] = {indexes.first, indexes.end - 1};
    espfs_unary_get(probe, unary, ends, 2, NULL);
    const uint32_t first_bit = ends[0] + indexes.first;
    const uint32_t last_byte = (MAX(ends[0], ends[1]) + indexes.end - 1) / 8;
    const uint32_t *const end = values + (indexes.end - indexes.first);
    const uint8_t *bytes = probe->bytes + unary->bits.offset;
    uint32_t at = first_bit / 8;
    unsigned wanted = 0xffU << first_bit % 8;
    Lanes zeros = (Lanes){0} + (at * 8 - indexes.first);

    espfs_probe_range(probe, unary->bits.offset + at, last_byte - at + 1);
    for (; at <= last_byte && end - values > 8; at++, wanted = 0xff) {
        const unsigned byte = bytes[at] & wanted;
        values = decode_nibble(byte >> 4, &zeros, decode_nibble(byte & 15, &zeros, values));
    }
    for (; at <= last_byte; at++, wanted = 0xff)
        for (unsigned byte = bytes[at] & wanted; byte && values < end; byte &= byte - 1, values++)
            *values =
                at * 8 + (uint32_t)__builtin_ctz(byte) - (indexes.end - (uint32_t)(end - values));
    if (values < end || end[-1] != ends[1])
        espfs_probe_fault(probe, unary->bits.offset, "impossible bit vector");
}

static EspfsBitTricks best_tricks(void)
{
#ifdef __x86_64__
    /* AMD's processors before Zen 3 take hundreds of cycles for a PDEP. */
    if (__builtin_cpu_supports("bmi2") && !__builtin_cpu_is("amdfam15h") &&
        !__builtin_cpu_is("amdfam17h"))
        return ESPFS_BITS_PDEP;
    if (__builtin_cpu_supports("popcnt"))
        return ESPFS_BITS_POPCNT;
#endif
    return ESPFS_BITS_PORTABLE;
}

bool espfs_unary_open(EspfsUnary *unary, const EspfsColumn *columns, uint64_t count,
                      uint64_t universe)
{
    *unary = (EspfsUnary){
        .bits = columns[0],
        .samples = {columns[1], columns[2]},
        .count = (uint32_t)count,
        .universe = (uint32_t)universe,
        .tricks = best_tricks(),
    };
    return universe > 0 && count + universe <= UINT32_MAX && columns[0].width == 1 &&
           columns[0].count == count + universe &&
           columns[1].count == samples_for(universe, false) && columns[1].width <= 32 &&
           columns[2].count == samples_for(count, true) && columns[2].width <= 32;
}

EspfsVector *espfs_unary_begin(uint32_t count, uint32_t universe)
{
    return espfs_vector_new((uint64_t)count + universe, 1);
}

static EspfsVector *take_samples(const EspfsVector *bits, bool kind)
{
    g_autofree uint32_t *samples = g_new(uint32_t, samples_for(bits->count, kind));
    uint64_t taken = 0;
    uint64_t seen = 0;

    /* Samples are at least 64 bits apart, so a word has one at most. */
    for (uint64_t at = 0; at < bits->count; at += 64) {
        const uint64_t stored = espfs_load64(bits->bytes + at / 8);
        const uint64_t valid = UINT64_MAX >> (64 - MIN(bits->count - at, 64));
        const uint64_t word = (kind ? stored : ~stored) & valid;
        const uint64_t rank = (taken << sample_shift(kind)) - seen;
        const unsigned found = (unsigned)__builtin_popcountll(word);
        if (rank < found)
            samples[taken++] = (uint32_t)at + select_broadword(word, rank);
        seen += found;
    }
    return espfs_vector_pack32(samples, taken);
}

void espfs_unary_finish(EspfsVector *bits, GPtrArray *list)
{
    g_ptr_array_add(list, bits);
    g_ptr_array_add(list, take_samples(bits, false));
    g_ptr_array_add(list, take_samples(bits, true));
}
