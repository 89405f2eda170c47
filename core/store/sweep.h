/* Work on many contents, in the order in which they lie: each segment is fetched and flattened
 * once, however little memory there is. */
#pragma once

#include "core/base/parallel.h"
#include "core/store/store.h"

typedef struct {
    uint32_t content;
    uint64_t bytes; /* about how many of them will be read */
} EspfsSweepItem;

/* Calls task(data, i, worker) once for each of `items`, as espfs_parallel() does but in an order of
 * its own. Those with one content follow one another. Damage is left for the tasks to meet. */
void espfs_store_sweep(EspfsStore *store, const EspfsSweepItem *items, size_t count,
                       unsigned threads, EspfsTask *task, void *data);
