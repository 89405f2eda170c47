/* The matches of a query in one content after another, for one thread. */
#pragma once

#include "core/search/plan.h"
#include "core/search/text.h"

typedef struct EspfsFinder EspfsFinder;

/* With `any_end` the caller has no use for where matches end. */
EspfsFinder *espfs_finder_new(const EspfsPlan *plan, bool any_end, const EspfsCancel *cancel);
void espfs_finder_free(EspfsFinder *finder);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsFinder, espfs_finder_free)

/* Turns to a content. Returns the text of it, which the caller may share, and in which a failure of
 * the finder is kept. */
EspfsText *espfs_finder_open(EspfsFinder *finder, uint32_t content, uint64_t size,
                             bool nul_ends_line);

/* Finds the leftmost match that starts within `starts`; of several patterns, the longest there. It
 * may be empty. Returns false if there is none, or on failure. Going forward is the quick way. */
bool espfs_finder_next(EspfsFinder *finder, EspfsSpan starts, EspfsSpan *match);
