/* How the number of a query's hits goes from snapshot to snapshot. */
#pragma once

#include "core/base/cancel.h"
#include "core/history/history.h"
#include "core/pattern/query.h"

typedef struct {
    const EspfsState *state;
    uint64_t before; /* 0 if it has no predecessor */
    uint64_t after;
} EspfsShift;

/* The snapshots whose number of hits at and below `path` differs from the predecessor's, oldest
 * first, as EspfsShift. Each distinct content is searched once. `cancel` may be NULL. */
GArray *espfs_shifts(const EspfsHistory *history, EspfsQuery *query, const char *path,
                     const EspfsCancel *cancel, GError **error);

/* Appends a line of the snapshot's name, quoted as a path, and both numbers, between tabs. */
void espfs_append_shift(GString *out, const EspfsShift *shift);
