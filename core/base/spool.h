/* A text that is written once, then read at any offset by any number of threads. A short one stays
 * in memory. A long one moves to a nameless file in $TMPDIR, or else /var/tmp or /tmp. */
#pragma once

#include "core/base/error.h"

#include <stdint.h>

typedef struct {
    uint64_t size;
    GByteArray *bytes; /* NULL once the text is in `fd` */
    int fd;
} EspfsSpool;

EspfsSpool *espfs_spool_new(void);
void espfs_spool_free(EspfsSpool *spool);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsSpool, espfs_spool_free)

/* Fits EspfsSink. */
bool espfs_spool_write(void *spool, const void *bytes, size_t size, GError **error);

/* Appends zeros, which in a file take no room. */
bool espfs_spool_write_zeros(EspfsSpool *spool, uint64_t size, GError **error);

/* The range must lie within the text. */
bool espfs_spool_read(const EspfsSpool *spool, uint64_t offset, void *buffer, size_t size,
                      GError **error);
