/* A mapped file whose bytes are checked on first touch.
 *
 * Nothing reads the mapping except through a probe, which lasts for one operation on one thread:
 *
 *     EspfsProbe probe = espfs_probe_begin(map);
 *     ... espfs_column_get(&probe, ...) ...
 *     return espfs_probe_end(&probe, error);
 *
 * A load never fails. If its block is damaged, or the caller finds a value impossible, the probe
 * remembers that and the operation goes on with arbitrary values; espfs_probe_end() then rejects
 * the result. So hot loops have no error paths, and in return they keep two rules:
 *
 *  - Any bytes at all, even bytes that change between two loads, must not make them leave their
 *    buffers, allocate without bound or run for ever.
 *  - Nothing is handed out before espfs_probe_end() has accepted it, nor cached after a fault. */
#pragma once

#include "core/base/error.h"

#include <stdatomic.h>
#include <stdint.h>

enum {
    ESPFS_BLOCK = 4096,
    /* A block's checksum reaches this far into the next block, so that one check covers any load
     * of up to this many bytes. */
    ESPFS_BLOCK_OVERLAP = 32,
};

typedef struct EspfsMap EspfsMap;

typedef struct {
    EspfsMap *map;
    const uint8_t *bytes;
    const atomic_uchar *sound; /* per block: its checksum has been found right */
    const char *fault;         /* the first thing found wrong, or NULL */
    uint64_t fault_offset;
    uint32_t epoch; /* how often the file had been seen to change when the probe began */
} EspfsProbe;

/* Where a part of the file keeps its checksums. They cover the bytes from `first` to `table`, in
 * blocks that are counted from the start of the file. */
typedef struct {
    uint64_t first;
    uint64_t table; /* the offset of one 64-bit checksum per block */
    uint64_t salt;  /* XORed into each, which ties them to this file's header */
} EspfsChecksums;

static inline uint64_t espfs_blocks_in(uint64_t bytes)
{
    return (bytes + ESPFS_BLOCK - 1) / ESPFS_BLOCK;
}

/* A fuzzer cannot forge checksums, and is after the code behind them. */
static inline bool espfs_checksums_agree(uint64_t stored, uint64_t computed)
{
#ifdef FUZZING_BUILD_MODE_UNSAFE_FOR_PRODUCTION
    stored = computed;
#endif
    return stored == computed;
}

/* Opens a regular file. Nothing can be probed before espfs_map_cover(). */
EspfsMap *espfs_map_open(const char *path, GError **error);
void espfs_map_free(EspfsMap *map);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsMap, espfs_map_free)

int espfs_map_fd(const EspfsMap *map);
uint64_t espfs_map_size(const EspfsMap *map);
const char *espfs_map_path(const EspfsMap *map);

/* Maps the first `size` bytes, which are then the map's size. The file must have as many; and no
 * more, now or later, unless it `may_grow`. */
bool espfs_map_cover(EspfsMap *map, uint64_t size, bool may_grow, GError **error);

/* Adds a part that lies before those added so far, and shares no block with them. The caller has
 * checked that its table lies within the map. Not safe once other threads use the map. */
void espfs_map_add_checksums(EspfsMap *map, const EspfsChecksums *checksums);
uint64_t espfs_block_checksum(const void *bytes, size_t size, uint64_t block);

/* For error messages: appends to `text` the names of what lies in [offset, end), if anything. */
typedef void EspfsDescriber(const void *data, uint64_t offset, uint64_t end, GString *text);
void espfs_map_set_describer(EspfsMap *map, EspfsDescriber *describer, const void *data);

/* Says that this process is appending to the file, and keeps other writers out. From now on, a
 * write is no reason to check blocks again. */
void espfs_map_expect_writes(EspfsMap *map);

/* Has the kernel read a range that is about to be used, in one go and without what lies around it.
 * Other blocks are fetched when they are first touched: a few, or more in a run of them. */
void espfs_map_fetch(EspfsMap *map, uint64_t offset, uint64_t size);

/* Takes the file's pages out of this process's resident set; they come back when touched. */
void espfs_map_release(const EspfsMap *map);

/* For a SIGBUS handler, and safe in one. If `address` lies in the mapping, puts zeros there so that
 * the load can be repeated, makes every probe fail from now on, and returns true. */
bool espfs_map_absorb_fault(EspfsMap *map, const void *address);

EspfsProbe espfs_probe_begin(EspfsMap *map);

/* Fails with EBADMSG if the probe met damage, and with ESTALE if the file has been overwritten or
 * cut since it was opened. Costs one fstat(). The probe may be used and ended again. */
bool espfs_probe_end(const EspfsProbe *probe, GError **error);

/* Records that the bytes at `offset` cannot be right. `cause` is a string literal. */
void espfs_probe_fault(EspfsProbe *probe, uint64_t offset, const char *cause);

void espfs_probe_check_block(EspfsProbe *probe, uint64_t block);

/* Whether the bytes at `offset` have been checked. `sound` is a probe's. */
static inline bool espfs_is_sound(const atomic_uchar *sound, uint64_t offset)
{
    return G_LIKELY(atomic_load_explicit(&sound[offset / ESPFS_BLOCK], memory_order_relaxed));
}

/* Returns the bytes at `offset`, of which ESPFS_BLOCK_OVERLAP may be read. */
static inline const uint8_t *espfs_probe_touch(EspfsProbe *probe, uint64_t offset)
{
    if (!espfs_is_sound(probe->sound, offset))
        espfs_probe_check_block(probe, offset / ESPFS_BLOCK);
    return probe->bytes + offset;
}

/* The same for any number of bytes, which must lie before their checksum table. */
const uint8_t *espfs_probe_range(EspfsProbe *probe, uint64_t offset, uint64_t size);
