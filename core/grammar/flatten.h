/* Makes a flat grammar, on as many threads as have nothing better to do. */
#pragma once

#include "core/grammar/flat.h"

/* About what making one takes. */
typedef struct {
    uint64_t rules; /* to decode */
    uint64_t memory;
    uint64_t workspace; /* more memory, meanwhile */
} EspfsFlatCost;

EspfsFlatCost espfs_flat_cost(const EspfsGrammar *grammar, unsigned word_level);

/* The kernel can take longer to provide pages than it takes to fill them with a flat. So a caller
 * that makes one after another passes these on. Either may be NULL. */
typedef struct {
    EspfsFlat *spent; /* of the same word level; it is used up */
    void *workspace;  /* from base/pages.h; it is used up, or left for the next */
} EspfsFlatScraps;

typedef struct EspfsFlattening EspfsFlattening;

/* `word_level` is 1 to ESPFS_FLAT_WORD_LEVEL, and below the grammar's height. */
EspfsFlattening *espfs_flatten_begin(EspfsMap *map, const EspfsGrammar *grammar,
                                     unsigned word_level, EspfsFlatScraps *scraps);

/* Returns when there is no work left. Any number of threads may share it. */
void espfs_flatten_work(EspfsFlattening *flattening);

/* For when they have all returned. Returns NULL if the grammar is damaged, if the file has changed,
 * or if the words are more than an array can address. */
EspfsFlat *espfs_flatten_end(EspfsFlattening *flattening);
