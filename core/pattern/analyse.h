/* What every match of an expression must hold. */
#pragma once

#include "core/pattern/factors.h"

/* `pattern` is an expression that PCRE2 has accepted. Returns NULL if nothing is sure. */
EspfsFactors *espfs_analyse(const GString *pattern, bool caseless, bool utf8, EspfsFolder *folder);
