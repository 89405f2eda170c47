/* The flat grammars of a store, kept within a budget for all threads.
 *
 * A grammar is flattened in three grades: its words of level 2, which are few; those of level 3;
 * and the whole of it. Each costs about five times as much as the one before, and makes a read at
 * least twice as quick. A grade is made once reading without it has cost about as much as making
 * it, so no pattern of reads takes more than a few times as long as it has to. The flat that was
 * used longest ago makes room; if it has paid for itself, the next read makes it again. */
#pragma once

#include "core/grammar/flatten.h"

#include <pthread.h>

enum {
    ESPFS_FLAT_GRADES = 3
};

typedef struct {
    EspfsFlat *flat;
    GList link;
    uint64_t demand; /* bytes read since it was last made, with it or without */
    unsigned users;
    bool making;
    EspfsFlattening *work; /* while it is being made, and may be helped with */
    unsigned workers;
    bool unfit; /* it is damaged, or cannot be addressed */
} EspfsFlatSlot;

/* Where one grammar's flats are kept, the best first. It starts zeroed, and is the cache's. */
typedef struct {
    EspfsFlatSlot grades[ESPFS_FLAT_GRADES];
} EspfsFlatSlots;

typedef struct {
    EspfsMap *map;
    size_t budget;
    size_t taken;
    unsigned most_workers;
    GQueue slots;       /* those with a flat, the latest used first */
    GArray *workspaces; /* left over from making flats, and counted as taken */
    pthread_mutex_t lock;
    pthread_cond_t made;
} EspfsFlats;

void espfs_flats_init(EspfsFlats *flats, EspfsMap *map, size_t budget);
void espfs_flats_set_budget(EspfsFlats *flats, size_t budget);
void espfs_flats_clear(EspfsFlats *flats);

/* Tells that `bytes` of a grammar's text are being read, and that `foreseen` more will be. Returns
 * its best flat, which lasts until it is released, or NULL. */
const EspfsFlat *espfs_flats_acquire(EspfsFlats *flats, EspfsFlatSlots *slots,
                                     const EspfsGrammar *grammar, uint64_t bytes,
                                     uint64_t foreseen);

/* Counts `bytes` towards the whole flat, as if they had been read without it. */
void espfs_flats_expect(EspfsFlats *flats, EspfsFlatSlots *slots, uint64_t bytes);

/* Does nothing if `flat` is NULL. */
void espfs_flats_release(EspfsFlats *flats, EspfsFlatSlots *slots, const EspfsFlat *flat);
