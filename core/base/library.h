/* Libraries that are loaded only when used.
 *
 * libarchive brings a dozen others with it, and linking to them would add milliseconds to every
 * start of the program: as much as a mount or a search takes. So such a library has a struct of
 * pointers to the functions that we call, with the names and types that its own header declares. */
#pragma once

#include "core/base/error.h"

#include <stddef.h>

/* For a list of functions given as a macro that takes a macro. */
#define ESPFS_LIBRARY_POINTER(function) __typeof__(function) *(function);
#define ESPFS_LIBRARY_NAME(function) #function,

/* Fills `table`, a struct of nothing but the pointers to the `count` functions in `names`. The
 * library stays loaded. */
bool espfs_library_load(const char *soname, const char *const *names, size_t count, void *table,
                        GError **error);
