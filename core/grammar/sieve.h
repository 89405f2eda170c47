/* Sieves: bitmaps of the hashed grams of a text, which can only say "not here".
 *
 * A gram is six consecutive bytes, with ASCII capitals made small. Each gram of the text sets one
 * bit. A needle with a gram whose bit is clear does not occur; one with no gram passes any sieve.
 *
 * The sieve of stored bytes has only the grams that are all printable, which in compressed data
 * are few. */
#pragma once

#include "core/grammar/needle.h"
#include "core/grammar/symbol.h"
#include "core/succinct/column.h"

enum {
    ESPFS_MOST_SIEVE_BITS = 1 << 24,
    ESPFS_MOST_GRAMS = 48, /* of a needle: more would rule out nothing more */
};

typedef struct {
    uint32_t hashes[ESPFS_MOST_GRAMS];
    size_t count;
} EspfsGrams;

/* Grams that every occurrence of a needle holds; with `printable`, only those that are. */
EspfsGrams espfs_needle_grams(const EspfsNeedle *needle, bool printable);

/* Tests the sieve that is `bits` values of a column of width 1, from `first` on. */
bool espfs_sieve_passes(EspfsProbe *probe, const EspfsColumn *column, uint64_t first, uint32_t bits,
                        const EspfsGrams *grams);

/* Adds the printable grams of some bytes to a sieve of `bits` bits. */
void espfs_sieve_add_printable(uint8_t *sieve, uint32_t bits, const uint8_t *data, size_t size);

/* The grams below all rules of a grammar, gathered from the rules in time linear in their number.
 */
typedef struct EspfsGramSet EspfsGramSet;

EspfsGramSet *espfs_gram_set_new(void);
void espfs_gram_set_free(EspfsGramSet *set);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsGramSet, espfs_gram_set_free)

/* Takes the next level, from 1 up. The rules may be in any order, and ESPFS_NO_RULE among them. */
void espfs_gram_set_add_level(EspfsGramSet *set, const EspfsRule *rules, uint32_t count);

/* About how many distinct grams there are. */
uint32_t espfs_gram_set_count(const EspfsGramSet *set);

/* The sieve, in 1 to ESPFS_MOST_SIEVE_BITS bits. */
EspfsVector *espfs_gram_set_sieve(const EspfsGramSet *set, uint32_t bits);
