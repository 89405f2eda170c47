/* What can be told of a pattern at a glance. */
#pragma once

#include "core/base/error.h"
#include "core/pattern/flags.h"

typedef struct {
    bool literals;    /* some character stands for itself */
    bool capitals;    /* one of those is a capital letter */
    bool newline;     /* it asks for one, as \n */
    bool line_end;    /* it has a $ */
    bool spans_lines; /* false only if it surely matches the same in a line as in a whole text */
} EspfsTraits;

/* Of the flags only the syntax counts. The pattern need not be valid. */
EspfsTraits espfs_traits_of(const char *pattern, size_t size, EspfsQueryFlags flags);

/* The pattern with a CR before each newline that it asks for. */
GBytes *espfs_pattern_with_crs(GBytes *pattern, EspfsQueryFlags flags);
