/* A parallel loop. Its threads live only as long as it does, so a process may fork in between. */
#pragma once

#include <stddef.h>

/* `worker` is below the loop's thread count, and no two calls that overlap get the same one. */
typedef void EspfsTask(void *data, size_t index, unsigned worker);

/* Calls task(data, i, worker) for each i below `count`, starting them in order, on at most
 * `threads` threads, of which the caller's is one. */
void espfs_parallel(unsigned threads, size_t count, EspfsTask *task, void *data);

/* The number of processors that this process may use. */
unsigned espfs_processors(void);
