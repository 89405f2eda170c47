/* A grammar decoded into plain arrays, for a reader that wants much of its text. Making one costs
 * as much as reading a byte for every few rules in place; reading from it is then dozens of times
 * faster. It is immutable, and any number of threads may share it.
 *
 * The rules of one low level, the words, are spelled out. In a whole flat grammar each rule above
 * them is a node with its length and its two or three children:
 *
 *     nodes   [ 140 | a b c ] [ 61 | d e - ] ...      level 5 and up
 *     words   "static inline " "void " "return 0;\n}" ...
 *
 * Of a grammar that is too large for that, the words of a lower level still save most steps. */
#pragma once

#include "core/grammar/grammar.h"

enum {
    ESPFS_FLAT_WORD_LEVEL = 4, /* in a whole flat grammar */
    ESPFS_WORD_LENGTH_BITS = 7,
    ESPFS_WORD_ALIGNMENT = 4,
    ESPFS_WORD_COPY = 96, /* bytes that may be read from the start of any word */
};

typedef struct {
    uint32_t length;
    uint32_t children[3]; /* nodes, or in the lowest level words; the last of a pair is 0 */
} EspfsFlatNode;

typedef struct {
    unsigned word_level;
    uint8_t *text;
    uint32_t *words; /* by rule: its place in `text`, and its length. NULL if there are nodes */
    EspfsFlatNode *nodes;
    uint32_t first_nodes[ESPFS_MAX_LEVEL + 2]; /* by level, and one more for the end */
    size_t memory;
} EspfsFlat;

void espfs_flat_free(EspfsFlat *flat);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsFlat, espfs_flat_free)

static inline uint32_t espfs_word_length(uint32_t word)
{
    return word & ((1U << ESPFS_WORD_LENGTH_BITS) - 1);
}

static inline const uint8_t *espfs_word_bytes(const uint8_t *text, uint32_t word)
{
    return text + (size_t)(word >> ESPFS_WORD_LENGTH_BITS) * ESPFS_WORD_ALIGNMENT;
}

/* The node of a symbol, or NULL if it has none. */
static inline const EspfsFlatNode *espfs_flat_node(const EspfsFlat *flat, EspfsSymbol symbol)
{
    return flat && flat->nodes && symbol.level > flat->word_level
               ? &flat->nodes[flat->first_nodes[symbol.level] + symbol.number]
               : NULL;
}

/* Writes `size` bytes from `offset` on, which a symbol with a node must have. */
void espfs_flat_extract(const EspfsFlat *flat, EspfsSymbol symbol, uint32_t offset, uint8_t *buffer,
                        uint32_t size);
