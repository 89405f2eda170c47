/* Passages are written one after another into slabs, and found through a set-associative index.
 * Positions count all bytes ever written, and each slab knows which stretch of them it holds now,
 * so nothing has to be evicted from the index.
 *
 * Once all slabs are full, the next to be written is a random one. Reading version after version
 * goes round the same passages, and if they are a little too many, the oldest is the very one that
 * is wanted next. */
#include "core/grammar/expansions.h"

#include "core/base/pages.h"

#include <pthread.h>
#include <string.h>
#include <unistd.h>

enum {
    SMALLEST_CACHE = 64 << 10,
    MOST_WORD_BITS = 22,
    WAYS = 4,            /* a set is one cache line */
    BYTES_PER_SET = 512, /* of the slabs: a way for every 128, and passages average 380 */
    SLAB = 32 << 10,
    BATCH = 32,
    CLEARED_PER_SPELLED = 256, /* bytes, in the same time */
};

typedef struct {
    uint64_t key;
    uint64_t position; /* 0 in an unused entry */
} Entry;

typedef struct {
    Entry entries[WAYS];
} Set;

struct EspfsExpansions {
    EspfsWordTable words[2]; /* by kind_of() */
    _Atomic uint64_t next_keys[3];
    _Atomic int64_t bypass; /* bytes still to be read without the cache */

    pthread_rwlock_t lock;
    Set *sets;
    uint32_t set_count;
    uint8_t *slabs;
    uint32_t slab_count;
    uint64_t *stretches; /* for each slab, position / SLAB of what it holds; the first is 1 */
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

EspfsExpansions *espfs_expansions_new(size_t size)
{
    /* The kernel refuses to map much more than it has. */
    size =
        (size_t)MIN(size, (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE) / 2);
    if (size < SMALLEST_CACHE)
        return NULL;
    EspfsExpansions *cache = g_new0(EspfsExpansions, 1);

    cache->bypass = (int64_t)(size / 4 / CLEARED_PER_SPELLED);
    size -= make_word_table(&cache->words[0], size / 32, ESPFS_SHORT_WORD_CELLS) +
            make_word_table(&cache->words[1], size / 8, ESPFS_LONG_WORD_CELLS);
    cache->set_count = (uint32_t)MIN(size / (BYTES_PER_SET + sizeof(Set)), UINT32_MAX);
    cache->sets = espfs_pages_new(cache->set_count, sizeof(Set));
    cache->slab_count = cache->set_count / (SLAB / BYTES_PER_SET);
    cache->slabs = espfs_pages_new(cache->slab_count, SLAB);
    cache->stretches = g_new0(uint64_t, cache->slab_count);
    cache->end = SLAB;
    pthread_rwlock_init(&cache->lock, NULL);
    return cache;
}

void espfs_expansions_free(EspfsExpansions *cache)
{
    if (!cache)
        return;
    pthread_rwlock_destroy(&cache->lock);
    g_free(cache->stretches);
    espfs_pages_free(cache->slabs);
    espfs_pages_free(cache->sets);
    espfs_pages_free(cache->words[1].cells);
    espfs_pages_free(cache->words[0].cells);
    g_free(cache);
}

bool espfs_expansions_admits(EspfsExpansions *cache, size_t size)
{
    return cache->bypass <= 0 || atomic_fetch_sub(&cache->bypass, (int64_t)size) <= (int64_t)size;
}

uint64_t espfs_expansions_reserve(EspfsExpansions *cache, unsigned level, uint32_t rules)
{
    return atomic_fetch_add(&cache->next_keys[kind_of(level)], rules);
}

const EspfsWordTable *espfs_expansions_words(const EspfsExpansions *cache, unsigned level,
                                             uint64_t end)
{
    const EspfsWordTable *table = &cache->words[kind_of(level)];
    return end >> table->slot_bits < UINT8_MAX ? table : NULL;
}

#define GOLDEN UINT64_C(0x9e3779b97f4a7c15)

/* Spreads consecutive keys evenly, so that few sets overflow. */
static Set *set_of(const EspfsExpansions *cache, uint64_t key)
{
    return &cache->sets[(key * GOLDEN >> 32) * cache->set_count >> 32];
}

static size_t slab_of(const EspfsExpansions *cache, uint64_t position)
{
    const uint64_t earlier = position / SLAB - 1;
    const uint64_t mixed = earlier * GOLDEN;
    const uint64_t random = (mixed ^ mixed >> 32) * GOLDEN >> 32;
    return earlier < cache->slab_count ? earlier : random * cache->slab_count >> 32;
}

/* Returns NULL if what was written there is gone. */
static uint8_t *bytes_at(const EspfsExpansions *cache, uint64_t position)
{
    const size_t slab = slab_of(cache, position);
    if (position == 0 || cache->stretches[slab] != position / SLAB)
        return NULL;
    return cache->slabs + slab * SLAB + position % SLAB;
}

/* Returns NULL if the passage is not kept. */
static const uint8_t *find(const EspfsExpansions *cache, uint64_t key)
{
    const Set *set = set_of(cache, key);
    uint64_t position = 0;
    for (size_t way = 0; way < WAYS; way++)
        position =
            MAX(position, set->entries[way].position & -(uint64_t)(set->entries[way].key == key));
    return bytes_at(cache, position);
}

size_t espfs_expansions_fetch(EspfsExpansions *cache, EspfsPassage *passages, size_t count)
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
            if (passages[done + i].bytes)
                __builtin_prefetch(kept[i]);
        }
        for (size_t i = 0; i < step; i++) {
            if (!kept[i])
                passages[missing++] = passages[done + i];
            else if (passages[done + i].bytes)
                memcpy(passages[done + i].bytes, kept[i], passages[done + i].length);
        }
    }
    pthread_rwlock_unlock(&cache->lock);
    return missing;
}

double espfs_expansions_turnover(EspfsExpansions *cache)
{
    pthread_rwlock_rdlock(&cache->lock);
    const uint64_t written = cache->end - SLAB;
    pthread_rwlock_unlock(&cache->lock);
    return (double)written / SLAB / cache->slab_count;
}

/* An entry that is of no more use, or else the oldest. */
static Entry *spare_entry(const EspfsExpansions *cache, Set *set)
{
    Entry *oldest = set->entries;
    for (Entry *entry = set->entries; entry < set->entries + WAYS; entry++) {
        if (!bytes_at(cache, entry->position))
            return entry;
        if (entry->position < oldest->position)
            oldest = entry;
    }
    return oldest;
}

void espfs_expansions_keep(EspfsExpansions *cache, const EspfsPassage *passages, size_t count,
                           const uint8_t *text)
{
    pthread_rwlock_wrlock(&cache->lock);
    for (const EspfsPassage *passage = passages; passage < passages + count;
         text += passage++->length) {
        if (find(cache, passage->key))
            continue;
        if (cache->end % SLAB + passage->length > SLAB)
            cache->end += SLAB - cache->end % SLAB;
        const size_t slab = slab_of(cache, cache->end);
        cache->stretches[slab] = cache->end / SLAB;
        *spare_entry(cache, set_of(cache, passage->key)) = (Entry){passage->key, cache->end};
        memcpy(cache->slabs + slab * SLAB + cache->end % SLAB, text, passage->length);
        cache->end += passage->length;
    }
    pthread_rwlock_unlock(&cache->lock);
}
