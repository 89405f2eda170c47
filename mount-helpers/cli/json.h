/* Writing JSON. */
#pragma once

#include <glib.h>

/* Appends a comma and the member `key`. Bytes that are not UTF-8 become U+FFFD, and a second
 * member, `key`_base64, then holds the exact bytes. */
void cli_json_string(GString *out, const char *key, const char *text, size_t size);
