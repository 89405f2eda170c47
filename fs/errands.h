/* Work that may take long, done for a request without holding up the others. */
#pragma once

#include "fs/nodes.h"

/* The cached value that `recipe` makes of a node. Fails with EINTR if the request is interrupted or
 * the daemon is ending. */
FsItem *fs_answer(fuse_req_t request, FsSlot *slot, const FsRecipe *recipe, FsNode *node,
                  GError **error);

/* Work on a request's own thread that is mostly quick. If it is not, polling `cancel` lets another
 * thread take requests, and in the end heeds an interruption. */
typedef struct {
    EspfsCancel cancel;
    fuse_req_t request;
    int64_t start;
    bool aside;
} FsErrand;

void fs_errand_begin(FsErrand *errand, fuse_req_t request);
void fs_errand_end(FsErrand *errand);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(FsErrand, fs_errand_end)
