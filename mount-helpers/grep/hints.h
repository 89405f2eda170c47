/* Why `espfs grep` may have found nothing. */
#pragma once

#include "mount-helpers/grep/settings.h"

/* Prints one warning if there is a likely reason. `grep` is the search that found nothing, and was
 * made of the other arguments. */
void grep_print_hint(const GrepSettings *settings, EspfsArchive *archive, const GArray *roots,
                     EspfsGrepOptions options, const EspfsGrep *grep);
