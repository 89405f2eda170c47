/* One round of edit-sensitive parsing: cutting a string into blocks of two and three symbols.
 *
 * The cuts depend on the symbols' prints alone: 32-bit fingerprints of what they expand to. So a
 * text is parsed alike whatever its symbols happen to be numbered, by any thread and in any run.
 *
 * A valley is a position whose print is below its left neighbour's and not above its right one's,
 * and which is not among the first two or the last one. A block starts at every valley, and what
 * lies between two valleys is cut without a look beyond them. Hence:
 *
 *     A string that is split at a valley parses as its two parts do on their own, and whatever
 *     surrounds a string, it is cut alike from its first valley to its last.
 *
 * That gives a pattern its core. Searching
 * parses the pattern as the text was parsed, so all of this is part of the archive format. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* The top bits of a print rank the first byte below the symbol: line ends lowest, then blanks,
 * punctuation, capitals and all else. So blocks tend to start where lines and words do, which is
 * where repeats start; on source code that saves a sixth of the rules. */
#define ESPFS_PRINT_RANK UINT32_C(0xe0000000)

/* The print of a block, from those of its symbols. For a pair, `third` is 0. */
static inline uint32_t espfs_print_of_block(uint32_t first, uint32_t second, uint32_t third)
{
    const uint64_t sum = (((uint64_t)first << 32 | second) + 1) * UINT64_C(0x9e3779b97f4a7c15) +
                         third * UINT64_C(0xc2b2ae3d27d4eb4f);
    const uint64_t hash = (sum ^ sum >> 32) * UINT64_C(0xd6e8feb86659fd93);
    return (first & ESPFS_PRINT_RANK) | (uint32_t)(hash >> 35);
}

uint32_t espfs_print_of_byte(uint8_t byte);

/* The first and the last valley of a string, or 0 if it has none. */
size_t espfs_first_valley(const uint32_t *prints, size_t count);
size_t espfs_last_valley(const uint32_t *prints, size_t count);

/* Cuts a string of two or more symbols. Writes the size of each block to `sizes`, which has room
 * for count / 2 + 1, and returns how many there are. */
size_t espfs_cut_blocks(const uint32_t *prints, size_t count, uint8_t *sizes);
