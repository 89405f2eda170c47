/* Lists of patterns, as arrays of GBytes. */
#pragma once

#include "core/base/error.h"

GPtrArray *patterns_new(void);

/* Adds each line of an argument. As in grep, a final newline is followed by an empty pattern. */
void patterns_add_argument(GPtrArray *patterns, const char *argument);

/* Adds each line of a file; "-" is standard input. Warns of a byte order mark or CR LF. */
bool patterns_add_file(GPtrArray *patterns, const char *path, GError **error);
