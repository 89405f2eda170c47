/* What the steps of one search in one grammar share. The steps are, in order:
 *
 *     anchor.h   picks a symbol that every occurrence must hold, at a known place
 *     climb.h    goes up from it to the rules that cover the needle, comparing with compare.h
 *     marks.h    goes on from those to the roots, counting, and later down again for offsets */
#pragma once

#include "core/base/cancel.h"
#include "core/grammar/grammar.h"
#include "core/grammar/needle.h"

typedef struct {
    EspfsProbe *probe;
    const EspfsGrammar *grammar;
    const EspfsNeedle *needle;
    uint32_t length; /* the needle's, at most ESPFS_MAX_TEXT */
    const EspfsCancel *cancel;
    bool cancelled;
    uint32_t work; /* since `cancel` was last asked */
} EspfsGrammarSearch;

/* Counts `work` rules as looked at, and tells whether to go on. */
static inline bool espfs_search_continues(EspfsGrammarSearch *search, size_t work)
{
    search->work += (uint32_t)work;
    if (search->work >= 1 << 14) {
        search->work = 0;
        search->cancelled = search->cancelled || espfs_cancelled(search->cancel, NULL);
    }
    return !search->cancelled && !search->probe->fault;
}

/* A symbol that agrees with the needle where they overlap, which is at [start, end) of the needle.
 * At the needle's ends the symbol may reach further; how far does not matter. */
typedef struct {
    uint32_t number;
    uint32_t start;
    uint32_t end;
} EspfsPlacement;
