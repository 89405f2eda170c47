/* Factors: needles of which every match of a pattern holds at least one. The index finds them, and
 * only the text around their hits is looked at. */
#pragma once

#include "core/grammar/needle.h"
#include "core/pattern/utf8.h"

typedef struct {
    GPtrArray *needles; /* each a GArray of EspfsByteSet */
    double frequency;   /* a guess at their hits per byte of text, good for comparing factors */
} EspfsFactors;

void espfs_factors_free(EspfsFactors *factors);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsFactors, espfs_factors_free)

/* Both take their arguments over. NULL stands for a pattern that has no factors. */
EspfsFactors *espfs_factors_either(EspfsFactors *first, EspfsFactors *second);
EspfsFactors *espfs_factors_rarer(EspfsFactors *first, EspfsFactors *second);

/* Characters that stand side by side in every match. Zero it to begin.
 *
 * A needle has one length, but the cases of a character may not: k is also the three bytes of the
 * Kelvin sign. The run's needle takes the shortest forms. Each longer one, and those are all rare,
 * becomes a needle by itself. */
typedef struct {
    GArray *sets;       /* of EspfsByteSet */
    GArray *long_forms; /* of gunichar */
} EspfsRun;

/* Appends a position that holds one of `characters`; with `utf8` false, these are bytes. */
void espfs_run_append(EspfsRun *run, const gunichar *characters, size_t count, bool utf8);

/* Returns the run's factors, or NULL if it is empty, and empties it. */
EspfsFactors *espfs_run_finish(EspfsRun *run);
