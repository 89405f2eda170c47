/* Each level is an array of rules and an open-addressed table of their numbers. A slot is 0, or
 * a number plus 1 in its low bits and in the bits left over a tag from the rule's hash, which saves
 * most looks at rules that do not match.
 *
 * Threads hold the level's lock shared, and claim an empty slot by compare-and-swap after writing
 * the rule. They draw numbers in lots. The lock is held exclusively only to grow the level. */
#include "core/grammar/dictionary.h"

#include "core/base/pages.h"

#include <pthread.h>
#include <stdatomic.h>
#include <string.h>

enum {
    LOT = 256,
    FIRST_SLOT_BITS = 12,
    SPARSE_SLOT_BITS = 18, /* a table up to this size is kept sparse: it is small, and hot */
    LOOKAHEAD = 8,         /* rules between the prefetches of a slot and of its rule, and the use */
    STRETCH = 4096,        /* rules looked up without giving way to a thread that needs room */
};

typedef struct {
    _Atomic uint32_t *slots;
    EspfsRule *rules;
    unsigned slot_bits;
    uint32_t mask;
    uint32_t limit; /* numbers that there is room for */
} Table;

typedef struct {
    pthread_rwlock_t lock;
    Table table;
    _Atomic uint32_t drawn;
} Level;

/* The numbers [next, end) are one worker's to give out. */
typedef struct {
    uint32_t next;
    uint32_t end;
} Lot;

struct EspfsDictionary {
    Level levels[ESPFS_MAX_LEVEL + 1];
    unsigned workers;
    Lot lots[][ESPFS_MAX_LEVEL + 1];
};

