/* Expansions of rules, kept in bounded memory for all threads and all grammars of an archive. They
 * are keyed by rule, so the versions of a file share them.
 *
 * Two levels are kept. The words, rules of level 2, are few and very common, and with them at hand
 * a read is spared more than half of its steps. A passage, a rule of level 7, is a few hundred
 * bytes: short enough to outlive the edits between versions, long enough to be worth a look-up. */
#pragma once

#include <glib.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

enum {
    ESPFS_WORD_LEVEL = 2,
    ESPFS_LONGEST_WORD = 9,
    ESPFS_PASSAGE_LEVEL = 7,
    ESPFS_LONGEST_PASSAGE = 2187,
};

/* Up to ESPFS_LONGEST_WORD bytes. Those past `length` are 0. */
typedef struct {
    uint64_t head; /* the first eight, the first in the lowest bits */
    uint8_t ninth;
    uint8_t length;
} EspfsWord;

/* One entry of a direct-mapped table. Each half has the key's high bits, plus one, in its own top
 * 24, so a reader can tell halves that belong together without a lock. */
typedef struct {
    _Atomic uint64_t front; /* bytes 0 to 4 */
    _Atomic uint64_t back;  /* bytes 5 to 8, and the length */
} EspfsWordSlot;

typedef struct {
    EspfsWordSlot *slots;
    unsigned bits;
} EspfsWordTable;

typedef struct EspfsCache EspfsCache;

/* Returns NULL if `size` is too small to be of use. Memory is touched only as it is needed. */
EspfsCache *espfs_cache_new(size_t size);
void espfs_cache_free(EspfsCache *cache);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsCache, espfs_cache_free)

/* Sets keys aside for a grammar's rules, and returns the first. */
uint64_t espfs_cache_reserve(EspfsCache *cache, uint32_t rules);

/* The table for keys below `end`; it has no slots if they are too large. */
EspfsWordTable espfs_cache_words(const EspfsCache *cache, uint64_t end);

static inline EspfsWordSlot *espfs_word_slot(const EspfsWordTable *table, uint64_t key)
{
    return &table->slots[key & ((UINT64_C(1) << table->bits) - 1)];
}

static inline bool espfs_word_get(const EspfsWordTable *table, uint64_t key, EspfsWord *word)
{
    const EspfsWordSlot *slot = espfs_word_slot(table, key);
    const uint64_t tag = ((key >> table->bits) + 1) << 40;
    const uint64_t front = atomic_load_explicit(&slot->front, memory_order_relaxed) ^ tag;
    const uint64_t back = atomic_load_explicit(&slot->back, memory_order_relaxed) ^ tag;
    *word = (EspfsWord){front | back << 40, (uint8_t)(back >> 24), (uint8_t)(back >> 32)};
    return (front | back) >> 40 == 0;
}

static inline void espfs_word_put(const EspfsWordTable *table, uint64_t key, EspfsWord word)
{
    EspfsWordSlot *slot = espfs_word_slot(table, key);
    const uint64_t tag = ((key >> table->bits) + 1) << 40;
    const uint64_t back =
        word.head >> 40 | (uint64_t)word.ninth << 24 | (uint64_t)word.length << 32;
    atomic_store_explicit(&slot->front, tag | word.head << 24 >> 24, memory_order_relaxed);
    atomic_store_explicit(&slot->back, tag | back, memory_order_relaxed);
}

typedef struct {
    uint64_t key;
    uint8_t *bytes;
    uint32_t length; /* at most ESPFS_LONGEST_PASSAGE, and always the same for one key */
} EspfsPassage;

/* Copies out the passages that are kept. Moves the others to the front, in order, and returns how
 * many they are. */
size_t espfs_cache_fetch(EspfsCache *cache, EspfsPassage *passages, size_t count);

/* Keeps passages, in place of the oldest. */
void espfs_cache_keep(EspfsCache *cache, const EspfsPassage *passages, size_t count);
