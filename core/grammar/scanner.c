#include "core/grammar/scanner.h"

#include "core/base/bytes.h"

#ifdef __x86_64__
#include <immintrin.h>
#endif

typedef uint8_t Vector __attribute__((vector_size(16)));

static EspfsByteTest test_at(const EspfsNeedle *needle, size_t position)
{
    if (!needle->sets)
        return (EspfsByteTest){position, 0xff, needle->bytes[position]};
    unsigned ones = 0xff;
    unsigned zeros = 0xff;
    for (unsigned word = 0; word < G_N_ELEMENTS(needle->sets->words); word++) {
        for (uint64_t bits = needle->sets[position].words[word]; bits; bits &= bits - 1) {
            const unsigned byte = 64 * word + (unsigned)__builtin_ctzll(bits);
            ones &= byte;
            zeros &= ~byte;
        }
    }
    return (EspfsByteTest){position, (uint8_t)(ones | zeros), (uint8_t)ones};
}

EspfsScanner espfs_scanner(const EspfsNeedle *needle)
{
    const size_t last = needle->length - 1;
    EspfsScanner scanner = {
        .needle = *needle,
        .tests = {test_at(needle, 0), test_at(needle, last / 2), test_at(needle, last)},
    };
#ifdef __x86_64__
    scanner.wide = __builtin_cpu_supports("avx2");
#endif
    return scanner;
}

static inline bool matches(const EspfsNeedle *needle, const uint8_t *text)
{
    if (!needle->sets)
        return memcmp(text, needle->bytes, needle->length) == 0;
    size_t i = 0;
    while (i < needle->length && espfs_byte_set_has(&needle->sets[i], text[i]))
        i++;
    return i == needle->length;
}

/* Is 0 in the lanes that pass. */
static inline Vector failures(EspfsByteTest test, const uint8_t *text)
{
    Vector bytes;
    memcpy(&bytes, text + test.position, sizeof bytes);
    return (bytes & test.mask) ^ test.value;
}

static size_t find_portable(const EspfsScanner *scanner, const uint8_t *text, size_t from,
                            size_t end)
{
    const EspfsScanner own = *scanner;
    for (; from + sizeof(Vector) <= end; from += sizeof(Vector)) {
        const uint8_t *here = text + from;
        const Vector passes =
            (Vector)((failures(own.tests[0], here) | failures(own.tests[1], here) |
                      failures(own.tests[2], here)) == 0);
        uint64_t halves[2];
        memcpy(halves, &passes, sizeof halves);
        if (G_LIKELY((halves[0] | halves[1]) == 0))
            continue;
        for (size_t half = 0; half < 2; half++) {
            uint64_t lanes = GUINT64_FROM_LE(halves[half]) & UINT64_C(0x0101010101010101);
            for (; lanes; lanes &= lanes - 1) {
                const size_t at = from + 8 * half + (size_t)__builtin_ctzll(lanes) / 8;
                if (matches(&own.needle, text + at))
                    return at;
            }
        }
    }
    for (; from < end; from++)
        if ((text[from] & own.tests[0].mask) == own.tests[0].value &&
            matches(&own.needle, text + from))
            return from;
    return end;
}

#ifdef __x86_64__
typedef uint8_t Wide __attribute__((vector_size(32)));

/* A bit for each of the positions from `text` on that passes all tests. */
__attribute__((target("avx2"))) static inline uint64_t wide_passes(const EspfsByteTest tests[3],
                                                                   const uint8_t *text)
{
    Wide bytes[3];
    memcpy(&bytes[0], text + tests[0].position, sizeof(Wide));
    memcpy(&bytes[1], text + tests[1].position, sizeof(Wide));
    memcpy(&bytes[2], text + tests[2].position, sizeof(Wide));
    return (uint32_t)_mm256_movemask_epi8(
        (__m256i)(((bytes[0] & tests[0].mask) == tests[0].value) &
                  ((bytes[1] & tests[1].mask) == tests[1].value) &
                  ((bytes[2] & tests[2].mask) == tests[2].value)));
}

__attribute__((target("avx2"))) static size_t
find_wide(const EspfsScanner *scanner, const uint8_t *text, size_t from, size_t end)
{
    for (; from + 2 * sizeof(Wide) <= end; from += 2 * sizeof(Wide)) {
        uint64_t lanes = wide_passes(scanner->tests, text + from) |
                         wide_passes(scanner->tests, text + from + sizeof(Wide)) << sizeof(Wide);
        for (; lanes; lanes &= lanes - 1) {
            const size_t at = from + (size_t)__builtin_ctzll(lanes);
            if (matches(&scanner->needle, text + at))
                return at;
        }
    }
    return find_portable(scanner, text, from, end);
}
#endif

size_t espfs_scanner_find(const EspfsScanner *scanner, const uint8_t *text, size_t from, size_t end)
{
#ifdef __x86_64__
    if (scanner->wide)
        return find_wide(scanner, text, from, end);
#endif
    return find_portable(scanner, text, from, end);
}