EspfsDictionary *espfs_dictionary_new(unsigned workers)
{
    EspfsDictionary *dictionary =
        g_malloc0(sizeof *dictionary + workers * sizeof dictionary->lots[0]);
    pthread_rwlockattr_t attributes;
    pthread_rwlockattr_init(&attributes);
#ifdef __GLIBC__ /* elsewhere a writer may wait longer, at most until the batch is parsed */
    pthread_rwlockattr_setkind_np(&attributes, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
#endif
    for (unsigned level = 0; level <= ESPFS_MAX_LEVEL; level++)
        pthread_rwlock_init(&dictionary->levels[level].lock, &attributes);
    pthread_rwlockattr_destroy(&attributes);
    dictionary->workers = workers;
    return dictionary;
}

void espfs_dictionary_free(EspfsDictionary *dictionary)
{
    if (!dictionary)
        return;
    for (unsigned i = 0; i <= ESPFS_MAX_LEVEL; i++) {
        Level *level = &dictionary->levels[i];
        espfs_pages_free(level->table.slots);
        espfs_pages_free(level->table.rules);
        pthread_rwlock_destroy(&level->lock);
    }
    g_free(dictionary);
}

static inline uint64_t hash_rule(EspfsRule rule)
{
    const uint64_t key = (uint64_t)rule.right << 32 | rule.left;
    return (key ^ key >> 29) * UINT64_C(0x9e3779b97f4a7c15);
}

static inline uint32_t home_of(const Table *table, uint64_t hash)
{
    return (uint32_t)(hash >> (64 - table->slot_bits));
}

static inline uint32_t tag_of(const Table *table, uint64_t hash)
{
    return (uint32_t)(hash >> 32) << table->slot_bits;
}

static inline uint32_t peek(const Table *table, uint32_t slot)
{
    return atomic_load_explicit(&table->slots[slot], memory_order_acquire);
}

static uint32_t limit_for(unsigned slot_bits)
{
    return (UINT32_C(1) << slot_bits) / 4 * (slot_bits <= SPARSE_SLOT_BITS ? 1 : 3);
}

/* Makes room for one more lot, and enters all rules in a new table. */
static void grow(Level *level)
{
    Table *table = &level->table;
    const uint32_t drawn = level->drawn;
    unsigned bits = FIRST_SLOT_BITS;
    while (limit_for(bits) < drawn + LOT)
        bits++;

    espfs_pages_free(table->slots);
    *table = (Table){
        .slots = espfs_pages_new((size_t)1 << bits, sizeof(uint32_t)),
        .rules = espfs_pages_resize(table->rules, limit_for(bits), sizeof(EspfsRule)),
        .slot_bits = bits,
        .mask = (UINT32_C(1) << bits) - 1,
        .limit = limit_for(bits),
    };
    for (uint32_t number = 0; number < drawn; number++) {
        const EspfsRule ahead = table->rules[MIN(number + 2 * LOOKAHEAD, drawn - 1)];
        __builtin_prefetch(&table->slots[home_of(table, hash_rule(ahead))], 1);
        if (table->rules[number].left == ESPFS_NO_RULE)
            continue;
        const uint64_t hash = hash_rule(table->rules[number]);
        uint32_t slot = home_of(table, hash);
        while (peek(table, slot))
            slot = (slot + 1) & table->mask;
        atomic_store_explicit(&table->slots[slot], tag_of(table, hash) | (number + 1),
                              memory_order_relaxed);
    }
}

static bool is_full(const Level *level, uint32_t drawn)
{
    return drawn + LOT > level->table.limit;
}

static bool draw_lot(Level *level, Lot *lot)
{
    uint32_t drawn = atomic_load(&level->drawn);
    do {
        if (is_full(level, drawn))
            return false;
    } while (!atomic_compare_exchange_weak(&level->drawn, &drawn, drawn + LOT));
    memset(level->table.rules + drawn, 0xff, LOT * sizeof(EspfsRule));
    *lot = (Lot){drawn, drawn + LOT};
    return true;
}

/* The lot must not be empty. */
static inline uint32_t intern_one(const Table *table, Lot *lot, EspfsRule rule)
{
    const uint64_t hash = hash_rule(rule);
    const uint32_t tag = tag_of(table, hash);

    for (uint32_t slot = home_of(table, hash);; slot = (slot + 1) & table->mask) {
        uint32_t entry = peek(table, slot);
        if (entry == 0) {
            table->rules[lot->next] = rule;
            if (atomic_compare_exchange_strong(&table->slots[slot], &entry, tag | (lot->next + 1)))
                return lot->next++;
            table->rules[lot->next].left = ESPFS_NO_RULE;
        }
        const uint32_t number = (entry ^ tag) - 1;
        if (number < table->mask && memcmp(&table->rules[number], &rule, sizeof rule) == 0)
            return number;
    }
}

/* Returns how many rules it got through before the level was full. */
static size_t intern_some(Level *level, Lot *shared_lot, const EspfsRule *rules, size_t count,
                          uint32_t *numbers)
{
    const Table table = level->table;
    const bool cached = table.slot_bits < SPARSE_SLOT_BITS;
    Lot lot = *shared_lot;
    size_t i = 0;

    for (; i < count && (lot.next < lot.end || draw_lot(level, &lot)); i++) {
        if (!cached && i + 2 * (size_t)LOOKAHEAD < count) {
            const uint32_t far = home_of(&table, hash_rule(rules[i + 2 * (size_t)LOOKAHEAD]));
            const uint32_t near = home_of(&table, hash_rule(rules[i + LOOKAHEAD]));
            __builtin_prefetch(&table.slots[far]);
            __builtin_prefetch(table.rules + (peek(&table, near) & table.mask) - 1);
        }
        numbers[i] = intern_one(&table, &lot, rules[i]);
    }
    *shared_lot = lot;
    return i;
}

void espfs_dictionary_intern(EspfsDictionary *dictionary, unsigned worker, unsigned level_number,
                             const EspfsRule *rules, size_t count, uint32_t *numbers)
{
    Level *level = &dictionary->levels[level_number];
    Lot *lot = &dictionary->lots[worker][level_number];

    for (size_t done = 0; done < count;) {
        const size_t step = MIN(count - done, STRETCH);
        pthread_rwlock_rdlock(&level->lock);
        const size_t got = intern_some(level, lot, rules + done, step, numbers + done);
        pthread_rwlock_unlock(&level->lock);
        done += got;
        if (got == step)
            continue;
        pthread_rwlock_wrlock(&level->lock);
        if (is_full(level, level->drawn))
            grow(level);
        pthread_rwlock_unlock(&level->lock);
    }
}

void espfs_dictionary_adopt(EspfsDictionary *dictionary, unsigned level_number, EspfsRule *rules,
                            uint32_t count)
{
    Level *level = &dictionary->levels[level_number];
    level->table.rules = rules;
    level->drawn = count;
    grow(level);
}

uint32_t espfs_dictionary_count(const EspfsDictionary *dictionary, unsigned level)
{
    uint32_t count = dictionary->levels[level].drawn;
    for (unsigned worker = 0; worker < dictionary->workers; worker++)
        count -= dictionary->lots[worker][level].end - dictionary->lots[worker][level].next;
    return count;
}

EspfsRule *espfs_dictionary_take(EspfsDictionary *dictionary, unsigned level_number,
                                 uint32_t *numbers)
{
    Level *level = &dictionary->levels[level_number];
    EspfsRule *rules = level->table.rules;
    *numbers = level->drawn;

    espfs_pages_free(level->table.slots);
    level->table = (Table){0};
    level->drawn = 0;
    for (unsigned worker = 0; worker < dictionary->workers; worker++)
        dictionary->lots[worker][level_number] = (Lot){0};
    return rules;
}
