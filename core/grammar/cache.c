/* Passages are written to a ring, one after another, and found through a set-associative index.
 * Positions count all bytes ever written, so an entry is valid as long as its position is within
 * one ring of the end, and nothing has to be evicted. */
#include "core/grammar/cache.h"

#include "core/base/pages.h"

#include <pthread.h>
#include <string.h>

enum {
    SMALLEST_CACHE = 64 << 10,
    MOST_WORD_BITS = 22,
    WAYS = 4,             /* a set is one cache line */
    BYTES_PER_SET = 1024, /* of the ring: a way for every 256, and passages average 380 */
    BATCH = 32,
    CLEARED_PER_SPELLED = 256, /* bytes, in the same time */
};

typedef struct {
    uint64_t key;
    uint64_t position; /* 0 in an unused entry, which is more than a ring before any end */
} Entry;

typedef struct {
    Entry entries[WAYS];
} Set;

struct EspfsCache {
    EspfsWordTable words[2]; /* by kind_of() */
    _Atomic uint64_t next_keys[3];
    _Atomic int64_t bypass; /* bytes still to be read without the cache */

    pthread_rwlock_t lock;
    Set *sets;
    uint32_t set_count;
    uint8_t *ring; /* with room past its end, so that no passage wraps */
    uint64_t ring_size;
    uint64_t end;
};

/* 0 for the short words, 1 for the long ones, 2 for passages. */
static unsigned kind_of(unsigned level)
{
    return (unsigned)(level >= ESPFS_WORD_LEVEL) + (level > ESPFS_WORD_LEVEL);
}

/* Returns the bytes that the table takes, at most `size`. */
static size_t make_word_table(EspfsWordTable *table, size_t size, unsigned slot_cells)
{
    const size_t slot_size = slot_cells * sizeof(uint64_t);
    table->slot_cells = slot_cells;
    table->slot_bits = MIN(g_bit_storage(size / slot_size) - 1, MOST_WORD_BITS);
    table->cells = espfs_pages_new((size_t)1 << table->slot_bits, slot_size);
    return slot_size << table->slot_bits;
}

EspfsCache *espfs_cache_new(size_t size)
{
    if (size < SMALLEST_CACHE)
        return NULL;
    EspfsCache *cache = g_new0(EspfsCache, 1);

    cache->bypass = (int64_t)(size / 2 / CLEARED_PER_SPELLED);
    size -= make_word_table(&cache->words[0], size / 12, ESPFS_SHORT_WORD_CELLS) +
            make_word_table(&cache->words[1], size / 3, ESPFS_LONG_WORD_CELLS);
    cache->set_count = (uint32_t)MIN(size / (BYTES_PER_SET + sizeof(Set)), UINT32_MAX);
    cache->sets = espfs_pages_new(cache->set_count, sizeof(Set));
    cache->ring_size = (uint64_t)cache->set_count * BYTES_PER_SET;
    cache->ring = espfs_pages_new(cache->ring_size + ESPFS_LONGEST_PASSAGE, 1);
    cache->end = 2 * cache->ring_size;
    pthread_rwlock_init(&cache->lock, NULL);
    return cache;
}

void espfs_cache_free(EspfsCache *cache)
{
    if (!cache)
        return;
    pthread_rwlock_destroy(&cache->lock);
    espfs_pages_free(cache->ring);
    espfs_pages_free(cache->sets);
    espfs_pages_free(cache->words[1].cells);
    espfs_pages_free(cache->words[0].cells);
    g_free(cache);
}

bool espfs_cache_admits(EspfsCache *cache, size_t size)
{
    return cache->bypass <= 0 || (cache->bypass -= (int64_t)size) <= 0;
}

uint64_t espfs_cache_reserve(EspfsCache *cache, unsigned level, uint32_t rules)
{
    return atomic_fetch_add(&cache->next_keys[kind_of(level)], rules);
}

const EspfsWordTable *espfs_cache_words(const EspfsCache *cache, unsigned level, uint64_t end)
{
    const EspfsWordTable *table = &cache->words[kind_of(level)];
    return end >> table->slot_bits < UINT8_MAX ? table : NULL;
}

static Set *set_of(const EspfsCache *cache, uint64_t key)
{
    return &cache->sets[(key * UINT64_C(0x9e3779b97f4a7c15) >> 32) * cache->set_count >> 32];
}

/* Returns NULL if the passage is not kept. */
static const uint8_t *find(const EspfsCache *cache, uint64_t key)
{
    const Set *set = set_of(cache, key);
    uint64_t position = 0;
    for (size_t way = 0; way < WAYS; way++)
        position =
            MAX(position, set->entries[way].position & -(uint64_t)(set->entries[way].key == key));
    if (cache->end - position > cache->ring_size)
        return NULL;
    return cache->ring + position % cache->ring_size;
}

size_t espfs_cache_fetch(EspfsCache *cache, EspfsPassage *passages, size_t count)
{
    const uint8_t *kept[BATCH];
    size_t missing = 0;

    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(set_of(cache, passages[i].key));
    pthread_rwlock_rdlock(&cache->lock);
    for (size_t done = 0; done < count; done += BATCH) {
        const size_t step = MIN(count - done, BATCH);
        for (size_t i = 0; i < step; i++) {
            kept[i] = find(cache, passages[done + i].key);
            __builtin_prefetch(kept[i]);
        }
        for (size_t i = 0; i < step; i++) {
            if (kept[i])
                memcpy(passages[done + i].bytes, kept[i], passages[done + i].length);
            else
                passages[missing++] = passages[done + i];
        }
    }
    pthread_rwlock_unlock(&cache->lock);
    return missing;
}

void espfs_cache_keep(EspfsCache *cache, const EspfsPassage *passages, size_t count)
{
    pthread_rwlock_wrlock(&cache->lock);
    for (size_t i = 0; i < count; i++) {
        const EspfsPassage *passage = &passages[i];
        if (find(cache, passage->key))
            continue;
        Entry *entries = set_of(cache, passage->key)->entries;
        Entry *oldest = &entries[0];
        for (size_t way = 1; way < WAYS; way++)
            if (entries[way].position < oldest->position)
                oldest = &entries[way];
        *oldest = (Entry){passage->key, cache->end};
        memcpy(cache->ring + cache->end % cache->ring_size, passage->bytes, passage->length);
        cache->end += passage->length;
    }
    pthread_rwlock_unlock(&cache->lock);
}
