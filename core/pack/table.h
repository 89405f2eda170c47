/* Writes a part of the content table. */
#pragma once

#include "core/pack/catalog.h"

/* The part has the catalog's contents that `order`, an array of uint32_t, lists. All their chunks
 * have their place in the output. */
bool espfs_write_part(const EspfsCatalog *catalog, const GArray *order, uint32_t first_loose,
                      EspfsOutput *output, GError **error);
