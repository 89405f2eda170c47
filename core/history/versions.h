/* The versions of a path, and the names that a directory has had. `cancel` may be NULL. */
#pragma once

#include "core/base/cancel.h"
#include "core/history/history.h"

typedef struct {
    const EspfsState *state;
    char status;    /* 'A'dded, 'M'odified or 'D'eleted */
    uint64_t entry; /* ESPFS_NO_ENTRY if deleted */
} EspfsVersion;

/* The snapshots in which `path` differs from the predecessor's, oldest first, as EspfsVersion. */
GArray *espfs_versions_of_path(const EspfsHistory *history, const char *path, bool metadata,
                               const EspfsCancel *cancel, GError **error);

/* The same for the child `name` of a directory within a snapshot, in that snapshot's series. */
GArray *espfs_versions_of_child(const EspfsHistory *history, const EspfsWhereabouts *directory,
                                const char *name, const EspfsCancel *cancel, GError **error);

/* The names that have such versions, as strings in bytewise order. */
GPtrArray *espfs_versioned_names(const EspfsHistory *history, const EspfsWhereabouts *directory,
                                 const EspfsCancel *cancel, GError **error);
