/* An item is in its slot from the start of its making until it fails or is evicted, and on a shelf
 * for the part of that time in which it has a value. One lock guards slots, shelves and items; the
 * value and the error never change once the item is done.
 *
 * A value that passes the whole budget must still outlast the many requests of one listing. It goes
 * on a shelf apart, and only stays there while in use. */
#include "fs/cache.h"

#include <pthread.h>
#include <stdatomic.h>

/* In microseconds. */
enum {
    POLL_TIME = 20 * 1000,
    GRACE_TIME = 500 * 1000,
    OVERSIZE_TIME = 1000 * 1000,
};

enum {
    MOST_OVERSIZE = 4,
    MOST_ON_DISK = 8,
    ITEM_OVERHEAD = 1024, /* the item, and the small parts of a value that nobody counts */
};

struct FsItem {
    atomic_uint references;
    FsCache *cache;
    FsSlot *slot; /* NULL once it has left */
    const FsRecipe *recipe;
    void *subject;

    pthread_cond_t finished;
    bool done;
    atomic_uint waiters;
    atomic_int_fast64_t last_wanted;
    void *value;
    GError *error;
    FsCost cost;

    GQueue *shelf;
    GList link;
};

struct FsCache {
    pthread_mutex_t lock;
    pthread_cond_t idle;
    unsigned makers;
    atomic_bool stopping;
    FsSpentFunc *on_spent;
    void *data;
    size_t budget;
    size_t spent;                        /* on `in_memory` */
    GQueue in_memory, oversize, on_disk; /* the latest used first */
};

FsCache *fs_cache_new(size_t budget, FsSpentFunc *on_spent, void *data)
{
    FsCache *cache = g_new0(FsCache, 1);
    pthread_mutex_init(&cache->lock, NULL);
    pthread_cond_init(&cache->idle, NULL);
    cache->budget = budget;
    cache->on_spent = on_spent;
    cache->data = data;
    return cache;
}

void fs_cache_stop(FsCache *cache)
{
    cache->stopping = true;
    pthread_mutex_lock(&cache->lock);
    while (cache->makers > 0)
        pthread_cond_wait(&cache->idle, &cache->lock);
    pthread_mutex_unlock(&cache->lock);
}

void fs_cache_free(FsCache *cache)
{
    pthread_cond_destroy(&cache->idle);
    pthread_mutex_destroy(&cache->lock);
    g_free(cache);
}

const void *fs_item_value(const FsItem *item)
{
    return item->value;
}

void fs_item_unref(FsItem *item)
{
    if (!item || atomic_fetch_sub(&item->references, 1) > 1)
        return;
    if (item->value)
        item->recipe->free_value(item->value);
    g_clear_error(&item->error);
    pthread_cond_destroy(&item->finished);
    g_free(item);
}

static void set_spent(FsCache *cache, size_t spent)
{
    cache->spent = spent;
    cache->on_spent(cache->data, MIN(spent, cache->budget));
}

static void evict(FsCache *cache, FsItem *item)
{
    if (item->shelf)
        g_queue_unlink(item->shelf, &item->link);
    if (item->shelf == &cache->in_memory)
        set_spent(cache, cache->spent - item->cost.memory);
    item->shelf = NULL;
    item->slot->item = NULL;
    item->slot = NULL;
    fs_item_unref(item);
}

static void shelve(FsCache *cache, FsItem *item)
{
    item->cost.memory += ITEM_OVERHEAD;
    item->last_wanted = g_get_monotonic_time();
    item->shelf = item->cost.on_disk                  ? &cache->on_disk
                  : item->cost.memory > cache->budget ? &cache->oversize
                                                      : &cache->in_memory;
    g_queue_push_head_link(item->shelf, &item->link);
    if (item->shelf == &cache->in_memory)
        set_spent(cache, cache->spent + item->cost.memory);

    while (cache->spent > cache->budget)
        evict(cache, g_queue_peek_tail(&cache->in_memory));
    while (cache->on_disk.length > MOST_ON_DISK)
        evict(cache, g_queue_peek_tail(&cache->on_disk));
    for (FsItem *oldest; (oldest = g_queue_peek_tail(&cache->oversize)); evict(cache, oldest))
        if (cache->oversize.length <= MOST_OVERSIZE &&
            item->last_wanted - oldest->last_wanted < OVERSIZE_TIME)
            break;
}

/* Polled in inner loops, so it takes the lock only to give up. That takes the item out of its slot,
 * lest a newcomer wait for work that is ending. */
