/* Giving a file on disk the owner, attributes, mode and time that it has in an archive. */
#pragma once

#include "core/export/selection.h"

/* An open file; or, if `fd` is negative, `name` in the directory `parent`, never followed. */
typedef struct {
    int fd;
    int parent;
    const char *name;
    const char *label; /* for messages */
} EspfsPlace;

/* Reports what cannot be set, but for the owner unless we are root. A file that does not get its
 * owner or group does not get the setuid or setgid bit. */
void espfs_restore_metadata(const EspfsPlace *place, const EspfsItem *item,
                            const EspfsReporter *reporter);

void espfs_restore_time(const EspfsPlace *place, const EspfsStat *stat,
                        const EspfsReporter *reporter);
