/* Carries contents over from the base into the catalog. */
#pragma once

#include "core/pack/intake.h"
#include "core/pack/segmenter.h"

/* For an append. Adds the contents of the last parts of the base's table, as many as keep the parts
 * few, to the catalog and to `order`, and retires those parts. Their chunks stay where they are. */
bool espfs_import_last_parts(EspfsIntake *intake, GArray *order, GError **error);

/* For a rewrite. Adds the contents for which keep[content] is set to the catalog and to `order`.
 * Those of format 1 are read, and go into the backlog like any input. */
bool espfs_import_contents(EspfsIntake *intake, const bool *keep, GArray *order, GError **error);

/* Then, for the chunks in the base that the contents of `order` use: writes the stored ones; moves
 * the text of those segments to the backlog that are loose, or too small or too large for `rules`;
 * and returns the other segments, as an array of EspfsHost. */
GArray *espfs_import_chunks(EspfsIntake *intake, const GArray *order, uint64_t rules,
                            GError **error);
