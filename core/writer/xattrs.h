/* The extended attributes of one file, gathered for a draft. */
#pragma once

#include "core/archive/xattr_list.h"
#include "core/writer/draft.h"

/* Adds those of the open file `fd`, or if that is negative of `path`, which is not followed.
 * Returns 0, or an errno if any could not be read. */
int espfs_xattrs_read(GArray *xattrs, int fd, const char *path);

static inline void espfs_xattrs_lend(const GArray *xattrs, EspfsMetadata *metadata)
{
    metadata->xattrs = (const void *)xattrs->data;
    metadata->xattr_count = xattrs->len;
}