static bool is_abandoned(void *data)
{
    FsItem *item = data;
    FsCache *cache = item->cache;
    if (cache->stopping)
        return true;
    if (item->waiters > 0 || g_get_monotonic_time() - item->last_wanted < GRACE_TIME)
        return false;
    pthread_mutex_lock(&cache->lock);
    const bool abandoned = item->waiters == 0;
    if (abandoned && item->slot)
        evict(cache, item);
    pthread_mutex_unlock(&cache->lock);
    return abandoned;
}

static void *make_item(void *data)
{
    FsItem *item = data;
    FsCache *cache = item->cache;
    const EspfsCancel cancel = {is_abandoned, item};
    item->value = item->recipe->make(item->subject, &cancel, &item->cost, &item->error);

    pthread_mutex_lock(&cache->lock);
    item->done = true;
    if (item->slot && item->value)
        shelve(cache, item);
    else if (item->slot)
        evict(cache, item);
    pthread_mutex_unlock(&cache->lock);
    pthread_cond_broadcast(&item->finished);

    item->recipe->release(item->subject);
    fs_item_unref(item);
    pthread_mutex_lock(&cache->lock);
    if (--cache->makers == 0)
        pthread_cond_broadcast(&cache->idle);
    pthread_mutex_unlock(&cache->lock);
    return NULL;
}

/* The caller holds the subject until it unlocks, and the maker cannot release it before that. */
static bool start_item(FsCache *cache, FsSlot *slot, const FsRecipe *recipe, void *subject,
                       GError **error)
{
    FsItem *item = g_new(FsItem, 1);
    *item = (FsItem){
        .references = 2, /* the slot's and the maker's */
        .cache = cache,
        .slot = slot,
        .recipe = recipe,
        .subject = subject,
        .finished = PTHREAD_COND_INITIALIZER,
        .last_wanted = g_get_monotonic_time(),
        .link.data = item,
    };
    pthread_t thread;
    errno = pthread_create(&thread, NULL, make_item, item);
    if (errno != 0) {
        g_free(item);
        return espfs_fail_errno(error, "thread for a query");
    }
    pthread_detach(thread);
    recipe->hold(subject);
    cache->makers++;
    slot->item = item;
    return true;
}

static FsItem *take(FsItem *item)
{
    item->references++;
    item->last_wanted = g_get_monotonic_time();
    if (item->shelf) {
        g_queue_unlink(item->shelf, &item->link);
        g_queue_push_head_link(item->shelf, &item->link);
    }
    return item;
}

static bool await(FsCache *cache, FsItem *item, const EspfsCancel *cancel, GError **error)
{
    bool cancelled = false;
    item->waiters++;
    while (!item->done && !cancelled) {
        const int64_t end = g_get_real_time() + POLL_TIME;
        const struct timespec deadline = {end / G_USEC_PER_SEC, end % G_USEC_PER_SEC * 1000};
        if (pthread_cond_timedwait(&item->finished, &cache->lock, &deadline) != ETIMEDOUT)
            continue;
        pthread_mutex_unlock(&cache->lock);
        cancelled = espfs_cancelled(cancel, error);
        pthread_mutex_lock(&cache->lock);
    }
    item->last_wanted = g_get_monotonic_time();
    item->waiters--;
    if (!cancelled && !item->value)
        g_propagate_error(error, g_error_copy(item->error));
    return !cancelled && item->value;
}

FsItem *fs_cache_peek(FsCache *cache, FsSlot *slot)
{
    pthread_mutex_lock(&cache->lock);
    FsItem *item = slot->item && slot->item->done ? take(slot->item) : NULL;
    pthread_mutex_unlock(&cache->lock);
    return item;
}

FsItem *fs_cache_get(FsCache *cache, FsSlot *slot, const FsRecipe *recipe, void *subject,
                     const EspfsCancel *cancel, GError **error)
{
    pthread_mutex_lock(&cache->lock);
    g_autoptr(FsItem) item =
        slot->item || start_item(cache, slot, recipe, subject, error) ? take(slot->item) : NULL;
    const bool ready = item && await(cache, item, cancel, error);
    pthread_mutex_unlock(&cache->lock);
    return ready ? g_steal_pointer(&item) : NULL;
}

void fs_cache_drop(FsCache *cache, FsSlot *slot)
{
    pthread_mutex_lock(&cache->lock);
    if (slot->item)
        evict(cache, slot->item);
    pthread_mutex_unlock(&cache->lock);
}
