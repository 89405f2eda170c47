/* Needles for text in UTF-16. */
#pragma once

#include "core/grammar/needle.h"

#include <glib.h>

/* Both `needle` and the result are arrays of EspfsByteSet. Text in UTF-16 holds the result wherever
 * its UTF-8 form holds `needle`. Returns NULL if nothing is sure. */
GArray *espfs_needle_in_utf16(const GArray *needle, bool big_endian);
