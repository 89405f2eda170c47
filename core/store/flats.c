#include "core/store/flats.h"

#include "core/base/pages.h"
#include "core/base/parallel.h"

#include <unistd.h>

enum {
    LEAST_DEMAND = 4 << 10,
    MOST_WORKERS = 8,    /* on one flat, whose steps are short and share a lock */
    NEW_MEMORY_COST = 3, /* of a whole flat, if no other has to make room and leave it its pages */
};

/* By grade: the bytes that have to be read with it to make up for flattening four rules. */
static const uint8_t bytes_per_4_rules[ESPFS_FLAT_GRADES] = {3, 3, 1};

typedef struct {
    void *pages;
    size_t memory;
} Workspace;

static size_t affordable(size_t budget)
{
    const uint64_t machine = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    return (size_t)MIN(budget, machine / 2);
}

void espfs_flats_init(EspfsFlats *flats, EspfsMap *map, size_t budget)
{
    *flats = (EspfsFlats){.map = map, .budget = affordable(budget)};
    flats->most_workers = MIN(espfs_processors(), MOST_WORKERS);
    flats->workspaces = g_array_new(false, false, sizeof(Workspace));
    pthread_mutex_init(&flats->lock, NULL);
    pthread_cond_init(&flats->made, NULL);
}

static EspfsFlat *evict(EspfsFlats *flats, EspfsFlatSlot *slot)
{
    g_queue_unlink(&flats->slots, &slot->link);
    flats->taken -= slot->flat->memory;
    return g_steal_pointer(&slot->flat);
}

/* Returns an empty one if there is none. */
static Workspace take_workspace(EspfsFlats *flats)
{
    GArray *idle = flats->workspaces;
    if (idle->len == 0)
        return (Workspace){0};
    const Workspace workspace = g_array_index(idle, Workspace, idle->len - 1);
    g_array_set_size(idle, idle->len - 1);
    flats->taken -= workspace.memory;
    return workspace;
}

static void keep_workspace(EspfsFlats *flats, Workspace workspace)
{
    if (!workspace.pages)
        return;
    g_array_append_val(flats->workspaces, workspace);
    flats->taken += workspace.memory;
}

static void drop_workspaces(EspfsFlats *flats)
{
    while (flats->workspaces->len > 0)
        espfs_pages_free(take_workspace(flats).pages);
}

void espfs_flats_clear(EspfsFlats *flats)
{
    drop_workspaces(flats);
    g_array_unref(flats->workspaces);
    while (flats->slots.head)
        espfs_flat_free(evict(flats, flats->slots.head->data));
    pthread_cond_destroy(&flats->made);
    pthread_mutex_destroy(&flats->lock);
}

/* Evicts nothing unless that makes enough room. If `spent` is not NULL, it gets one of the flats
 * that are evicted, if any has this word level. */
static bool make_room(EspfsFlats *flats, size_t size, unsigned word_level, EspfsFlat **spent)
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
        if (flat && spent && !*spent && flat->word_level == word_level)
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
    if (flats->taken > flats->budget)
        drop_workspaces(flats);
    make_room(flats, 0, 0, NULL);
    pthread_mutex_unlock(&flats->lock);
}

/* Gives up the lock meanwhile. */
static void work_on(EspfsFlats *flats, EspfsFlatSlot *slot)
{
    EspfsFlattening *work = slot->work;
    slot->workers++;
    pthread_mutex_unlock(&flats->lock);
    espfs_flatten_work(work);
    pthread_mutex_lock(&flats->lock);
    slot->work = NULL;
    if (--slot->workers == 0)
        pthread_cond_broadcast(&flats->made);
}

/* If there is room. Gives up the lock meanwhile. Damage is left for the reads that meet it. */
static void flatten(EspfsFlats *flats, EspfsFlatSlot *slot, const EspfsGrammar *grammar,
                    unsigned word_level, EspfsFlatCost cost)
{
    const Workspace workspace = take_workspace(flats);
    const size_t working = MAX(workspace.memory, (size_t)cost.workspace);
    const size_t needed = (size_t)cost.memory + working;
    EspfsFlatScraps scraps = {NULL, workspace.pages};
    if (!make_room(flats, needed, word_level, &scraps.spent)) {
        espfs_pages_free(workspace.pages);
        return;
    }

    EspfsFlattening *work = espfs_flatten_begin(flats->map, grammar, word_level, &scraps);
    slot->making = true;
    slot->work = work;
    flats->taken += needed;
    work_on(flats, slot);
    while (slot->workers > 0)
        pthread_cond_wait(&flats->made, &flats->lock);
    pthread_mutex_unlock(&flats->lock);
    EspfsFlat *flat = espfs_flatten_end(work);
    pthread_mutex_lock(&flats->lock);

    flats->taken -= needed;
    keep_workspace(flats, (Workspace){scraps.workspace, working});
    *slot = (EspfsFlatSlot){.flat = flat, .link = {.data = slot}, .unfit = !flat};
    if (flat) {
        flats->taken += flat->memory;
        g_queue_push_head_link(&flats->slots, &slot->link);
    }
    pthread_cond_broadcast(&flats->made);
}

/* Makes a grade's flat if it is due. The lesser ones, which it replaces, are the next to go. */
static void consider(EspfsFlats *flats, EspfsFlatSlots *slots, unsigned grade,
                     const EspfsGrammar *grammar, uint64_t foreseen)
{
    EspfsFlatSlot *slot = &slots->grades[grade];
    const unsigned level = ESPFS_FLAT_WORD_LEVEL - grade;
    if (level >= grammar->height)
        return;
    const EspfsFlatCost cost = espfs_flat_cost(grammar, level);
    const uint64_t needed = cost.memory + cost.workspace;
    const bool is_new = grade == 0 && flats->taken + needed <= flats->budget;
    const uint64_t due = cost.rules * bytes_per_4_rules[grade] / 4 * (is_new ? NEW_MEMORY_COST : 1);
    if (needed > flats->budget || slot->demand + foreseen < LEAST_DEMAND + due)
        return;

    for (EspfsFlatSlot *lesser = slot + 1; lesser < slots->grades + ESPFS_FLAT_GRADES; lesser++) {
        if (lesser->flat) {
            g_queue_unlink(&flats->slots, &lesser->link);
            g_queue_push_tail_link(&flats->slots, &lesser->link);
        }
    }
    flatten(flats, slot, grammar, level, cost);
}

/* While the best flat is being made, to help with it wastes less than to go on without. */
const EspfsFlat *espfs_flats_acquire(EspfsFlats *flats, EspfsFlatSlots *slots,
                                     const EspfsGrammar *grammar, uint64_t bytes, uint64_t foreseen)
{
    const EspfsFlat *flat = NULL;
    pthread_mutex_lock(&flats->lock);
    for (unsigned grade = 0; grade < ESPFS_FLAT_GRADES && !flat; grade++) {
        EspfsFlatSlot *slot = &slots->grades[grade];
        while (slot->making) {
            if (slot->work && slot->workers < flats->most_workers)
                work_on(flats, slot);
            else
                pthread_cond_wait(&flats->made, &flats->lock);
        }
        slot->demand += bytes;
        if (!slot->flat && !slot->unfit)
            consider(flats, slots, grade, grammar, foreseen);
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

void espfs_flats_expect(EspfsFlats *flats, EspfsFlatSlots *slots, uint64_t bytes)
{
    pthread_mutex_lock(&flats->lock);
    slots->grades[0].demand += slots->grades[0].flat ? 0 : bytes;
    pthread_mutex_unlock(&flats->lock);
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
