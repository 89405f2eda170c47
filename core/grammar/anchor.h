/* The anchors of a needle. An anchor is a stretch of the needle, and the symbols of one level of
 * which every occurrence has one there. Any anchor gives the same hits; a rare one gives them
 * sooner.
 *
 * The anchors of a string are the symbols of its fringe (see parser.h), named through the reverse
 * dictionary, and the best is its core. Those of a needle with byte sets are its positions. */
#pragma once

#include "core/grammar/search.h"

typedef struct {
    unsigned level;
    uint32_t number; /* above level 0, where the needle tells which bytes there may be */
    uint32_t start;
    uint32_t end;
} EspfsAnchor;

/* Appends anchors for the middle of the needle to `anchors`, from left to right and without gaps,
 * and sets *best to the index of the likeliest. Returns false if the needle cannot occur. */
bool espfs_list_anchors(EspfsGrammarSearch *search, GArray *anchors, size_t *best);
