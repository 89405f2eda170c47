/* The extended attributes of one file, as they are gathered. */
#pragma once

#include "core/archive/tree.h"

/* An array of EspfsXattr that owns their names and values. */
GArray *espfs_xattrs_new(void);
void espfs_xattrs_add(GArray *xattrs, const char *name, const void *value, size_t size);
