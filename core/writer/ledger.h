/* A ledger: the snapshot table of an archive that is being made. It collects what is dropped and
 * what is recorded, and works out order and predecessors when it is written.
 *
 * A snapshot that is dropped or recorded anew leaves its place, and its successors take its
 * predecessor. Implied snapshots become part of the table with the first that is recorded, except
 * for one that holds a recorded snapshot: that directory has turned out to be a series. */
#pragma once

#include "core/archive/snapshots.h"
#include "core/container/output.h"

typedef struct EspfsLedger EspfsLedger;

EspfsLedger *espfs_ledger_new(void);
void espfs_ledger_free(EspfsLedger *ledger);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsLedger, espfs_ledger_free)

/* Starts from the snapshots of `base`, which may be closed afterwards. At most once. */
bool espfs_ledger_load(EspfsLedger *ledger, const EspfsArchive *base, GError **error);

/* The snapshots as they were loaded. */
const EspfsSnapshots *espfs_ledger_base(const EspfsLedger *ledger);

/* Drops the loaded snapshots at and below `path`. */
void espfs_ledger_drop(EspfsLedger *ledger, const char *path);

/* Records a directory other than the root, once, copying the strings. `predecessor` is ignored. A
 * NULL `series` is the parent directory, and any other NULL string is empty. Commits must come
 * parents first. */
void espfs_ledger_record(EspfsLedger *ledger, const EspfsSnapshot *snapshot);

/* Whether a plain path lies within a loaded snapshot that was recorded as one, and is not dropped.
 */
bool espfs_ledger_covers(const EspfsLedger *ledger, const char *path);

/* Writes at most one section; afterwards the ledger can only be freed. If `kept` is not NULL, an
 * array of uint32_t, sections of the base that still hold are not written again: their numbers are
 * appended to it, and the new archive must list them, in that order, before the new one. */
bool espfs_ledger_write(EspfsLedger *ledger, EspfsOutput *output, GArray *kept, GError **error);
