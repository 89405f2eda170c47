/* An ascending sequence of `count` values below `universe`, in count + universe bits: value i sets
 * bit value + i. This is the paper's B(D1), and the counts within A(D2).
 *
 *     0 0 2 3 3, below 5:   1 1 0 0 1 0 1 1 0 0
 *
 * Select on the ones gives a value; select on the zeros tells where a value stands. For both, the
 * positions of evenly spaced ones and zeros are stored beside the bits. */
#pragma once

#include "core/succinct/column.h"

enum {
    ESPFS_UNARY_COLUMNS = 3, /* the bits, the samples of the zeros, those of the ones */
    ESPFS_UNARY_BATCH = 128,
};

/* How a bit is found within a word. Each needs more of the processor than the one before. */
typedef enum {
    ESPFS_BITS_PORTABLE,
    ESPFS_BITS_POPCNT,
    ESPFS_BITS_PDEP,
} EspfsBitTricks;

typedef struct {
    EspfsColumn bits;
    EspfsColumn samples[2]; /* by the kind of bit */
    uint32_t count;
    uint32_t universe;
    EspfsBitTricks tricks; /* the best that this processor has */
} EspfsUnary;

/* The indexes [first, end). */
typedef struct {
    uint32_t first;
    uint32_t end;
} EspfsRange;

static inline EspfsRange espfs_range_of(uint32_t index)
{
    return (EspfsRange){index, index + 1};
}

/* Returns false if the columns have the wrong shape. */
bool espfs_unary_open(EspfsUnary *unary, const EspfsColumn *columns, uint64_t count,
                      uint64_t universe);

/* Replaces each of up to a batch of indexes by the value there, which is below `universe` whatever
 * the bytes are. Meanwhile has the processor fetch those indexes of `companion`, unless NULL. */
void espfs_unary_get(EspfsProbe *probe, const EspfsUnary *unary, uint32_t *indexes, size_t count,
                     const EspfsColumn *companion);

/* Writes the values at one index or more. They ascend and are below `universe`, unless the probe
 * gets a fault. */
void espfs_unary_decode(EspfsProbe *probe, const EspfsUnary *unary, EspfsRange indexes,
                        uint32_t *values);

/* Where some values stand. There is at least one, and all are below `universe`. */
EspfsRange espfs_unary_find(EspfsProbe *probe, const EspfsUnary *unary, EspfsRange values);

/* To write one: make the bits, put each value, and finish, which appends the columns to `list`. */
EspfsVector *espfs_unary_begin(uint32_t count, uint32_t universe);
void espfs_unary_finish(EspfsVector *bits, GPtrArray *list);

static inline void espfs_unary_put(EspfsVector *bits, uint32_t index, uint32_t value)
{
    const uint32_t bit = value + index;
    bits->bytes[bit / 8] |= (uint8_t)(1U << bit % 8);
}
