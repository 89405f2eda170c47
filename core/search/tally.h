/* Counting a query's hits content by content, with no regard to the files that have them. */
#pragma once

#include "core/archive/archive.h"
#include "core/pattern/plan.h"

/* Returns the contents that have hits, ascending, as EspfsTally. The hits are those of result.h.
 * `bytes` and `options` are as for espfs_plan_new(). */
GArray *espfs_tally(EspfsArchive *archive, EspfsQuery *query, uint64_t bytes,
                    const EspfsFindOptions *options, GError **error);
