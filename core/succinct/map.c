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

#ifdef __x86_64__
#include <immintrin.h>
#endif

/* At a fault the kernel reads megabytes around the page, unless that is on its way already. So
 * every cluster of the file is asked for before it is first touched. */
enum {
    CLUSTER = 4 * ESPFS_BLOCK,
    LONGEST_RUN = 128,      /* clusters fetched ahead of a reader that goes straight on */
    FETCH_STEP = 128 << 10, /* the kernel takes no more at a time than it would read ahead */
    UNFETCHED = 0,
    FETCHED_AT_A_TOUCH,
    FETCHED_ON_REQUEST,
};

struct EspfsMap {
    char *path;
    int fd;
    uint8_t *bytes;
    uint64_t size;
    bool may_grow;
    GArray *parts; /* of EspfsChecksums, descending */
    uint64_t blocks;
    atomic_uchar *sound;
    atomic_uchar *fetched; /* per cluster; NULL if reading is left to the kernel */
    EspfsDescriber *describer;
    const void *describer_data;

    uint64_t mtime;         /* when opened */
    _Atomic uint64_t stamp; /* of the file when it was last looked at */
    _Atomic uint32_t epoch; /* how many changes of the stamp have been seen */
    atomic_bool expects_writes;
    atomic_bool stale; /* for good: what was read, and cached, since the change is suspect */

    pthread_mutex_t rechecking;
    uint32_t *trusted_until; /* per block: the epoch that last took its mark in `sound` away */
    uint32_t rechecked;      /* blocks trusted until after this epoch are known to be right */
};

static uint64_t nanoseconds(struct timespec time)
{
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

/* Differs after every write, also one whose mtime was put back. */
static uint64_t stamp_of(const struct stat *status)
{
    const uint64_t facts[] = {(uint64_t)status->st_size, nanoseconds(status->st_mtim),
                              nanoseconds(status->st_ctim)};
    return XXH3_64bits(facts, sizeof facts);
}

static bool open_file(EspfsMap *map, GError **error)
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
    return true;
}

EspfsMap *espfs_map_open(const char *path, GError **error)
{
    g_autoptr(EspfsMap) map = g_new0(EspfsMap, 1);
    map->path = g_strdup(path);
    pthread_mutex_init(&map->rechecking, NULL);
    map->parts = g_array_new(false, false, sizeof(EspfsChecksums));
    return open_file(map, error) ? g_steal_pointer(&map) : NULL;
}

bool espfs_map_cover(EspfsMap *map, uint64_t size, bool may_grow, GError **error)
{
    struct stat status;
    if (fstat(map->fd, &status) != 0)
        return espfs_fail_errno(error, "%s", map->path);
    const uint64_t actual = (uint64_t)status.st_size;
    if (actual < size || (actual > size && !may_grow))
        return espfs_fail(error, EBADMSG, "%s: damaged: %s: %" PRIu64 " bytes instead of %" PRIu64,
                          map->path, actual < size ? "truncated" : "too long", actual, size);
    if (size > G_MAXSSIZE)
        return espfs_fail(error, EFBIG, "%s: too large for this machine", map->path);

    map->size = size;
    map->may_grow = may_grow;
    map->mtime = nanoseconds(status.st_mtim);
    map->stamp = stamp_of(&status);
    map->blocks = espfs_blocks_in(size);
    map->sound = g_new0(atomic_uchar, map->blocks);
    void *bytes = mmap(NULL, map->size, PROT_READ, MAP_PRIVATE, map->fd, 0);
    if (bytes == MAP_FAILED)
        return espfs_fail_errno(error, "%s", map->path);
    map->bytes = bytes;
    /* A file that cannot grow is of format 1, where any read goes all over a huge grammar. */
    if (may_grow)
        map->fetched = g_new0(atomic_uchar, size / CLUSTER + 1);
    else
        madvise(bytes, map->size, MADV_HUGEPAGE);
    return true;
}

