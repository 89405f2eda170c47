/* Checking a whole archive. */
#pragma once

#include "core/archive/archive.h"

typedef struct {
    /* `path` is NULL for damage to a section. Otherwise it names a file that cannot be read, or a
     * directory that cannot be listed in full; the root is ".". One cause may come several times.
     */
    void (*found)(void *data, const char *path, const GError *cause);
    void *data;
} EspfsDamageSink;

/* Checks every checksum, the structure of every section and the hash of every content, on up to
 * `threads` threads. Reports the sections and then the files, on the caller's thread. Returns
 * whether the archive is sound. */
bool espfs_archive_verify(EspfsArchive *archive, unsigned threads, const EspfsDamageSink *sink);
