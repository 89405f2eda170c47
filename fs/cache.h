/* Values that are costly to make, each made once for all who ask and kept within a budget.
 *
 * A value is made on a thread of its own. Any signal interrupts a caller, who may well be back at
 * once, so a caller that is cancelled only stops waiting. The work is given up when nobody has
 * waited for half a second. A failure is told to those who wait, and is not kept. */
#pragma once

#include "core/base/cancel.h"

#include <stdint.h>

typedef struct FsCache FsCache;
typedef struct FsItem FsItem;

/* Where one value is looked for. It starts zeroed, and belongs to the cache until dropped. */
typedef struct {
    FsItem *item;
} FsSlot;

typedef struct {
    size_t memory;
    bool on_disk;
} FsCost;

typedef struct {
    /* Returns the value, or NULL with an error. May use the cache. */
    void *(*make)(void *subject, const EspfsCancel *cancel, FsCost *cost, GError **error);
    GDestroyNotify free_value;
    /* These keep the subject, and with it the slot, alive during make(). */
    void (*hold)(void *subject);
    void (*release)(void *subject);
} FsRecipe;

/* Is told how much of the budget is spent, whenever that changes. It must not use the cache. */
typedef void FsSpentFunc(void *data, size_t spent);

FsCache *fs_cache_new(size_t budget, FsSpentFunc *on_spent, void *data);

/* Cancels all work and waits for it. Nobody may be in fs_cache_get(), except that work. */
void fs_cache_stop(FsCache *cache);

/* All slots must have been dropped. */
void fs_cache_free(FsCache *cache);

/* The slot's item if its value is ready, or NULL. */
FsItem *fs_cache_peek(FsCache *cache, FsSlot *slot);

/* The slot's item, once its value is ready. */
FsItem *fs_cache_get(FsCache *cache, FsSlot *slot, const FsRecipe *recipe, void *subject,
                     const EspfsCancel *cancel, GError **error);

/* Empties a slot whose subject nobody holds. */
void fs_cache_drop(FsCache *cache, FsSlot *slot);

/* The value lasts until the item is let go, even if the cache evicts it. */
const void *fs_item_value(const FsItem *item);
void fs_item_unref(FsItem *item);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(FsItem, fs_item_unref)
