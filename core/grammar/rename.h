/* The paper's renaming: numbers the rules of a level in the order that level.h describes. The
 * result follows from the set of rules alone. */
#pragma once

#include "core/grammar/level.h"

typedef struct {
    uint32_t count;
    uint32_t pairs;
    uint32_t *names;   /* the new number for each of the dictionary's */
    uint32_t *lengths; /* by new number, as are the next two */
    uint32_t *rights;
    EspfsVector *lefts; /* as espfs_unary_finish() takes them */
} EspfsRenamed;

/* The arrays of these results are for espfs_pages_free(). */

/* Level 0, whose symbols keep their numbers. It has no children. */
EspfsRenamed espfs_rename_bytes(void);

/* `rules` is from espfs_dictionary_take(), and is overwritten. */
EspfsRenamed espfs_rename_level(EspfsRule *rules, uint32_t numbers, const EspfsRenamed *below,
                                unsigned threads);
