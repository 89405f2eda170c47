/* A sequence over a large alphabet with access and select, after Golynski, Munro and Rao: the
 * paper's A(D2).
 *
 * The sequence is cut into chunks of 2^chunk_bits positions. Sorting a chunk, stably, moves each
 * position to a slot. Two things are stored: the sorted chunks, as one unary sequence of the values
 * chunk * alphabet + symbol; and for each position its slot within its chunk.
 *
 *     sequence   c a c b      slots    2 0 3 1      sorted    a b c c
 *
 * Access reads the slot, and then the symbol there. Select finds a symbol's slots, and has to
 * invert the permutation: it follows the cycle through a slot until it comes back. One position in
 * each group of 2^shortcut_bits has a shortcut to the previous such position on its cycle, which
 * ends the walk after twice that many steps on average. A hash of the group tells which position
 * it is, so no bits mark them. The shortcuts follow the slots, in the same column. */
#pragma once

#include "core/succinct/unary.h"

enum {
    ESPFS_GMR_COLUMNS = ESPFS_UNARY_COLUMNS + 1,
    ESPFS_GMR_MAX_CHUNKS = 16,
    ESPFS_GMR_MAX_SHORTCUT_BITS = 4,
};

typedef struct {
    uint32_t count;
    uint32_t alphabet;
    unsigned chunk_bits;
    unsigned shortcut_bits;
} EspfsGmrShape;

typedef struct {
    EspfsGmrShape shape;
    EspfsUnary sorted;
    EspfsColumn slots;
} EspfsGmr;

/* The shape that takes the least space. `count` is 1 to 2^29, and so is `alphabet`. */
EspfsGmrShape espfs_gmr_shape(uint32_t count, uint32_t alphabet, unsigned shortcut_bits);

/* Appends the columns for a sequence to `list`. Overwrites `symbols`, which must have room for
 * espfs_gmr_room() values. */
size_t espfs_gmr_room(const EspfsGmrShape *shape);
void espfs_gmr_write(const EspfsGmrShape *shape, uint32_t *symbols, GPtrArray *list);

/* Returns false if the shape is impossible, or not that of the columns. */
bool espfs_gmr_open(EspfsGmr *gmr, const EspfsColumn *columns, const EspfsGmrShape *shape);

/* Replaces each of up to ESPFS_UNARY_BATCH positions by the symbol there, which is in the alphabet
 * whatever the bytes are. */
void espfs_gmr_access(EspfsProbe *probe, const EspfsGmr *gmr, uint32_t *positions, size_t count);

/* These two decode the whole sequence, far faster than access does, and a range at a time.
 *
 * The first writes the symbols of some slots to their places in `sorted`. If `names` is not NULL,
 * it has a value for each symbol, which is written instead; that costs no cache misses here, where
 * the symbols come by in order. Once all slots are done, the second writes what stands at some
 * positions to the start of `symbols`. */
void espfs_gmr_decode_sorted(EspfsProbe *probe, const EspfsGmr *gmr, EspfsRange slots,
                             const uint32_t *names, uint32_t *sorted);
void espfs_gmr_decode(EspfsProbe *probe, const EspfsGmr *gmr, EspfsRange positions,
                      const uint32_t *sorted, uint32_t *symbols);

/* Writes the slots that hold some symbols, a range for each chunk that has any. Returns how many.
 */
size_t espfs_gmr_slots(EspfsProbe *probe, const EspfsGmr *gmr, EspfsRange symbols,
                       EspfsRange ranges[ESPFS_GMR_MAX_CHUNKS]);

/* Replaces each of those slots by its position: the second half of select. The more there are, the
 * less each costs. */
void espfs_gmr_positions(EspfsProbe *probe, const EspfsGmr *gmr, uint32_t *slots, size_t count);
