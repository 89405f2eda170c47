#include "core/grammar/blocks.h"

#include <glib.h>
#include <stdbool.h>

#ifdef __x86_64__
#include <immintrin.h>
#endif

enum {
    SHORT_HILL = 5,   /* symbols between two valleys that are cut without a look at them */
    LONG_STRETCH = 8, /* symbols without a run that are worth an alphabet reduction */
};

static uint32_t rank_of_byte(uint8_t byte)
{
    if (byte == '\n' || byte == '\0')
        return 0;
    if (byte == ' ' || byte == '\t')
        return 1;
    if (byte == '_')
        return 2;
    if (byte < 0x80 && !g_ascii_isalnum(byte))
        return 3;
    return g_ascii_isupper(byte) ? 4 : 5;
}

uint32_t espfs_print_of_byte(uint8_t byte)
{
    return espfs_print_of_block(rank_of_byte(byte) << 29, byte, 0);
}

static bool is_valley(const uint32_t *prints, size_t i)
{
    return prints[i] < prints[i - 1] && prints[i] <= prints[i + 1];
}

size_t espfs_first_valley(const uint32_t *prints, size_t count)
{
    for (size_t i = 2; i + 1 < count; i++)
        if (is_valley(prints, i))
            return i;
    return 0;
}

size_t espfs_last_valley(const uint32_t *prints, size_t count)
{
    for (size_t i = count; i >= 4; i--)
        if (is_valley(prints, i - 2))
            return i - 2;
    return 0;
}

/* These tell, a bit each, which of the up to 64 positions at `prints` are valleys. */

static uint64_t valleys_plain(const uint32_t *prints, size_t count)
{
    uint64_t bits = 0;
    for (size_t i = 0; i < count; i++)
        bits |= (uint64_t)is_valley(prints - 1, i + 1) << i;
    return bits;
}

#ifdef __x86_64__
__attribute__((target("avx2"))) static uint64_t valleys_avx2(const uint32_t *prints)
{
    uint64_t bits = 0;
    for (size_t i = 0; i < 64; i += 8) {
        const __m256i before = _mm256_loadu_si256((const void *)(prints + i - 1));
        const __m256i here = _mm256_loadu_si256((const void *)(prints + i));
        const __m256i after = _mm256_loadu_si256((const void *)(prints + i + 1));
        const __m256i no_fall = _mm256_cmpeq_epi32(_mm256_min_epu32(before, here), before);
        const __m256i no_fall_after = _mm256_cmpeq_epi32(_mm256_min_epu32(here, after), here);
        const __m256i valley = _mm256_andnot_si256(no_fall, no_fall_after);
        bits |= (uint64_t)(unsigned)_mm256_movemask_ps(_mm256_castsi256_ps(valley)) << i;
    }
    return bits;
}
#endif

static uint64_t valleys(const uint32_t *prints, size_t count)
{
#ifdef __x86_64__
    if (count == 64 && __builtin_cpu_supports("avx2"))
        return valleys_avx2(prints);
#endif
    return valleys_plain(prints, count);
}

/* The paper's left-aligned parse: twos, and a three at the end if one symbol is left over. */
static uint8_t *cut_left_aligned(size_t count, uint8_t *sizes)
{
    for (; count > 3; count -= 2)
        *sizes++ = 2;
    *sizes++ = (uint8_t)count;
    return sizes;
}

/* Alphabet reduction: a label below 64 for prints[i], which differs from its neighbours'. */
static unsigned reduce(const uint32_t *prints, size_t i)
{
    const unsigned bit = (unsigned)__builtin_ctz(prints[i] ^ prints[i - 1]);
    return 2 * bit + (prints[i] >> bit & 1);
}

/* A stretch in which no two neighbours are equal. A long one is cut at its landmarks, the maxima
 * of the labels, so that an edit shifts the cuts only as far as the next of them. */
static uint8_t *cut_stretch(const uint32_t *prints, size_t count, uint8_t *sizes)
{
    size_t start = 0;
    for (size_t i = 2; count >= LONG_STRETCH && i + 1 < count; i++) {
        const unsigned label = reduce(prints, i);
        if (label > reduce(prints, i - 1) && label > reduce(prints, i + 1)) {
            sizes = cut_left_aligned(i - start, sizes);
            start = i;
        }
    }
    return cut_left_aligned(count - start, sizes);
}

/* From one valley to the next: runs and the stretches between them, each on its own. A stretch of
 * one symbol goes with the run before it, or with the one after it if it comes first. */
static uint8_t *cut_hill(const uint32_t *prints, size_t count, uint8_t *sizes)
{
    for (size_t start = 0, end; start < count; start = end) {
        end = start;
        while (end < count && (end + 1 == count || prints[end] != prints[end + 1]))
            end++;
        if (end - start >= 2) {
            sizes = cut_stretch(prints + start, end - start, sizes);
            continue;
        }
        for (const uint32_t print = prints[end]; end < count && prints[end] == print;)
            end++;
        if (end + 1 == count || (end + 2 < count && prints[end] != prints[end + 1] &&
                                 prints[end + 1] == prints[end + 2]))
            end++;
        sizes = cut_left_aligned(end - start, sizes);
    }
    return sizes;
}

static inline uint8_t *cut_between_valleys(const uint32_t *prints, size_t count, uint8_t *sizes)
{
    if (G_UNLIKELY(count > SHORT_HILL))
        return cut_hill(prints, count, sizes);
    /* Left-aligned, without a branch: 2, 3, 2 + 2 or 2 + 3. */
    const bool two_blocks = count > 3;
    sizes[0] = two_blocks ? 2 : (uint8_t)count;
    sizes[1] = (uint8_t)(count - 2);
    return sizes + 1 + two_blocks;
}

size_t espfs_cut_blocks(const uint32_t *prints, size_t count, uint8_t *sizes)
{
    uint8_t *out = sizes;
    size_t start = 0;
    for (size_t base = 2; base + 1 < count; base += 64) {
        uint64_t bits = valleys(prints + base, MIN(64, count - 1 - base));
        for (; bits; bits &= bits - 1) {
            const size_t valley = base + (size_t)__builtin_ctzll(bits);
            out = cut_between_valleys(prints + start, valley - start, out);
            start = valley;
        }
    }
    return (size_t)(cut_between_valleys(prints + start, count - start, out) - sizes);
}
