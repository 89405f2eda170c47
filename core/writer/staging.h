/* A file that is written out of sight, and then takes its name in one step.
 *
 * It has no name at all where the file system offers O_TMPFILE, except for the moment between a
 * link and a rename when it replaces another. Elsewhere it is called .espfs-tmp-N meanwhile. It is
 * locked while it lives, so one that a killed process left is known, and removed by the next. */
#pragma once

#include "core/base/error.h"

#include <sys/stat.h>

typedef struct EspfsStaging EspfsStaging;

/* A file that is replaced, through any symlinks, passes on its mode, ACL and owner. */
typedef enum {
    ESPFS_STAGE_NEW,     /* the name must be free, now and at the commit; or EEXIST */
    ESPFS_STAGE_REPLACE, /* it may be a regular file's */
    ESPFS_STAGE_UPDATE,  /* it must be. Waits for other updates of it, and keeps them waiting */
} EspfsStageMode;

EspfsStaging *espfs_staging_new(const char *path, EspfsStageMode mode, GError **error);

/* The two halves of espfs_staging_new() for an update, which may turn out to need no new file. */
EspfsStaging *espfs_staging_lock(const char *path, GError **error);
bool espfs_staging_begin(EspfsStaging *staging, GError **error);

/* The locked file, open for reading and writing; or -1 if it must not be changed in place, as it
 * has other names or is not writable. It stays the staging's. */
int espfs_staging_in_place(const EspfsStaging *staging);

/* Fails with ESTALE if the locked file has lost its name. */
bool espfs_staging_check_name(const EspfsStaging *staging, GError **error);

/* Without a commit, leaves everything as it was. */
void espfs_staging_free(EspfsStaging *staging);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsStaging, espfs_staging_free)

/* The empty file, open for writing. It stays the staging's. */
int espfs_staging_fd(const EspfsStaging *staging);

/* Whether `status` is that of the staged file or of the one that it will replace. */
bool espfs_staging_involves(const EspfsStaging *staging, const struct stat *status);

/* Syncs the file, names it and syncs its directory. An update fails with ESTALE if the name has
 * meanwhile gone to another file. */
bool espfs_staging_commit(EspfsStaging *staging, GError **error);
