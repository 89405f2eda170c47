/* The snapshot table: which directories stand for states of a tree, and what came before each.
 *
 * The table is the sections SNAP, one after another, so that adding a snapshot need not write the
 * others again. It names directories by path, and so does not depend on the file table's numbers.
 * An archive without such a section has the directories of its root for snapshots. */
#pragma once

#include "core/archive/archive.h"

#define ESPFS_TAG_SNAPSHOTS ESPFS_TAG('S', 'N', 'A', 'P')
#define ESPFS_NO_SNAPSHOT UINT32_MAX

/* The columns of a section. espfs(5) has the whole format. */
typedef enum {
    SNAP_KIND,
    SNAP_DISTANCE, /* its number less its predecessor's, or 0 */
    SNAP_SERIES,   /* how many bytes of its path name the series */
    SNAP_DATED,
    SNAP_TIME,         /* zigzag coded */
    SNAP_STRING_START, /* (+1) path, subject, commit and parent of each */
    SNAP_STRING_BYTE,  /* width 8 */

    SNAP_COLUMNS,
    SNAP_STRINGS = 4,
} EspfsSnapshotColumn;

/* What decides a snapshot's place and its predecessor. */
typedef enum {
    ESPFS_SNAPSHOT_IMPLIED, /* a directory of the root that nobody recorded; otherwise as NAMED */
    ESPFS_SNAPSHOT_ADDED,   /* it follows the last of its series */
    ESPFS_SNAPSHOT_NAMED,   /* a revision: those of a series are a chain in version order */
    ESPFS_SNAPSHOT_COMMIT,  /* it follows the COMMIT of its series that is its first parent */
    ESPFS_SNAPSHOT_KINDS,
} EspfsSnapshotKind;

/* In one that was read, no string is NULL, and equal series are equal pointers. */
typedef struct {
    const char *path;   /* plain, and not empty; it is also the snapshot's name */
    const char *series; /* a directory above `path`, shared by snapshots that belong together */
    EspfsSnapshotKind kind;
    uint32_t predecessor; /* a lesser number, or ESPFS_NO_SNAPSHOT */
    bool dated;           /* if not, its time is the newest mtime in it */
    int64_t time;
    const char *subject;
    const char *commit; /* in hex */
    const char *parent; /* of a COMMIT: the first */
    char **merged;      /* only for a writer, and not stored: its other parents, or NULL */
} EspfsSnapshot;

typedef struct {
    uint32_t section; /* its number in the container */
    uint32_t end;     /* the number after that of its last snapshot */
} EspfsSnapshotLayer;

/* Immutable, and independent of the archive that it was read from. */
typedef struct {
    EspfsSnapshot *list; /* oldest first */
    uint32_t count;
    GArray *layers; /* of EspfsSnapshotLayer; empty if the archive has no table */

    GPtrArray *texts; /* the strings of each layer */
    GStringChunk *strings;
    const EspfsSnapshot **by_path;
} EspfsSnapshots;

/* Reads and checks the whole table. */
EspfsSnapshots *espfs_snapshots_read(const EspfsArchive *archive, GError **error);

/* The same in half the time, with subjects, commits and parents left empty. */
EspfsSnapshots *espfs_snapshots_read_brief(const EspfsArchive *archive, GError **error);

void espfs_snapshots_free(EspfsSnapshots *snapshots);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsSnapshots, espfs_snapshots_free)

/* The snapshot at a plain path, or NULL. */
const EspfsSnapshot *espfs_snapshots_find(const EspfsSnapshots *snapshots, const char *path);

/* Sets entries[i] to the directory of each snapshot. A path that leads nowhere is damage;
 * that each leads to a directory is left to espfs_snapshots_verify(). */
bool espfs_snapshots_locate(const EspfsSnapshots *snapshots, const EspfsArchive *archive,
                            uint64_t *entries, GError **error);

bool espfs_snapshots_verify(const EspfsArchive *archive, GError **error);

/* The entry at a plain path from `start`, or ESPFS_NO_ENTRY. No symlink is followed. */
uint64_t espfs_descend(const EspfsTree *tree, EspfsProbe *probe, uint64_t start, const char *path);
