/* For each file with several names, the name under which it was first given back. */
#pragma once

#include "core/export/selection.h"

typedef struct EspfsOriginals EspfsOriginals;

/* `selection` must outlive it. */
EspfsOriginals *espfs_originals_new(const EspfsSelection *selection);
void espfs_originals_free(EspfsOriginals *originals);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsOriginals, espfs_originals_free)

/* Call it before a file is given back. Sets `path` to the name that it can be linked to, or makes
 * it empty. An earlier file that had the path of this one is not linked to any more. */
bool espfs_originals_find(EspfsOriginals *originals, const EspfsVisit *visit, GString *path,
                          GError **error);

/* Call it after a file has been given back with its content. */
void espfs_originals_add(EspfsOriginals *originals, const EspfsVisit *visit);
