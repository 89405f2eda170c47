/* Matching a literal in memory, with or without case, as a word or as a line. */
#pragma once

#include "core/base/error.h"
#include "core/pattern/factors.h"
#include "core/pattern/flags.h"
#include "core/pattern/span.h"

typedef struct EspfsLiteral EspfsLiteral;

/* `size` is at least 1. */
EspfsLiteral *espfs_literal_new(const uint8_t *bytes, size_t size, EspfsQueryFlags flags,
                                EspfsFolder *folder);
void espfs_literal_free(EspfsLiteral *literal);

EspfsFactors *espfs_literal_factors(const EspfsLiteral *literal);

/* No match is longer than this. */
size_t espfs_literal_reach(const EspfsLiteral *literal);

/* If every hit of the first of its factors is a match, the length of that; otherwise 0. */
size_t espfs_literal_sure_length(const EspfsLiteral *literal);

size_t espfs_literal_nul_count(const EspfsLiteral *literal);

/* Finds the first match that starts within `starts`. Unless the file ends sooner, `text` must
 * extend ESPFS_UTF8_MAX bytes to either side of any match that might start there. */
bool espfs_literal_find(const EspfsLiteral *literal, const uint8_t *text, size_t size,
                        EspfsSpan starts, EspfsSpan *match);

/* The end of the match that starts at `at`, or 0 if none does. The same holds for `text`. */
size_t espfs_literal_end(const EspfsLiteral *literal, const uint8_t *text, size_t size, size_t at);

typedef void EspfsPrefixFunc(void *data, const EspfsLiteral *literal, const uint8_t *bytes,
                             size_t size);

/* Calls `func` with a few strings, of which every match begins with one, but for the case of ASCII
 * letters. They have about `size` bytes, at most 8, unless the literal is shorter or has many
 * forms.
 */
void espfs_literal_prefixes(const EspfsLiteral *literal, size_t size, EspfsPrefixFunc *func,
                            void *data);
