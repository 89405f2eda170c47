/* The part of an archive that is to be given back, and a walk of it that goes on past damage. */
#pragma once

#include "core/archive/archive.h"
#include "core/base/reporter.h"

typedef struct EspfsSelection EspfsSelection;

/* Selects `paths`, up to a NULL, with everything below them; none selects the whole archive. Fails
 * if one does not exist. `archive` must outlive the selection.
 *
 * Files are given back without the first `strip` components of their paths, and not at all if that
 * leaves none. */
EspfsSelection *espfs_selection_new(EspfsArchive *archive, const char *const *paths, size_t strip,
                                    GError **error);
void espfs_selection_free(EspfsSelection *selection);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsSelection, espfs_selection_free)

EspfsArchive *espfs_selection_archive(const EspfsSelection *selection);

/* Whether several entries may be given back at one path. */
bool espfs_selection_merges(const EspfsSelection *selection);

/* Sets the empty `path` to where `entry` is given back. */
void espfs_selection_path(const EspfsSelection *selection, EspfsProbe *probe, uint64_t entry,
                          GString *path);

/* An entry with all its metadata. */
typedef struct {
    const EspfsVisit *visit; /* with the path and the depth at which it is given back */
    bool selected;           /* otherwise it is a directory on the way to something that is */
    const char *target;      /* of a symlink */
    const EspfsXattr *xattrs;
    size_t xattr_count;
} EspfsItem;

typedef EspfsWalkStep EspfsItemFunc(void *data, const EspfsItem *item, GError **error);

/* Walks from the root as espfs_tree_walk() does. Damage is reported to `reporter`. */
bool espfs_selection_walk(const EspfsSelection *selection, const EspfsReporter *reporter,
                          EspfsItemFunc *func, void *data, GError **error);

/* Takes over `cause`, an error in reading the entry at `path`. If it is damage, reports it and
 * returns ESPFS_WALK_SKIP; otherwise moves it to *error and returns ESPFS_WALK_FAIL. */
EspfsWalkStep espfs_skip_damage(const EspfsReporter *reporter, const char *path, GError *cause,
                                GError **error);
