/* Compares symbols with a needle, many at a time, expanding each no further than it agrees. */
#pragma once

#include "core/grammar/search.h"

#define ESPFS_MISMATCH UINT32_MAX

typedef enum {
    ESPFS_FORWARD,  /* the symbols start at the given positions */
    ESPFS_BACKWARD, /* they end there */
} EspfsDirection;

typedef struct EspfsMemo EspfsMemo;

/* Remembers comparisons, without which a long periodic needle would take quadratic time. Returns
 * NULL for a needle too short to need it. Free it with g_free(). */
EspfsMemo *espfs_memo_new(uint32_t needle_length);

/* Moves each position, which has some of the needle ahead of it, past its symbol or to the end of
 * the needle, or sets it to ESPFS_MISMATCH. Takes up to ESPFS_LEVEL_BATCH. */
void espfs_compare(EspfsGrammarSearch *search, EspfsMemo *memo, EspfsDirection direction,
                   unsigned level, const uint32_t *numbers, uint32_t *positions, size_t count);
