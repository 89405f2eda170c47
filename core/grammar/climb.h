/* Climbs the grammar from an anchor to the rules that cover the needle.
 *
 * Every occurrence in a text lies below one lowest rule, where it starts in the left child and ends
 * in the right one. That rule, with the number of bytes on the left, is a cover. The climb tries
 * each parent of a symbol and compares the sibling with the needle, so it visits a rule once for
 * each way that it fits, however often the rule occurs. */
#pragma once

#include "core/grammar/search.h"

/* For each level, an array of uint64_t or NULL: the rule << 32 | the bytes of the needle that lie
 * in its right child, ascending. A needle of one byte has covers in level 0, with 0 for those. */
typedef struct {
    GArray *levels[ESPFS_MAX_LEVEL + 1];
} EspfsCovers;

/* Fills zeroed covers. `anchors` are EspfsPlacements in `level`, and are overwritten. */
void espfs_climb(EspfsGrammarSearch *search, unsigned level, GArray *anchors, EspfsCovers *covers);

void espfs_covers_clear(EspfsCovers *covers);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(EspfsCovers, espfs_covers_clear)
