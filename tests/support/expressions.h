/* Random expressions with texts that they often match, and PCRE2 used plainly to judge by. */
#pragma once

#include "core/pattern/query.h"
#include "core/pattern/span.h"

/* Valid UTF-8, but not always a valid expression. */
char *random_expression(GRand *random);

/* Appends `count` characters, some of them newlines; with `strays`, some invalid bytes too. */
void append_random_text(GRand *random, GString *text, size_t count, bool strays);

/* The matches that `grep -aobP` prints for valid UTF-8, as EspfsSpan, from PCRE2's interpreter with
 * all its optimisations off. NULL if the expression is bad or PCRE2 gives up. */
GArray *plain_matches(const char *expression, bool caseless, const GString *text);
