/* The matches of a query in one document after another, for one thread. */
#pragma once

#include "core/pattern/plan.h"
#include "core/search/text.h"

typedef struct EspfsMatcher EspfsMatcher;

/* With `any_end` the caller has no use for where matches end. */
EspfsMatcher *espfs_matcher_new(const EspfsPlan *plan, bool any_end, const EspfsCancel *cancel);
void espfs_matcher_free(EspfsMatcher *matcher);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsMatcher, espfs_matcher_free)

/* Turns to a document. Returns the text of it, which the caller may share, and in which a failure
 * of the matcher is kept. */
EspfsText *espfs_matcher_open(EspfsMatcher *matcher, const EspfsDocument *document,
                              bool nul_ends_line);

/* Finds the leftmost match that starts within `starts`; of several patterns, the longest there. It
 * may be empty. Returns false if there is none, or on failure. Going forward is the quick way. */
bool espfs_matcher_next(EspfsMatcher *matcher, EspfsSpan starts, EspfsSpan *match);
