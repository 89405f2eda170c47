/* Arrays of unsigned integers of one bit width: the only kind of data that an archive holds.
 *
 * Value i takes bits [i * width, (i + 1) * width) of a little-endian bit string. A vector is such
 * an array in memory, being built; a column is one in a mapped file, being read. */
#pragma once

#include "core/base/bytes.h"
#include "core/succinct/map.h"

/* Widths are 0 to 57, or 64: one unaligned 64-bit load then holds any value whole. */
enum {
    ESPFS_MAX_PACKED_WIDTH = 57
};

typedef struct {
    uint64_t offset; /* of the first byte in the file */
    uint64_t count;
    uint64_t mask;
    unsigned width;
} EspfsColumn;

typedef struct {
    uint8_t *bytes;
    uint64_t count;
    unsigned width;
} EspfsVector;

/* The least width that holds `largest`. */
static inline unsigned espfs_width_for(uint64_t largest)
{
    const unsigned bits = largest ? 64 - (unsigned)__builtin_clzll(largest) : 0;
    return bits > ESPFS_MAX_PACKED_WIDTH ? 64 : bits;
}

/* The bytes that `count` values take: a whole number of 64-bit words. */
static inline uint64_t espfs_packed_size(uint64_t count, unsigned width)
{
    return (count * width + 63) / 64 * 8;
}

/* An index out of range is a fault of the probe, and gives 0. */
static inline uint64_t espfs_column_get(EspfsProbe *probe, const EspfsColumn *column, uint64_t i)
{
    if (G_UNLIKELY(i >= column->count)) {
        espfs_probe_fault(probe, column->offset, "reference out of range");
        return 0;
    }
    const uint64_t bit = i * column->width;
    const uint8_t *bytes = espfs_probe_touch(probe, column->offset + bit / 8);
    return espfs_load64(bytes) >> bit % 8 & column->mask;
}

/* Sets values[i] to the value at indexes[i] >> shift, for a column at most 32 bits wide. Takes half
 * the instructions of as many espfs_column_get(). */
void espfs_column_gather(EspfsProbe *probe, const EspfsColumn *column, const uint32_t *indexes,
                         unsigned shift, size_t count, uint32_t *restrict values);

static inline void espfs_column_prefetch(const EspfsProbe *probe, const EspfsColumn *column,
                                         uint64_t i)
{
    __builtin_prefetch(probe->bytes + column->offset + i * column->width / 8);
}

/* Values [first, first + count) of a column of width 8, in place. NULL, and a fault of the probe,
 * if they are out of range or the width is another. */
const uint8_t *espfs_column_bytes(EspfsProbe *probe, const EspfsColumn *column, uint64_t first,
                                  uint64_t count);

/* The first index in [first, end) of an ascending column with a value of at least `value`, or
 * `end` if there is none. */
uint64_t espfs_column_lower_bound(EspfsProbe *probe, const EspfsColumn *column, uint64_t first,
                                  uint64_t end, uint64_t value);

/* A vector of zeros. */
EspfsVector *espfs_vector_new(uint64_t count, unsigned width);
void espfs_vector_free(EspfsVector *vector);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsVector, espfs_vector_free)

/* Copies of plain arrays: integers in the least width that holds them, bytes in width 8. */
EspfsVector *espfs_vector_pack32(const uint32_t *values, uint64_t count);
EspfsVector *espfs_vector_pack64(const uint64_t *values, uint64_t count);
EspfsVector *espfs_vector_of_bytes(const void *bytes, uint64_t count);

/* Sets a value that is still 0. */
static inline void espfs_vector_set(EspfsVector *vector, uint64_t i, uint64_t value)
{
    const uint64_t bit = i * vector->width;
    uint8_t *bytes = vector->bytes + bit / 8;
    espfs_store64(bytes, espfs_load64(bytes) | value << bit % 8);
}

/* An empty list of vectors that owns its members: the content of one section. */
GPtrArray *espfs_vector_list_new(void);
