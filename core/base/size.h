/* Sizes as people write them. */
#pragma once

#include "core/base/error.h"

#include <stdint.h>

/* Parses a decimal number of bytes with an optional K, M, G or T in either case, which are powers
 * of 1024 and may be followed by "B" or "iB". Returns false for anything else, or on overflow. */
bool espfs_parse_size(const char *text, uint64_t *size);
