/* Taking in files from the file system. */
#pragma once

#include "core/ingest/ingest.h"

typedef struct EspfsPlacement EspfsPlacement;
struct EspfsPlacement {
    const char *path;
    const char *destination;
    /* It is followed if it is a symlink, is never excluded, and must be readable. */
    bool sole;
    /* If not NULL, the destination from its byte `mirrored` on is the file's path from this
     * directory. The directories on that way keep their metadata, and may be excluded. */
    const char *base;
    size_t mirrored;
    /* An earlier source that this one lies within, or NULL. What that has brought is passed by. */
    const EspfsPlacement *outer;
};

typedef struct {
    bool one_file_system; /* a mount point is stored empty */
    bool exclude_caches;  /* of a directory with a valid CACHEDIR.TAG, only that is stored */
    const char *archive;  /* whose cache of unchanged files is to be used, or NULL */
} EspfsWalkOptions;

/* Puts each file at its destination, and a directory with everything below it, in order of name.
 * Hard links are kept, also between the sources. Symlinks are not followed, and a file that cannot
 * be read is left out. */
bool espfs_ingest_files(const EspfsIngest *ingest, const EspfsPlacement *sources, size_t count,
                        const EspfsWalkOptions *options, GError **error);
