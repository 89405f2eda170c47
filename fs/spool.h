/* The text of a view: written once, then read at any offset by any number of threads. A short one
 * stays in memory. A long one moves to a nameless file in $TMPDIR, or else /var/tmp or /tmp. */
#pragma once

#include "core/base/error.h"

#include <stdint.h>

typedef struct {
    uint64_t size;
    GByteArray *bytes; /* NULL once the text is in `fd` */
    int fd;
} FsSpool;

FsSpool *fs_spool_new(void);
void fs_spool_free(FsSpool *spool);

/* Fits EspfsSink. */
bool fs_spool_write(void *spool, const void *bytes, size_t size, GError **error);

/* The range must lie within the text. */
bool fs_spool_read(const FsSpool *spool, uint64_t offset, void *buffer, size_t size,
                   GError **error);
