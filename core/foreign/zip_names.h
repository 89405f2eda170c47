/* The true names of a zip file's members, from its central directory.
 *
 * libarchive composes the accents of UTF-8 names, which changes their bytes and can give two
 * members one name, and it passes on DOS and Windows names in code page 437 as they are. */
#pragma once

#include "core/base/error.h"

typedef struct EspfsZipNames EspfsZipNames;

/* Returns NULL if the file has no central directory. Does not move `fd`. */
EspfsZipNames *espfs_zip_names_read(int fd);
void espfs_zip_names_free(EspfsZipNames *names);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsZipNames, espfs_zip_names_free)

/* Returns the true name of the member that libarchive calls `given`. Call it once for each member,
 * in the order of the file. */
char *espfs_zip_names_take(EspfsZipNames *names, const char *given);
