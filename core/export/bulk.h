/* Writing many regular files ahead of the walk that comes to them: on all cores, and in the order
 * in which their contents lie in the store.
 *
 * A file that fails is left out without a word, for the walk to try again and report. What there
 * is to say of one that is made waits for the walk too. So the threads have no say in the messages
 * or their order. */
#pragma once

#include "core/export/file.h"

typedef struct EspfsBulk EspfsBulk;

/* `destination` and `reporter` must outlive it. Only the caller's thread uses `reporter`. */
EspfsBulk *espfs_bulk_new(const EspfsDestination *destination, const EspfsReporter *reporter);
void espfs_bulk_free(EspfsBulk *bulk);

/* Takes a regular file whose directory exists, unless it has another name of the same. No two may
 * have one path. */
void espfs_bulk_add(EspfsBulk *bulk, const EspfsVisit *visit);

/* Gives up at the first failure that would end the walk. */
void espfs_bulk_write(EspfsBulk *bulk);

/* Tells whether `entry` has been made, and if so reports what there is to say of it. */
bool espfs_bulk_collect(const EspfsBulk *bulk, uint64_t entry);
