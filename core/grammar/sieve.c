#include "core/grammar/sieve.h"

#include "core/base/pages.h"

enum {
    GRAM = 6,
    EDGE = GRAM - 1,
    HASH_BITS = 24,
    LENGTH_SHIFT = 56,
    BATCH = 256,
    LOOKAHEAD = 16,
};

#define GRAM_MASK ((UINT64_C(1) << 8 * GRAM) - 1)
#define EDGE_MASK ((UINT64_C(1) << 8 * EDGE) - 1)

static inline uint8_t fold(uint8_t byte)
{
    return (uint8_t)(byte - 'A') < 26 ? byte | 0x20 : byte;
}

static inline bool is_printable(uint8_t byte)
{
    return (uint8_t)(byte - ' ') <= '~' - ' ';
}

/* A gram is the low bytes of a word, with its last byte lowest. */
static inline uint32_t hash_gram(uint64_t gram)
{
    return (uint32_t)((gram & GRAM_MASK) * UINT64_C(0x9e3779b97f4a7c15) >> (64 - HASH_BITS));
}

static inline uint32_t bit_of(uint32_t hash, uint32_t bits)
{
    return (uint32_t)((uint64_t)hash * bits >> HASH_BITS);
}

static inline void set_bit(uint8_t *bits, uint32_t bit)
{
    bits[bit / 8] |= (uint8_t)(1U << bit % 8);
}

/* Returns false unless all bytes that may stand at a position fold to one. */
static bool folded_at(const EspfsNeedle *needle, size_t position, uint8_t *folded)
{
    if (!needle->sets) {
        *folded = fold(needle->bytes[position]);
        return true;
    }
    bool any = false;
    for (unsigned word = 0; word < G_N_ELEMENTS(needle->sets->words); word++) {
        for (uint64_t bits = needle->sets[position].words[word]; bits; bits &= bits - 1) {
            const uint8_t byte = fold((uint8_t)(64 * word + (unsigned)__builtin_ctzll(bits)));
            if (any && byte != *folded)
                return false;
            any = true;
            *folded = byte;
        }
    }
    return any;
}

EspfsGrams espfs_needle_grams(const EspfsNeedle *needle, bool printable)
{
    const size_t gap = needle->length / ESPFS_MOST_GRAMS; /* spreads them over a long needle */
    EspfsGrams grams = {.count = 0};
    uint64_t gram = 0;

    for (size_t i = 0, run = 0, next = 0; i < needle->length && grams.count < ESPFS_MOST_GRAMS;
         i++) {
        uint8_t byte = 0;
        run = folded_at(needle, i, &byte) && (!printable || is_printable(byte)) ? run + 1 : 0;
        gram = gram << 8 | byte;
        if (run >= GRAM && i >= next) {
            grams.hashes[grams.count++] = hash_gram(gram);
            next = i + gap + 1;
        }
    }
    return grams;
}

bool espfs_sieve_passes(EspfsProbe *probe, const EspfsColumn *column, uint64_t first, uint32_t bits,
                        const EspfsGrams *grams)
{
    for (size_t i = 0; i < grams->count; i++)
        if (!espfs_column_get(probe, column, first + bit_of(grams->hashes[i], bits)))
            return false;
    return true;
}

/* Every gram holds one of the places that this steps to. In noise hardly a step leads further. */
void espfs_sieve_add_printable(uint8_t *sieve, uint32_t bits, const uint8_t *data, size_t size)
{
    for (size_t at = 2; at < size; at += GRAM - 2) {
        if (is_printable(data[at - 2]) + is_printable(data[at - 1]) + is_printable(data[at]) < 3)
            continue;
        while (at > 0 && is_printable(data[at - 1]))
            at--;
        uint64_t gram = 0;
        for (size_t run = 1; at < size && is_printable(data[at]); at++, run++) {
            gram = gram << 8 | fold(data[at]);
            if (run >= GRAM)
                set_bit(sieve, bit_of(hash_gram(gram), bits));
        }
    }
}

/* A symbol's first and last bytes, up to EDGE of each. The first byte of `head` is the highest of
 * EDGE, with the number of bytes above LENGTH_SHIFT; the last byte of `tail` is the lowest. */
typedef struct {
    uint64_t head;
    uint64_t tail;
} Edges;

struct EspfsGramSet {
    uint8_t *hashes; /* a bit for each */
    Edges *below;    /* of the last level taken */
};

