#include "core/store/sweep.h"

#include "core/base/sort.h"
#include "core/store/sections.h"

#define LATER (UINT32_C(1) << 31)

/* The items whose contents lie mostly in one section. */
typedef struct {
    uint32_t section; /* plus 1, or 0 for none */
    size_t first;     /* in the order of the sweep */
    uint64_t bytes;
} Leg;

typedef struct {
    EspfsStore *store;
    const uint64_t *order; /* the rank << 32 | the item */
    GArray *legs;
    EspfsTask *task;
    void *data;
} Sweep;

/* The section of a content's middle extent, plus 1. */
static uint32_t home_of(const EspfsStore *store, EspfsProbe *probe, uint32_t content)
{
    const EspfsExtents extents = espfs_extents_of(&store->table, probe, content);
    if (extents.first == extents.end)
        return 0;
    const uint32_t middle = extents.first + (extents.end - extents.first) / 2;
    const EspfsExtent extent = espfs_extent_get(&store->table, probe, extents, middle);
    return extent.kind == ESPFS_HOLE ? 0 : extent.section + 1;
}

/* The segments that were used last come first, as they are the likeliest to be in memory still. */
static uint32_t rank_of(uint32_t home, const uint32_t recent[ESPFS_RECENT_SEGMENTS])
{
    for (size_t i = 0; i < ESPFS_RECENT_SEGMENTS; i++)
        if (recent[i] == home)
            return home;
    return home | LATER;
}

/* Fetches a leg's segment, and flattens it if that pays. Returns the flat, or NULL. */
static const EspfsFlat *acquire(const Sweep *sweep, size_t index, EspfsFlatSlots **slot)
{
    EspfsStore *store = sweep->store;
    const Leg *leg = &g_array_index(sweep->legs, Leg, index);
    EspfsStoreSection *section =
        leg->section && leg->bytes ? espfs_store_section(store, leg->section - 1, NULL) : NULL;
    if (!section || !section->grammar)
        return NULL;
    *slot = &section->flats;
    return espfs_store_flat(store, leg->section - 1, 0, leg->bytes);
}

/* A leg's first step readies the leg after it, while other threads work on this one. */
static void look_ahead(const Sweep *sweep, size_t leg)
{
    EspfsFlatSlots *slots[2] = {NULL, NULL};
    const EspfsFlat *flats[2] = {NULL, NULL};
    for (size_t i = 0; i < 2; i++)
        if (leg + i > 0 && leg + i <= sweep->legs->len)
            flats[i] = acquire(sweep, leg + i - 1, &slots[i]);
    for (size_t i = 0; i < 2; i++)
        espfs_flats_release(&sweep->store->flats, slots[i], flats[i]);
}

/* Step 0 readies the first leg. Then each leg has a step to look ahead, and one for each item. */
static void take_step(void *data, size_t step, unsigned worker)
{
    const Sweep *sweep = data;
    size_t begun = 0; /* legs */
    for (size_t end = sweep->legs->len; begun < end;) {
        const size_t middle = begun + (end - begun) / 2;
        if (g_array_index(sweep->legs, Leg, middle).first + middle < step)
            begun = middle + 1;
        else
            end = middle;
    }
    if (begun == 0 || step == g_array_index(sweep->legs, Leg, begun - 1).first + begun)
        look_ahead(sweep, begun);
    else
        sweep->task(sweep->data, (uint32_t)sweep->order[step - begun - 1], worker);
}

void espfs_store_sweep(EspfsStore *store, const EspfsSweepItem *items, size_t count,
                       unsigned threads, EspfsTask *task, void *data)
{
    g_autofree uint64_t *order = g_new(uint64_t, count);
    g_autoptr(GArray) legs = g_array_new(false, false, sizeof(Leg));
    EspfsProbe probe = espfs_probe_begin(store->map);
    uint32_t recent[ESPFS_RECENT_SEGMENTS];

    for (size_t i = 0; i < ESPFS_RECENT_SEGMENTS; i++)
        recent[i] = store->recent[i];
    for (size_t i = 0; i < count; i++)
        order[i] = (uint64_t)items[i].content << 32 | i;
    espfs_sort(order, count, 32);
    for (size_t i = 0; i < count; i++) {
        const uint32_t home = home_of(store, &probe, (uint32_t)(order[i] >> 32));
        order[i] = (uint64_t)rank_of(home, recent) << 32 | (uint32_t)order[i];
    }
    espfs_sort(order, count, 32);

    for (size_t i = 0; i < count; i++) {
        if (i == 0 || order[i] >> 32 != order[i - 1] >> 32)
            g_array_append_val(legs, ((Leg){(uint32_t)(order[i] >> 32) & ~LATER, i, 0}));
        g_array_index(legs, Leg, legs->len - 1).bytes +=
            MIN(items[(uint32_t)order[i]].bytes, UINT32_MAX);
    }
    Sweep sweep = {store, order, legs, task, data};
    espfs_parallel((unsigned)MIN(threads, count), 1 + legs->len + count, take_step, &sweep);
}
