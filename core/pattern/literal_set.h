/* Matching many literals in one pass over a text in memory. */
#pragma once

#include "core/pattern/literal.h"

typedef struct EspfsLiteralSet EspfsLiteralSet;

/* The literals, an array of pointers, must outlive the set. */
EspfsLiteralSet *espfs_literal_set_new(const GPtrArray *literals);
void espfs_literal_set_free(EspfsLiteralSet *set);

size_t espfs_literal_set_reach(const EspfsLiteralSet *set);

/* Whether one of them is nothing but NUL bytes. */
bool espfs_literal_set_matches_zeros(const EspfsLiteralSet *set);

/* As espfs_literal_find(). Of several matches at one place it gives the longest. */
bool espfs_literal_set_find(const EspfsLiteralSet *set, const uint8_t *text, size_t size,
                            EspfsSpan starts, EspfsSpan *match);
