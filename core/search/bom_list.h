/* The contents that start with a byte order mark. */
#pragma once

#include "core/archive/archive.h"

/* Appends them, ascending and as uint32_t. */
bool espfs_list_marked(EspfsArchive *archive, GArray *contents, GError **error);
