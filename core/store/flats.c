#include "core/store/flats.h"

#include <unistd.h>

enum {
    LEAST_DEMAND = 4 << 10,
};

/* By grade: the bytes that have to be read with it to make up for flattening four rules. */
static const uint8_t bytes_per_4_rules[ESPFS_FLAT_GRADES] = {8, 7, 2};

static size_t affordable(size_t budget)
{
    const uint64_t machine = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    return (size_t)MIN(budget, machine / 2);
}

void espfs_flats_init(EspfsFlats *flats, EspfsMap *map, size_t budget)
{
    *flats = (EspfsFlats){.map = map, .budget = affordable(budget)};
    pthread_mutex_init(&flats->lock, NULL);
    pthread_cond_init(&flats->made, NULL);
}

static EspfsFlat *evict(EspfsFlats *flats, EspfsFlatSlot *slot)
{
    g_queue_unlink(&flats->slots, &slot->link);
    flats->taken -= slot->flat->memory;
    return g_steal_pointer(&slot->flat);
}

void espfs_flats_clear(EspfsFlats *flats)
{
    while (flats->slots.head)
        espfs_flat_free(evict(flats, flats->slots.head->data));
    pthread_cond_destroy(&flats->made);
    pthread_mutex_destroy(&flats->lock);
}

/* Evicts nothing unless that makes enough room. If `spent` is not NULL, it gets one of the whole
 * flats that are evicted, for its memory. */
static bool make_room(EspfsFlats *flats, size_t size, EspfsFlat **spent)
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
        EspfsFlat *flat = slot->users == 0 ? evict(flats, slot) : NULL;
        if (flat && flat->nodes && spent && !*spent)
            *spent = flat;
        else
            espfs_flat_free(flat);
    }
    return true;
}

void espfs_flats_set_budget(EspfsFlats *flats, size_t budget)
{
    pthread_mutex_lock(&flats->lock);
    flats->budget = affordable(budget);
    make_room(flats, 0, NULL);
    pthread_mutex_unlock(&flats->lock);
}

/* If there is room. Gives up the lock meanwhile. Damage is left for the reads that meet it. */
static void flatten(EspfsFlats *flats, EspfsFlatSlot *slot, const EspfsGrammar *grammar,
                    unsigned word_level, size_t estimate)
{
    EspfsFlat *spent = NULL;
    if (!make_room(flats, estimate, &spent))
        return;

    EspfsProbe probe = espfs_probe_begin(flats->map);
    slot->making = true;
    flats->taken += estimate;
    pthread_mutex_unlock(&flats->lock);
    EspfsFlat *flat = espfs_flat_new(&probe, grammar, word_level, spent);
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

/* Makes a grade's flat if it is due, and drops the lesser ones that it replaces. */
static void consider(EspfsFlats *flats, EspfsFlatSlots *slots, unsigned grade,
                     const EspfsGrammar *grammar, uint64_t foreseen)
{
    EspfsFlatSlot *slot = &slots->grades[grade];
    const unsigned level = ESPFS_FLAT_WORD_LEVEL - grade;
    uint64_t rules;
    if (level >= grammar->height)
        return;
    const size_t estimate = espfs_flat_estimate(grammar, level, &rules);
    if (estimate <= flats->budget &&
        slot->demand + foreseen >= LEAST_DEMAND + rules * bytes_per_4_rules[grade] / 4)
        flatten(flats, slot, grammar, level, estimate);
    for (unsigned lesser = grade + 1; slot->flat && lesser < ESPFS_FLAT_GRADES; lesser++)
        if (slots->grades[lesser].flat && slots->grades[lesser].users == 0)
            espfs_flat_free(evict(flats, &slots->grades[lesser]));
}

/* While the best flat is being made, to wait for it wastes less than to go on without. */
const EspfsFlat *espfs_flats_acquire(EspfsFlats *flats, EspfsFlatSlots *slots,
                                     const EspfsGrammar *grammar, uint64_t bytes, uint64_t foreseen)
{
    const EspfsFlat *flat = NULL;
    pthread_mutex_lock(&flats->lock);
    for (unsigned grade = 0; grade < ESPFS_FLAT_GRADES && !flat; grade++) {
        EspfsFlatSlot *slot = &slots->grades[grade];
        while (slot->making)
            pthread_cond_wait(&flats->made, &flats->lock);
        if (!slot->flat && !slot->unfit) {
            slot->demand += bytes;
            consider(flats, slots, grade, grammar, foreseen);
        }
        flat = slot->flat;
        if (flat) {
            slot->users++;
            g_queue_unlink(&flats->slots, &slot->link);
            g_queue_push_head_link(&flats->slots, &slot->link);
        }
    }
    pthread_mutex_unlock(&flats->lock);
    return flat;
}

void espfs_flats_release(EspfsFlats *flats, EspfsFlatSlots *slots, const EspfsFlat *flat)
{
    if (!flat)
        return;
    pthread_mutex_lock(&flats->lock);
    for (size_t grade = 0; grade < ESPFS_FLAT_GRADES; grade++)
        slots->grades[grade].users -= slots->grades[grade].flat == flat;
    pthread_mutex_unlock(&flats->lock);
}