EspfsGramSet *espfs_gram_set_new(void)
{
    EspfsGramSet *set = g_new(EspfsGramSet, 1);
    set->hashes = espfs_pages_new(ESPFS_MOST_SIEVE_BITS / 8, 1);
    set->below = espfs_pages_new(ESPFS_ALPHABET, sizeof(Edges));
    for (unsigned byte = 0; byte < ESPFS_ALPHABET; byte++) {
        const uint64_t folded = fold((uint8_t)byte);
        set->below[byte] = (Edges){UINT64_C(1) << LENGTH_SHIFT | folded << 8 * (EDGE - 1), folded};
    }
    return set;
}

void espfs_gram_set_free(EspfsGramSet *set)
{
    if (!set)
        return;
    espfs_pages_free(set->below);
    espfs_pages_free(set->hashes);
    g_free(set);
}

/* Writes the hashes of the grams that start in one child and end in the other. */
static inline Edges join(Edges left, Edges right, uint32_t *hashes, size_t *count)
{
    const unsigned left_size = (unsigned)(left.head >> LENGTH_SHIFT);
    const unsigned right_size = (unsigned)(right.head >> LENGTH_SHIFT);
    const uint64_t after = right.head & EDGE_MASK;

    if (G_LIKELY(left_size + right_size == 2 * EDGE)) {
#pragma GCC unroll 5
        for (unsigned taken = 1; taken <= EDGE; taken++)
            hashes[(*count)++] = hash_gram(left.tail << 8 * taken | after >> 8 * (EDGE - taken));
        return (Edges){left.head, right.tail};
    }
    for (unsigned taken = GRAM - left_size; taken <= right_size; taken++)
        hashes[(*count)++] = hash_gram(left.tail << 8 * taken | after >> 8 * (EDGE - taken));
    return (Edges){(uint64_t)MIN(left_size + right_size, EDGE) << LENGTH_SHIFT |
                       (left.head & EDGE_MASK) | after >> 8 * left_size,
                   (left.tail << 8 * right_size | right.tail) & EDGE_MASK};
}

/* Joins the pairs, or the triples. Each step is over a batch, so that its cache misses overlap. */
static void add_kind(const EspfsGramSet *set, const EspfsRule *rules, uint32_t count,
                     uint32_t inner, Edges *edges)
{
    const Edges *lefts = inner ? edges : set->below;
    uint8_t *bits = set->hashes;
    uint32_t found[BATCH];
    uint32_t hashes[BATCH * EDGE];

    for (uint32_t first = 0; first < count; first += BATCH) {
        size_t rule_count = 0;
        size_t hash_count = 0;
        for (uint32_t i = first; i < MIN(count, first + BATCH); i++) {
            found[rule_count] = i;
            rule_count += (rules[i].left ^ inner) < ESPFS_INNER - 1; /* nor ESPFS_NO_RULE */
        }
        for (size_t i = 0; i < rule_count; i++) {
            __builtin_prefetch(&lefts[rules[found[i]].left ^ inner]);
            __builtin_prefetch(&set->below[rules[found[i]].right]);
        }
        for (size_t i = 0; i < rule_count; i++) {
            const EspfsRule rule = rules[found[i]];
            edges[found[i]] =
                join(lefts[rule.left ^ inner], set->below[rule.right], hashes, &hash_count);
        }
        for (size_t i = 0; i < hash_count; i++) {
            __builtin_prefetch(&bits[hashes[MIN(i + LOOKAHEAD, hash_count - 1)] / 8]);
            set_bit(bits, hashes[i]);
        }
    }
}

void espfs_gram_set_add_level(EspfsGramSet *set, const EspfsRule *rules, uint32_t count)
{
    Edges *edges = espfs_pages_new(count, sizeof *edges);
    add_kind(set, rules, count, 0, edges);
    add_kind(set, rules, count, ESPFS_INNER, edges);
    espfs_pages_free(set->below);
    set->below = edges;
}

uint32_t espfs_gram_set_count(const EspfsGramSet *set)
{
    uint32_t count = 0;
    for (size_t at = 0; at < ESPFS_MOST_SIEVE_BITS / 8; at += 8)
        count += (uint32_t)__builtin_popcountll(espfs_load64(set->hashes + at));
    return count;
}

EspfsVector *espfs_gram_set_sieve(const EspfsGramSet *set, uint32_t bits)
{
    EspfsVector *sieve = espfs_vector_new(bits, 1);
    for (uint32_t first = 0; first < ESPFS_MOST_SIEVE_BITS; first += 64)
        for (uint64_t word = espfs_load64(set->hashes + first / 8); word; word &= word - 1)
            set_bit(sieve->bytes, bit_of(first + (uint32_t)__builtin_ctzll(word), bits));
    return sieve;
}
