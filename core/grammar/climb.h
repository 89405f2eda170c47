/* Climbs the grammar from an anchor to the rules that cover the needle, a level at a time.
 *
 * Every occurrence in a text lies below one lowest rule, where it starts in the left child and ends
 * in the right one. That rule, with the place of the split, is a cover. The climb tries each parent
 * of a symbol and compares the sibling with the needle, so it visits a rule once for each way that
 * it fits, however often the rule occurs. */
#pragma once

#include "core/grammar/anchor.h"
#include "core/grammar/compare.h"

/* For each level, an array of uint64_t or NULL: the rule << 32 | the bytes of the needle that lie
 * in its right child, ascending. A needle of one byte has covers in level 0, with 0 for those. */
typedef struct {
    GArray *levels[ESPFS_MAX_LEVEL + 1];
} EspfsCovers;

void espfs_covers_clear(EspfsCovers *covers);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(EspfsCovers, espfs_covers_clear)

/* Parents of one placement: rules if it is their left child, slots of A(D2) if it is the right. */
typedef struct {
    EspfsRange range;
    uint32_t start;
    uint32_t end;
} EspfsParents;

typedef struct {
    EspfsGrammarSearch *search;
    EspfsMemo *memo;
    EspfsCovers covers;
    unsigned level;     /* to be climbed next */
    GArray *parents[2]; /* of EspfsParents: those to try there, from the left and the right */
    uint64_t spent;     /* on the steps so far, in left parents */
    uint64_t cost;      /* of those and the next */
} EspfsClimb;

/* `memo` may be NULL. */
void espfs_climb_begin(EspfsClimb *climb, EspfsGrammarSearch *search, EspfsMemo *memo,
                       const EspfsAnchor *anchor);
void espfs_climb_step(EspfsClimb *climb);
void espfs_climb_clear(EspfsClimb *climb);

static inline bool espfs_climb_is_done(const EspfsClimb *climb)
{
    return climb->parents[0]->len + climb->parents[1]->len == 0;
}
