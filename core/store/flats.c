#include "core/store/flats.h"

#include <unistd.h>

enum {
    RULES_PER_BYTE = 4, /* flattened in the time that a byte is read in place */
    LEAST_DEMAND = 4 << 10,
    LOWEST_WORD_LEVEL = 2,
};

static size_t affordable(size_t budget)
{
    const uint64_t machine = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    return (size_t)MIN(budget, machine / 2);
}

void espfs_flats_init(EspfsFlats *flats, size_t budget)
{
    *flats = (EspfsFlats){.budget = affordable(budget)};
    pthread_mutex_init(&flats->lock, NULL);
    pthread_cond_init(&flats->made, NULL);
}

static void evict(EspfsFlats *flats, EspfsFlatSlot *slot)
{
    g_queue_unlink(&flats->slots, &slot->link);
    flats->taken -= slot->flat->memory;
    g_clear_pointer(&slot->flat, espfs_flat_free);
}

void espfs_flats_clear(EspfsFlats *flats)
{
    while (flats->slots.head)
        evict(flats, flats->slots.head->data);
    pthread_cond_destroy(&flats->made);
    pthread_mutex_destroy(&flats->lock);
}

/* Evicts nothing unless that makes enough room. */
static bool make_room(EspfsFlats *flats, size_t size)
{
    size_t needed = flats->taken + size;
    const GList *last_kept = flats->slots.tail;
    for (; last_kept && needed > flats->budget; last_kept = last_kept->prev) {
        const EspfsFlatSlot *slot = last_kept->data;
        needed -= slot->users == 0 ? slot->flat->memory : 0;
    }
    if (needed > flats->budget)
        return false;
    for (const GList *link = flats->slots.tail; link != last_kept;) {
        EspfsFlatSlot *slot = link->data;
        link = link->prev;
        if (slot->users == 0)
            evict(flats, slot);
    }
    return true;
}

void espfs_flats_set_budget(EspfsFlats *flats, size_t budget)
{
    pthread_mutex_lock(&flats->lock);
    flats->budget = affordable(budget);
    make_room(flats, 0);
    pthread_mutex_unlock(&flats->lock);
}

/* Gives up the lock meanwhile. Damage is left for the reads that meet it. */
static void flatten(EspfsFlats *flats, EspfsFlatSlot *slot, EspfsMap *map,
                    const EspfsGrammar *grammar, unsigned word_level, size_t estimate)
{
    EspfsProbe probe = espfs_probe_begin(map);
    slot->making = true;
    flats->taken += estimate;
    pthread_mutex_unlock(&flats->lock);
    EspfsFlat *flat = espfs_flat_new(&probe, grammar, word_level);
    if (!espfs_probe_end(&probe, NULL))
        g_clear_pointer(&flat, espfs_flat_free);
    pthread_mutex_lock(&flats->lock);

    flats->taken -= estimate;
    *slot = (EspfsFlatSlot){.flat = flat, .link = {.data = slot}, .unfit = !flat};
    if (flat) {
        flats->taken += flat->memory;
        g_queue_push_head_link(&flats->slots, &slot->link);
    }
    pthread_cond_broadcast(&flats->made);
}

/* Makes the best flat that the budget allows, if it is due. */
static void consider(EspfsFlats *flats, EspfsFlatSlot *slot, EspfsMap *map,
                     const EspfsGrammar *grammar)
{
    for (unsigned level = ESPFS_FLAT_WORD_LEVEL;
         level >= LOWEST_WORD_LEVEL && level < grammar->height; level--) {
        uint64_t rules;
        const size_t estimate = espfs_flat_estimate(grammar, level, &rules);
        if (estimate > flats->budget)
            continue;
        if (slot->demand >= LEAST_DEMAND + rules / RULES_PER_BYTE && make_room(flats, estimate))
            flatten(flats, slot, map, grammar, level, estimate);
        return;
    }
    slot->unfit = true;
}

const EspfsFlat *espfs_flats_acquire(EspfsFlats *flats, EspfsFlatSlot *slot, EspfsMap *map,
                                     const EspfsGrammar *grammar, uint64_t bytes)
{
    pthread_mutex_lock(&flats->lock);
    while (slot->making)
        pthread_cond_wait(&flats->made, &flats->lock);
    if (!slot->flat && !slot->unfit) {
        slot->demand += MIN(bytes, UINT32_MAX);
        consider(flats, slot, map, grammar);
    }
    const EspfsFlat *flat = slot->flat;
    if (flat) {
        slot->users++;
        g_queue_unlink(&flats->slots, &slot->link);
        g_queue_push_head_link(&flats->slots, &slot->link);
    }
    pthread_mutex_unlock(&flats->lock);
    return flat;
}

void espfs_flats_release(EspfsFlats *flats, EspfsFlatSlot *slot, const EspfsFlat *flat)
{
    if (!flat)
        return;
    pthread_mutex_lock(&flats->lock);
    slot->users--;
    pthread_mutex_unlock(&flats->lock);
}
