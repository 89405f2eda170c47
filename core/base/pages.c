#include "core/base/pages.h"

#include <glib.h>
#include <stdint.h>
#include <sys/mman.h>
#include <unistd.h>

enum {
    HUGE_PAGE = 2 << 20
};

/* A mapping is one page, whose last word holds the size of the whole, and then the array. */
static size_t page_size(void)
{
    return (size_t)sysconf(_SC_PAGESIZE);
}

static size_t mapping_size(size_t count, size_t size)
{
    if (size > 0 && count > (SIZE_MAX / 2) / size)
        g_error("cannot allocate %zu times %zu bytes", count, size);
    return (count * size / page_size() + 2) * page_size();
}

static char *checked(void *mapping, size_t total)
{
    if (mapping == MAP_FAILED)
        g_error("cannot allocate %zu bytes", total);
    return mapping;
}

/* A large array starts with a huge page, or it would get few of them. */
static char *map_aligned(size_t total)
{
    const size_t slack = total > HUGE_PAGE ? HUGE_PAGE : 0;
    char *wide = checked(
        mmap(NULL, total + slack, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0),
        total);
    if (slack == 0)
        return wide;
    const size_t before = -((uintptr_t)wide + page_size()) % HUGE_PAGE;
    if (before > 0)
        munmap(wide, before);
    munmap(wide + before + total, slack - before);
    return wide + before;
}

static void *adopt(char *mapping, size_t total)
{
    size_t *array = (void *)(mapping + page_size());
    if (total > HUGE_PAGE)
        madvise(mapping, total, MADV_HUGEPAGE);
    array[-1] = total;
    return array;
}

void *espfs_pages_new(size_t count, size_t size)
{
    const size_t total = mapping_size(count, size);
    return adopt(map_aligned(total), total);
}

void *espfs_pages_resize(void *pages, size_t count, size_t size)
{
    if (!pages)
        return espfs_pages_new(count, size);
    const size_t total = mapping_size(count, size);
    const size_t old = ((size_t *)pages)[-1];
    char *mapping = (char *)pages - page_size();
    void *moved = total <= old ? mremap(mapping, old, total, 0)
                               : mremap(mapping, old, total, MREMAP_MAYMOVE | MREMAP_FIXED,
                                        map_aligned(total));
    return adopt(checked(moved, total), total);
}

void *espfs_pages_reserve(void *pages, size_t count, size_t size)
{
    return pages && mapping_size(count, size) <= ((size_t *)pages)[-1]
               ? pages
               : espfs_pages_resize(pages, count + count / 2, size);
}

size_t espfs_pages_trim(void *pages, size_t count, size_t size)
{
    const size_t room = ((size_t *)pages)[-1] - page_size();
    const size_t unit = count * size > HUGE_PAGE ? HUGE_PAGE : page_size();
    const size_t kept = MIN((count * size + unit - 1) / unit * unit, room);
    madvise((char *)pages + kept, room - kept, MADV_DONTNEED);
    return kept;
}

void espfs_pages_free(void *pages)
{
    if (pages)
        munmap((char *)pages - page_size(), ((size_t *)pages)[-1]);
}
