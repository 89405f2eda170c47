/* The inside of a query, for the search layer alone. */
#pragma once

#include "core/pattern/literal.h"
#include "core/pattern/regex.h"

#include <stdatomic.h>

typedef struct {
    EspfsLiteral *literal; /* one of these two */
    EspfsRegex *regex;
    bool utf8;             /* the regex takes valid UTF-8 only */
    EspfsFactors *factors; /* or NULL */
} EspfsPattern;

struct EspfsQuery {
    atomic_uint references;
    EspfsQueryFlags flags;
    size_t count;
    EspfsPattern *patterns;
};
