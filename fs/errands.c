#include "fs/errands.h"

/* In microseconds. An errand keeps no progress, so a stream of signals must not end a short one. */
enum {
    QUICK_ERRAND = 1000,
    LONG_ERRAND = 500 * 1000,
};

static bool is_unwanted(void *request)
{
    return fuse_req_interrupted(request) || fs_loop_is_ending(fs_of(request)->loop);
}

static bool poll_errand(void *data)
{
    FsErrand *errand = data;
    const int64_t elapsed = g_get_monotonic_time() - errand->start;
    if (elapsed > QUICK_ERRAND && !errand->aside) {
        errand->aside = true;
        fs_loop_step_aside(fs_of(errand->request)->loop);
    }
    return elapsed > LONG_ERRAND && is_unwanted(errand->request);
}

void fs_errand_begin(FsErrand *errand, fuse_req_t request)
{
    *errand = (FsErrand){{poll_errand, errand}, request, g_get_monotonic_time(), false};
}

void fs_errand_end(FsErrand *errand)
{
    if (errand->aside)
        fs_loop_step_back(fs_of(errand->request)->loop);
}

FsItem *fs_answer(fuse_req_t request, FsSlot *slot, const FsRecipe *recipe, FsNode *node,
                  GError **error)
{
    const Fs *fs = node->fs;
    FsItem *item = fs_cache_peek(fs->cache, slot);
    if (item)
        return item;
    const EspfsCancel cancel = {is_unwanted, request};
    fs_loop_step_aside(fs->loop);
    item = fs_cache_get(fs->cache, slot, recipe, node, &cancel, error);
    fs_loop_step_back(fs->loop);
    return item;
}
