#include "fs/heap.h"

#include <malloc.h>

enum {
    MOST_ARENAS = 4,
    LEAST_MAPPED = (1 << 20) + (64 << 10), /* above the largest reply */
    MOST_UNTRIMMED = 4 << 20,
};

/* Left alone, glibc gives each thread an arena and lets each keep up to 64 MB that is free. */
void fs_heap_bound(void)
{
#ifdef __GLIBC__
    mallopt(M_ARENA_MAX, MOST_ARENAS);
    mallopt(M_MMAP_THRESHOLD, LEAST_MAPPED);
    mallopt(M_TRIM_THRESHOLD, MOST_UNTRIMMED);
#endif
}

void fs_heap_trim(void)
{
#ifdef __GLIBC__
    malloc_trim(0);
#endif
}