void espfs_map_free(EspfsMap *map)
{
    if (!map)
        return;
    g_array_unref(map->parts);
    if (map->bytes)
        munmap(map->bytes, map->size);
    if (map->fd >= 0)
        close(map->fd);
    pthread_mutex_destroy(&map->rechecking);
    g_free(map->trusted_until);
    g_free(map->fetched);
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

void espfs_map_add_checksums(EspfsMap *map, const EspfsChecksums *checksums)
{
    g_array_append_vals(map->parts, checksums, 1);
}

#ifdef __x86_64__
/* The same hash, by the widest vectors that the processor has. Not every build of xxHash has it. */
XXH64_hash_t XXH3_64bits_dispatch(const void *bytes, size_t size) __attribute__((weak));

/* Debian 12's build returns with the upper halves of the vector registers in use. Until they are
 * cleared, Intel's processors stall at every change between SSE and AVX code, as around memcpy. */
__attribute__((target("avx"))) static uint64_t hash_avx(const void *bytes, size_t size)
{
    const uint64_t hash = XXH3_64bits_dispatch(bytes, size);
    _mm256_zeroupper();
    return hash;
}
#endif

uint64_t espfs_block_checksum(const void *bytes, size_t size, uint64_t block)
{
#ifdef __x86_64__
    if (XXH3_64bits_dispatch && __builtin_cpu_supports("avx"))
        return hash_avx(bytes, size) + block;
#endif
    return XXH3_64bits(bytes, size) + block;
}

void espfs_map_set_describer(EspfsMap *map, EspfsDescriber *describer, const void *data)
{
    map->describer = describer;
    map->describer_data = data;
}

void espfs_map_expect_writes(EspfsMap *map)
{
    map->expects_writes = true;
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

static const EspfsChecksums *part_holding(const EspfsMap *map, uint64_t block)
{
    const EspfsChecksums *parts = (const void *)map->parts->data;
    size_t first = 0;
    for (size_t last = map->parts->len - 1; first < last;) {
        const size_t middle = first + (last - first) / 2;
        if (parts[middle].first / ESPFS_BLOCK > block)
            first = middle + 1;
        else
            last = middle;
    }
    return &parts[first];
}

static void request(const EspfsMap *map, uint64_t start, uint64_t end)
{
    for (; start < end; start += FETCH_STEP)
        posix_fadvise(map->fd, (off_t)start, (off_t)MIN(end - start, FETCH_STEP),
                      POSIX_FADV_WILLNEED);
}

/* Asks for the clusters [first, end), the start of the next, and their checksums. */
static void fetch_clusters(EspfsMap *map, uint64_t first, uint64_t end, uint8_t how)
{
    const uint64_t stop = MIN(end * CLUSTER + ESPFS_BLOCK, map->size);
    request(map, first * CLUSTER, stop);
    for (uint64_t block = first * CLUSTER / ESPFS_BLOCK; block < espfs_blocks_in(stop); block++) {
        const EspfsChecksums *part = part_holding(map, block);
        const uint64_t origin = part->first / ESPFS_BLOCK;
        const uint64_t last = MIN(stop, part->table) / ESPFS_BLOCK;
        if (block < origin || block > last)
            continue;
        request(map, part->table + (block - origin) * 8, part->table + (last - origin + 1) * 8);
        block = last;
    }
    for (uint64_t cluster = first; cluster < end && cluster * CLUSTER < map->size; cluster++)
        atomic_store_explicit(&map->fetched[cluster], how, memory_order_relaxed);
}

void espfs_map_fetch(EspfsMap *map, uint64_t offset, uint64_t size)
{
    if (map->fetched)
        fetch_clusters(map, offset / CLUSTER, (offset + size) / CLUSTER + 1, FETCHED_ON_REQUEST);
}

static void fetch_at_touch(EspfsMap *map, uint64_t block)
{
    const uint64_t cluster = block * ESPFS_BLOCK / CLUSTER;
    if (!map->fetched || map->fetched[cluster] != UNFETCHED)
        return;
    uint64_t run = 0;
    while (run < MIN(cluster, LONGEST_RUN) && map->fetched[cluster - run - 1] == FETCHED_AT_A_TOUCH)
        run++;
    fetch_clusters(map, cluster, cluster + MAX(run, 1), FETCHED_AT_A_TOUCH);
}

static bool block_is_right(const EspfsMap *map, uint64_t block)
{
    const EspfsChecksums *part = part_holding(map, block);
    const uint64_t start = MAX(block * ESPFS_BLOCK, part->first);
    const uint64_t end = MIN((block + 1) * ESPFS_BLOCK + ESPFS_BLOCK_OVERLAP, part->table);
    if (block < part->first / ESPFS_BLOCK || start >= end)
        return false;
    const uint64_t stored =
        espfs_load64(map->bytes + part->table + (block - part->first / ESPFS_BLOCK) * 8);
    return espfs_checksums_agree(stored ^ part->salt,
                                 espfs_block_checksum(map->bytes + start, end - start, block));
}

/* Takes all marks away, so that the next change costs only what has been read since this one. The
 * last block counts as read, for it gives another archive in the same file away. */
static void begin_epoch(EspfsMap *map)
{
    const uint32_t epoch = map->epoch + 1;
    if (!map->trusted_until)
        map->trusted_until = g_new0(uint32_t, map->blocks);
    map->trusted_until[(g_array_index(map->parts, EspfsChecksums, 0).table - 1) / ESPFS_BLOCK] =
        epoch;
    for (uint64_t block = 0; block < map->blocks; block++)
        if (atomic_load_explicit(&map->sound[block], memory_order_relaxed) &&
            atomic_exchange(&map->sound[block], 0))
            map->trusted_until[block] = epoch;
    map->rechecked = epoch;
    map->epoch = epoch;
}

/* Checks again the blocks that a probe of `epoch` may have trusted, unless that has been done. */
static void recheck(EspfsMap *map, uint64_t stamp, uint32_t epoch)
{
    pthread_mutex_lock(&map->rechecking);
    if (stamp != map->stamp)
        begin_epoch(map);
    for (uint64_t block = 0; epoch < map->rechecked && !map->stale && block < map->blocks;
         block++) {
        const uint32_t until = map->trusted_until[block];
        if (epoch < until && until <= map->rechecked && !block_is_right(map, block))
            map->stale = true;
    }
    map->rechecked = MIN(map->rechecked, epoch);
    map->stamp = stamp;
    pthread_mutex_unlock(&map->rechecking);
}

/* Whether the bytes that a probe of `epoch` has read are still those that were opened.
 *
 * A write sets the file's times before it changes a byte, so a look after an operation shows
 * whether anything may have moved under it. Mostly it was an append, a rename or a chmod; the
 * blocks that were trusted tell. */
static bool is_unchanged(EspfsMap *map, uint32_t epoch)
{
    struct stat status;
    if (map->stale || fstat(map->fd, &status) != 0)
        return false;
    const uint64_t size = (uint64_t)status.st_size;
    if (size < map->size ||
        (!map->may_grow && (size != map->size || nanoseconds(status.st_mtim) != map->mtime)))
        map->stale = true;
    else if (!map->expects_writes && (stamp_of(&status) != map->stamp || epoch != map->epoch))
        recheck(map, stamp_of(&status), epoch);
    return !map->stale;
}

EspfsProbe espfs_probe_begin(EspfsMap *map)
{
    return (EspfsProbe){.map = map, .bytes = map->bytes, .sound = map->sound, .epoch = map->epoch};
}

static char *describe(const EspfsMap *map, uint64_t offset, uint64_t end)
{
    GString *text = g_string_new(NULL);
    if (map->describer)
        map->describer(map->describer_data, offset, end, text);
    if (text->len == 0)
        g_string_append(text, "section table");
    return g_string_free(text, false);
}

static const char wrong_checksum[] = "wrong checksum";

bool espfs_probe_end(const EspfsProbe *probe, GError **error)
{
    EspfsMap *map = probe->map;
    if (!is_unchanged(map, probe->epoch))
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
    fetch_at_touch(probe->map, block);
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
