/* Taking in files from the file system. */
#pragma once

#include "core/ingest/ingest.h"

typedef struct {
    const char *path;
    const char *destination;
} EspfsPlacement;

/* Puts each file at its destination, and a directory with everything below it, in order of name.
 * Hard links are kept, also between the sources. Symlinks are not followed, and a file that cannot
 * be read is left out, but for a sole source: that is followed, is never excluded, and must be
 * readable. */
bool espfs_ingest_files(const EspfsIngest *ingest, const EspfsPlacement *sources, size_t count,
                        GError **error);
