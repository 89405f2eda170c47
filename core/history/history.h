/* A history: the snapshots of an archive, as one audience may see them.
 *
 * For the public, whatever not every user may read in a snapshot is absent from that snapshot, so
 * no answer depends on it. A snapshot whose name or directory is closed to them is left out whole,
 * as is one outside the audience's root, and its successors take its predecessor.
 *
 * A history is immutable, any number of threads may share it, and it must not outlive its archive.
 * A path within a snapshot is plain, and no symlink in it is followed. */
#pragma once

#include "core/archive/snapshots.h"

#include <stdatomic.h>

typedef struct {
    uint64_t root; /* only the snapshots below this directory, named from there */
    bool public_only;
    bool brief; /* it wants no subjects or commits */
} EspfsAudience;

/* One snapshot. */
typedef struct {
    const EspfsSnapshot *record;
    const char *name;
    uint64_t entry;
    uint32_t predecessor; /* a lesser index in the history, or ESPFS_NO_SNAPSHOT */
} EspfsState;

typedef struct {
    EspfsArchive *archive;
    EspfsAudience audience;
    EspfsState *states; /* oldest first */
    uint32_t count;
    EspfsSnapshots *table;
    uint32_t *indexes; /* for each snapshot of the table, its state or ESPFS_NO_SNAPSHOT */
} EspfsHistory;

/* A NULL `audience` sees everything. */
EspfsHistory *espfs_history_open(EspfsArchive *archive, const EspfsAudience *audience,
                                 GError **error);
void espfs_history_free(EspfsHistory *history);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsHistory, espfs_history_free)

/* The history in `slot`, which starts as NULL and is filled on first use, by any thread. */
typedef _Atomic(EspfsHistory *) EspfsHistorySlot;
const EspfsHistory *espfs_history_once(EspfsHistorySlot *slot, EspfsArchive *archive,
                                       const EspfsAudience *audience, GError **error);

/* Its commit's, or else the newest mtime in it, in seconds. */
bool espfs_state_time(const EspfsHistory *history, const EspfsState *state, int64_t *time,
                      GError **error);

/* Where a directory of the archive stands in the history. */
typedef struct {
    const EspfsState *state; /* the innermost snapshot that is or holds it, or NULL */
    char *path;              /* from that snapshot, or else from the archive's root; to be freed */
} EspfsWhereabouts;

bool espfs_history_place(const EspfsHistory *history, uint64_t directory, EspfsWhereabouts *where,
                         GError **error);
void espfs_whereabouts_clear(EspfsWhereabouts *where);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(EspfsWhereabouts, espfs_whereabouts_clear)

/* What each snapshot has at `path`, or ESPFS_NO_ENTRY, in an array to be freed. If `series` is not
 * NULL, the snapshots of other series have nothing. */
uint64_t *espfs_history_trace(const EspfsHistory *history, const char *series, const char *path,
                              EspfsProbe *probe);

/* What the predecessor of snapshot `index` has, of such an array. */
static inline uint64_t espfs_trace_before(const EspfsHistory *history, const uint64_t *trace,
                                          uint32_t index)
{
    const uint32_t predecessor = history->states[index].predecessor;
    return predecessor == ESPFS_NO_SNAPSHOT ? ESPFS_NO_ENTRY : trace[predecessor];
}

/* For a question that a user has typed: makes `typed` a plain path, to be freed. Fails with ENOENT
 * if there is no snapshot, or none has that path. */
char *espfs_history_check_path(const EspfsHistory *history, const char *typed, GError **error);
