/* Large zeroed arrays that are read at random. They come straight from the kernel, in huge pages
 * where it has them, and go straight back: what is freed no longer counts against a budget. */
#pragma once

#include <stddef.h>

/* Like glib's allocators, these abort when memory runs out. */
void *espfs_pages_new(size_t count, size_t size);
void *espfs_pages_resize(void *pages, size_t count, size_t size);
void espfs_pages_free(void *pages);

/* For an array that is used again and again, and had better not move: the first makes sure of room,
 * with some to spare; the second gives back the memory past `count`, and returns what is kept. */
void *espfs_pages_reserve(void *pages, size_t count, size_t size);
size_t espfs_pages_trim(void *pages, size_t count, size_t size);

static inline void espfs_pages_clear(void *pointer)
{
    espfs_pages_free(*(void **)pointer);
}

/* As g_autofree. */
#define espfs_autopages __attribute__((cleanup(espfs_pages_clear)))
