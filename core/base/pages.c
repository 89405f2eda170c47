#include "core/base/pages.h"

#include <glib.h>
#include <stdint.h>
#include <sys/mman.h>

#ifdef __has_feature
#define HAS_FEATURE(name) __has_feature(name)
#else
#define HAS_FEATURE(name) 0
#endif

/* A cache line before the array holds the size of the whole mapping. */
enum {
    PREFIX = 64,
    HUGE_PAGE = 2 << 20,
};

/* A mapping of whole huge pages is aligned by the kernel. That is worth the waste in a large one.
 */
static size_t mapping_size(size_t count, size_t size)
{
    if (size > 0 && count > (SIZE_MAX / 2) / size)
        g_error("cannot allocate %zu times %zu bytes", count, size);
    const size_t total = count * size + PREFIX;
    return total < 8 * (size_t)HUGE_PAGE ? total : (total + HUGE_PAGE - 1) / HUGE_PAGE * HUGE_PAGE;
}

static void *adopt(void *mapping, size_t total)
{
    if (mapping == MAP_FAILED)
        g_error("cannot allocate %zu bytes", total);
    if (total >= HUGE_PAGE)
        madvise(mapping, total, MADV_HUGEPAGE);
    *(size_t *)mapping = total;
    return (char *)mapping + PREFIX;
}

static size_t *mapping_of(void *pages)
{
    return (size_t *)pages - PREFIX / sizeof(size_t);
}

void *espfs_pages_new(size_t count, size_t size)
{
    const size_t total = mapping_size(count, size);
    return adopt(mmap(NULL, total, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0),
                 total);
}

void *espfs_pages_resize(void *pages, size_t count, size_t size)
{
    if (!pages)
        return espfs_pages_new(count, size);
    const size_t total = mapping_size(count, size);
    size_t *mapping = mapping_of(pages);
#if HAS_FEATURE(thread_sanitizer) || defined __SANITIZE_THREAD__
    /* The sanitizer sees mmap() but not mremap(), so it would take the array for the last one that
     * had its new address. */
    void *fresh = mapping_of(espfs_pages_new(count, size));
    return adopt(mremap(mapping, *mapping, total, MREMAP_MAYMOVE | MREMAP_FIXED, fresh), total);
#else
    return adopt(mremap(mapping, *mapping, total, MREMAP_MAYMOVE), total);
#endif
}

void espfs_pages_free(void *pages)
{
    if (pages)
        munmap(mapping_of(pages), *mapping_of(pages));
}
