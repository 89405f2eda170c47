/* The flat grammars of a store, kept within a budget for all threads.
 *
 * A grammar is flattened once reading it in place has cost about as much as that would, so no
 * pattern of reads takes more than twice as long as it has to. The one that was used longest ago
 * makes room. */
#pragma once

#include "core/grammar/flat.h"

#include <pthread.h>

/* Where one grammar's flat is kept. It starts zeroed, and its fields are the cache's. */
typedef struct {
    EspfsFlat *flat;
    GList link;
    uint64_t demand; /* bytes read in place since it last had one */
    unsigned users;
    bool making;
    bool unfit; /* it is too large, or damaged */
} EspfsFlatSlot;

typedef struct {
    size_t budget;
    size_t taken;
    GQueue slots; /* those with a flat, the latest used first */
    pthread_mutex_t lock;
    pthread_cond_t made;
} EspfsFlats;

void espfs_flats_init(EspfsFlats *flats, size_t budget);
void espfs_flats_set_budget(EspfsFlats *flats, size_t budget);
void espfs_flats_clear(EspfsFlats *flats);

/* Tells that `bytes` of a grammar's text are wanted, and returns its flat, or NULL if they are to
 * be read in place. A flat lasts until it is released. */
const EspfsFlat *espfs_flats_acquire(EspfsFlats *flats, EspfsFlatSlot *slot, EspfsMap *map,
                                     const EspfsGrammar *grammar, uint64_t bytes);

/* Does nothing if `flat` is NULL. */
void espfs_flats_release(EspfsFlats *flats, EspfsFlatSlot *slot, const EspfsFlat *flat);
