/* Symbols and rules, as all of this layer sees them.
 *
 * The symbols of level 0 are the bytes. Those of a higher level are rules, numbered from 0 within
 * it. A rule has two children. The right one lies in the level below. In a pair, the paper's
 * 2-tree, so does the left one. In a triple, its 2-2-tree, the left one is a pair of the rule's own
 * level. */
#pragma once

#include <stdint.h>

enum {
    ESPFS_ALPHABET = 256,
    ESPFS_MAX_TEXT = 1 << 30,  /* bytes below one symbol */
    ESPFS_MAX_LEVEL = 30,      /* follows, as each level at least halves the text */
    ESPFS_MAX_RULES = 1 << 29, /* in one grammar */
};

typedef struct {
    uint32_t level;
    uint32_t number;
} EspfsSymbol;

/* Set in the left child of a triple. */
#define ESPFS_INNER (UINT32_C(1) << 31)

/* In a dictionary, the left child of a number that no rule has. */
#define ESPFS_NO_RULE UINT32_MAX

typedef struct {
    uint32_t left;
    uint32_t right;
} EspfsRule;
