/* What the steps of one search in one grammar share. The steps are, in order:
 *
 *     anchor.h   picks a symbol that every occurrence must hold, at a known place
 *     climb.h    goes up from it to the rules that cover the needle, comparing with compare.h
 *     covers.h   does those two, and tries another anchor if a climb gets long
 *     marks.h    goes on from those to the roots, counting, and later down again for offsets */
#pragma once

#include "core/base/cancel.h"
#include "core/grammar/grammar.h"
#include "core/grammar/needle.h"

enum {
    /* Trying a right parent costs as much as this many left ones, for the walk that finds it. */
    ESPFS_RIGHT_PARENT_COST = 3
};

typedef struct {
    EspfsProbe *probe;
    const EspfsGrammar *grammar;
    const EspfsNeedle *needle;
    uint32_t length; /* the needle's, at most ESPFS_MAX_TEXT */
    const EspfsCancel *cancel;
    bool impatient; /* has no use for counts without marks */
    bool cancelled;
    uint64_t spent; /* rules looked at */
    uint32_t work;  /* since `cancel` was last asked */
} EspfsGrammarSearch;

/* Counts `work` rules as looked at, and tells whether to go on. */
static inline bool espfs_search_continues(EspfsGrammarSearch *search, size_t work)
{
    search->spent += work;
    search->work += (uint32_t)work;
    if (search->work >= 1 << 14) {
        search->work = 0;
        search->cancelled = search->cancelled || espfs_cancelled(search->cancel, NULL);
    }
    return !search->cancelled && !search->probe->fault;
}

/* Symbols that agree with the needle where they overlap it, which is at [start, end) of the needle.
 * At the needle's ends they may reach further; how far does not matter. Only symbols that reach its
 * right end come several at a time. */
typedef struct {
    EspfsRange numbers;
    uint32_t start;
    uint32_t end;
} EspfsPlacement;
