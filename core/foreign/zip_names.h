/* The names in a zip. libarchive composes the accents of those in UTF-8, which changes their bytes
 * and can give two members one name, and cuts others in two at any byte that is a backslash. */
#pragma once

#include "core/foreign/zip.h"

/* Whether iconv knows `encoding`. */
bool espfs_is_name_encoding(const char *encoding);

/* Decodes the names that are not marked as UTF-8 from `encoding`. If that is NULL they are kept,
 * except that those from DOS or Windows that are not UTF-8 are taken as code page 437. All names
 * from there get slashes for their backslashes. Returns whether code page 437 was assumed. */
bool espfs_zip_decode_names(EspfsZip *zip, const char *encoding);

/* `text` in UTF-8, or NULL if it is not valid in `encoding`. */
char *espfs_decode_name(const char *text, const char *encoding);
