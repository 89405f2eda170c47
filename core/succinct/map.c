#include "core/succinct/map.h"

#include "core/base/bytes.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

typedef struct {
    uint64_t offset;
    uint64_t size;
    char *text;
} Label;

struct EspfsMap {
    char *path;
    int fd;
    uint8_t *bytes;
    uint64_t size;
    EspfsChecksums checksums;
    uint64_t blocks;
    atomic_uchar *sound;
    GArray *labels;

    pthread_mutex_t rechecking;
    uint64_t mtime;         /* when opened */
    _Atomic uint64_t ctime; /* when the sound blocks were last known to be so */
    atomic_bool stale;      /* for good: what was read, and cached, since the change is suspect */
};

static uint64_t nanoseconds(struct timespec time)
{
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

static bool map_file(EspfsMap *map, GError **error)
{
    struct stat status;

    /* Without O_NONBLOCK, opening a FIFO would wait for a writer. */
    map->fd = open(map->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (map->fd < 0 || fstat(map->fd, &status) != 0)
        return espfs_fail_errno(error, "%s", map->path);
    if (S_ISDIR(status.st_mode))
        return espfs_fail(error, EISDIR, "%s: %s", map->path, g_strerror(EISDIR));
    if (!S_ISREG(status.st_mode))
        return espfs_fail(error, EINVAL, "%s: not a regular file", map->path);
    if ((uint64_t)status.st_size > G_MAXSSIZE)
        return espfs_fail(error, EFBIG, "%s: too large for this machine", map->path);

    map->size = (uint64_t)status.st_size;
    map->mtime = nanoseconds(status.st_mtim);
    map->ctime = nanoseconds(status.st_ctim);
    if (map->size == 0)
        return true;
    void *bytes = mmap(NULL, map->size, PROT_READ, MAP_PRIVATE, map->fd, 0);
    if (bytes == MAP_FAILED)
        return espfs_fail_errno(error, "%s", map->path);
    map->bytes = bytes;
    madvise(bytes, map->size, MADV_HUGEPAGE); /* a hint: any read goes all over a grammar */
    return true;
}

EspfsMap *espfs_map_open(const char *path, GError **error)
{
    g_autoptr(EspfsMap) map = g_new0(EspfsMap, 1);
    map->path = g_strdup(path);
    pthread_mutex_init(&map->rechecking, NULL);
    map->labels = g_array_new(false, false, sizeof(Label));
    return map_file(map, error) ? g_steal_pointer(&map) : NULL;
}

void espfs_map_free(EspfsMap *map)
{
    if (!map)
        return;
    for (unsigned i = 0; i < map->labels->len; i++)
        g_free(g_array_index(map->labels, Label, i).text);
    g_array_unref(map->labels);
    if (map->bytes)
        munmap(map->bytes, map->size);
    if (map->fd >= 0)
        close(map->fd);
    pthread_mutex_destroy(&map->rechecking);
    g_free(map->sound);
    g_free(map->path);
    g_free(map);
}

int espfs_map_fd(const EspfsMap *map)
{
    return map->fd;
}

uint64_t espfs_map_size(const EspfsMap *map)
{
    return map->size;
}

const char *espfs_map_path(const EspfsMap *map)
{
    return map->path;
}

void espfs_map_set_checksums(EspfsMap *map, const EspfsChecksums *checksums)
{
    map->checksums = *checksums;
    map->blocks = espfs_blocks_in(checksums->table);
    map->sound = g_new0(atomic_uchar, map->blocks);
}

uint64_t espfs_block_checksum(const void *bytes, size_t size, uint64_t block)
{
    return XXH3_64bits(bytes, size) + block;
}

void espfs_map_label(EspfsMap *map, uint64_t offset, uint64_t size, const char *label)
{
    const Label entry = {offset, size, g_strdup(label)};
    g_array_append_val(map->labels, entry);
}

void espfs_map_release(const EspfsMap *map)
{
    madvise(map->bytes, map->size, MADV_DONTNEED);
}

bool espfs_map_absorb_fault(EspfsMap *map, const void *address)
{
    const uintptr_t offset = (uintptr_t)address - (uintptr_t)map->bytes;
    if (offset >= map->size)
        return false;
    atomic_store(&map->stale, true);
    /* All of it, since page after page would run into the limit on a process's mappings. */
    return mmap(map->bytes, map->size, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) !=
           MAP_FAILED;
}

static bool block_is_right(const EspfsMap *map, uint64_t block)
{
    const EspfsChecksums *checksums = &map->checksums;
    const uint64_t start = MAX(block * ESPFS_BLOCK, checksums->first);
    const uint64_t end = MIN((block + 1) * ESPFS_BLOCK + ESPFS_BLOCK_OVERLAP, checksums->table);
    const uint64_t stored = espfs_load64(map->bytes + checksums->table + block * 8);
    return espfs_checksums_agree(stored ^ checksums->salt,
                                 espfs_block_checksum(map->bytes + start, end - start, block));
}

/* Checks the blocks trusted so far again, unless another thread has done so since `ctime`. */
static void recheck(EspfsMap *map, uint64_t ctime)
{
    pthread_mutex_lock(&map->rechecking);
    for (uint64_t block = 0; ctime != map->ctime && !map->stale && block < map->blocks; block++)
        if (map->sound[block] && !block_is_right(map, block))
            map->stale = true;
    map->ctime = ctime;
    pthread_mutex_unlock(&map->rechecking);
}

/* Whether the bytes are still those that were opened.
 *
 * A write sets mtime before it changes a byte, so a look after an operation shows whether anything
 * moved under it. A new ctime alone is usually a rename or a chmod, but may be a write whose mtime
 * was put back; the blocks trusted so far tell which. */
static bool is_unchanged(EspfsMap *map)
{
    struct stat status;
    if (map->stale || fstat(map->fd, &status) != 0)
        return false;
    if ((uint64_t)status.st_size != map->size || nanoseconds(status.st_mtim) != map->mtime)
        map->stale = true;
    else if (nanoseconds(status.st_ctim) != map->ctime)
        recheck(map, nanoseconds(status.st_ctim));
    return !map->stale;
}

EspfsProbe espfs_probe_begin(EspfsMap *map)
{
    return (EspfsProbe){.map = map, .bytes = map->bytes, .sound = map->sound};
}

/* Names the first few labelled ranges that meet [offset, end). */
static char *describe(const EspfsMap *map, uint64_t offset, uint64_t end)
{
    const Label *labels = (const void *)map->labels->data;
    GString *text = g_string_new(NULL);
    size_t first = 0;

    for (size_t last = map->labels->len; first < last;) {
        const size_t middle = first + (last - first) / 2;
        if (labels[middle].offset + labels[middle].size <= offset)
            first = middle + 1;
        else
            last = middle;
    }
    for (size_t i = first; i < MIN(map->labels->len, first + 8) && labels[i].offset < end; i++)
        g_string_append_printf(text, "%s%s", text->len ? " or " : "", labels[i].text);
    if (text->len == 0)
        g_string_append(text, "section table");
    return g_string_free(text, false);
}

static const char wrong_checksum[] = "wrong checksum";

bool espfs_probe_end(const EspfsProbe *probe, GError **error)
{
    EspfsMap *map = probe->map;
    if (!is_unchanged(map))
        return espfs_fail(error, ESTALE, "%s: changed or became unreadable while open", map->path);
    if (!probe->fault)
        return true;

    const uint64_t reach = probe->fault == wrong_checksum ? ESPFS_BLOCK + ESPFS_BLOCK_OVERLAP : 1;
    g_autofree char *place = describe(map, probe->fault_offset, probe->fault_offset + reach);
    return espfs_fail(error, EBADMSG, "%s: damaged %s: %s at byte %" PRIu64, map->path, place,
                      probe->fault, probe->fault_offset);
}

void espfs_probe_fault(EspfsProbe *probe, uint64_t offset, const char *cause)
{
    if (probe->fault)
        return;
    probe->fault = cause;
    probe->fault_offset = offset;
}

void espfs_probe_check_block(EspfsProbe *probe, uint64_t block)
{
    if (probe->fault)
        return; /* the result is lost already */
    if (block_is_right(probe->map, block))
        atomic_store_explicit(&probe->map->sound[block], 1, memory_order_relaxed);
    else
        espfs_probe_fault(probe, block * ESPFS_BLOCK, wrong_checksum);
}

const uint8_t *espfs_probe_range(EspfsProbe *probe, uint64_t offset, uint64_t size)
{
    for (uint64_t at = offset; at < offset + size; at = (at | (ESPFS_BLOCK - 1)) + 1)
        espfs_probe_touch(probe, at);
    return probe->bytes + offset;
}
