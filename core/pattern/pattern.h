/* The inside of a query, for the search layer alone. */
#pragma once

#include "core/pattern/literal_set.h"
#include "core/pattern/query.h"
#include "core/pattern/regex.h"

#include <stdatomic.h>

typedef struct {
    EspfsLiteral *literal; /* one of these three */
    EspfsRegex *regex;
    EspfsLiteralSet *set;
    bool utf8;             /* the regex takes valid UTF-8 only */
    bool spans_lines;      /* the regex takes a whole text, and not its lines */
    EspfsFactors *factors; /* or NULL */
} EspfsPattern;

struct EspfsQuery {
    atomic_uint references;
    EspfsQueryFlags flags;
    bool spans_lines; /* some pattern does */
    size_t count;
    /* One more follows them. If there are several literals it is the set of those, else empty. */
    EspfsPattern *patterns;
};
