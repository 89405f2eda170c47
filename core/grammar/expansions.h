/* Expansions of rules, kept in bounded memory for all threads and all grammars of an archive. They
 * are keyed by rule, so the versions of a file share them.
 *
 * Two kinds are kept. Words, the rules of the lowest levels, are most of the steps of any read, and
 * the same ones come up all the time. A passage, a rule of level 7, is a few hundred bytes: short
 * enough to outlive the edits between versions, long enough to be worth a look-up. */
#pragma once

#include "core/succinct/column.h"

enum {
    ESPFS_WORD_LEVEL = 3,
    ESPFS_LONG_WORD_CELLS = 4,  /* for the words of that level, */
    ESPFS_SHORT_WORD_CELLS = 2, /* and for those below */
    ESPFS_PASSAGE_LEVEL = 7,
    ESPFS_LONGEST_PASSAGE = 2187,
};

/* The expansion of a symbol of ESPFS_WORD_LEVEL or below: 27 bytes at most, with room to copy them
 * in blocks of a fixed size. */
typedef struct {
    uint8_t length;
    uint8_t bytes[39];
} EspfsWord;

/* Direct-mapped, and without a lock. A slot is a few cells, each with 7 bytes of a word, and in its
 * top byte the high bits of the key, plus one. Cells that agree in those belong together. */
typedef struct {
    _Atomic uint64_t *cells;
    unsigned slot_bits;
    unsigned slot_cells;
} EspfsWordTable;

typedef struct EspfsExpansions EspfsExpansions;

/* Returns NULL if `size` is too small to be of use. Takes at most half the machine's memory, and
 * touches it only as it is needed. */
EspfsExpansions *espfs_expansions_new(size_t size);
void espfs_expansions_free(EspfsExpansions *cache);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsExpansions, espfs_expansions_free)

/* Counts a read of `size` bytes, and tells whether it should use the cache. The first few should
 * not: the kernel takes longer to clear the tables than they take to spell. */
bool espfs_expansions_admits(EspfsExpansions *cache, size_t size);

/* Sets keys aside for the rules of one level of a grammar, and returns the first. */
uint64_t espfs_expansions_reserve(EspfsExpansions *cache, unsigned level, uint32_t rules);

/* The table for the words of a level, or NULL if keys up to `end` are too large for it. */
const EspfsWordTable *espfs_expansions_words(const EspfsExpansions *cache, unsigned level,
                                             uint64_t end);

static inline _Atomic uint64_t *espfs_word_slot(const EspfsWordTable *table, uint64_t key)
{
    return table->cells + (key & ((UINT64_C(1) << table->slot_bits) - 1)) * table->slot_cells;
}

static inline bool espfs_word_get(const EspfsWordTable *table, uint64_t key, EspfsWord *word)
{
    const _Atomic uint64_t *slot = espfs_word_slot(table, key);
    const uint64_t tag = ((key >> table->slot_bits) + 1) << 56;
    uint64_t foreign = 0;
#pragma GCC unroll 4
    for (size_t i = 0; i < table->slot_cells; i++) {
        const uint64_t cell = atomic_load_explicit(&slot[i], memory_order_relaxed);
        espfs_store64((uint8_t *)word + 7 * i, cell);
        foreign |= cell ^ tag;
    }
    return foreign >> 56 == 0;
}

static inline void espfs_word_put(const EspfsWordTable *table, uint64_t key, const EspfsWord *word)
{
    _Atomic uint64_t *slot = espfs_word_slot(table, key);
    const uint64_t tag = ((key >> table->slot_bits) + 1) << 56;
    for (size_t i = 0; i < table->slot_cells; i++) {
        const uint64_t seven = espfs_load64((const uint8_t *)word + 7 * i) << 8 >> 8;
        atomic_store_explicit(&slot[i], tag | seven, memory_order_relaxed);
    }
}

typedef struct {
    uint64_t key;
    uint8_t *bytes;  /* where it is wanted, or NULL */
    uint32_t length; /* at most ESPFS_LONGEST_PASSAGE, and always the same for one key */
} EspfsPassage;

/* Copies out the passages that are kept. Moves the others to the front, in order, and returns how
 * many they are. */
size_t espfs_expansions_fetch(EspfsExpansions *cache, EspfsPassage *passages, size_t count);

/* The bytes of all passages ever kept, as a share of those that fit at once. While this grows by x,
 * about x of what was kept before is lost, or less if there is still room. */
double espfs_expansions_turnover(EspfsExpansions *cache);

/* Keeps passages, in place of others. `text` has their bytes, one after another. */
void espfs_expansions_keep(EspfsExpansions *cache, const EspfsPassage *passages, size_t count,
                           const uint8_t *text);
