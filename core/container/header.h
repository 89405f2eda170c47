/* The header and its spare: the only bytes of an archive that are ever overwritten.
 *
 * A reader takes the header if it is intact, and otherwise the spare. A writer that appends goes
 * through these steps, with a sync after each but the last:
 *
 *  1. It writes its commit, and a few bytes beyond the end.
 *  2. It writes the spare.
 *  3. It writes the header. This makes the commit current.
 *  4. It cuts those few bytes off.
 *
 * So the spare is never older than the header, and damage to either cannot bring an old state back.
 * The two differ only while the file goes on past its commit, which tells a torn write from damage.
 * Like SQLite by default, this trusts a write not to harm the bytes around it. */
#pragma once

#include "core/container/container.h"
#include "core/container/format.h"

typedef struct {
    uint32_t version;
    uint32_t section_count;
    EspfsCommit commit;
} EspfsHeader;

typedef enum {
    ESPFS_MAIN_HEADER,
    ESPFS_SPARE_HEADER,
} EspfsHeaderCopy;

/* The same record in the other byte order, where that is another. */
static inline EspfsDiskCommit espfs_commit_encode(const EspfsCommit *commit)
{
    return (EspfsDiskCommit){GUINT64_TO_LE(commit->end), GUINT64_TO_LE(commit->index),
                             GUINT64_TO_LE(commit->checksum_table), GUINT64_TO_LE(commit->salt)};
}

static inline EspfsCommit espfs_commit_decode(const EspfsDiskCommit *disk)
{
    return (EspfsCommit){GUINT64_FROM_LE(disk->end), GUINT64_FROM_LE(disk->index),
                         GUINT64_FROM_LE(disk->checksum_table), GUINT64_FROM_LE(disk->salt)};
}

EspfsDiskHeader espfs_header_encode(const EspfsHeader *header, EspfsHeaderCopy copy);

/* Reads the copy that counts. `path` is for error messages. */
bool espfs_header_read(int fd, const char *path, EspfsHeader *header, GError **error);

/* Fails if the copies of a header of format 2 differ, and no writer can be the cause. */
bool espfs_header_verify(int fd, const char *path, GError **error);
