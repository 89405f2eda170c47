/* The part of an archive that is to be given back, and a walk of it that goes on past damage. */
#pragma once

#include "core/archive/archive.h"
#include "core/base/reporter.h"

typedef struct EspfsSelection EspfsSelection;

/* Selects `paths`, up to a NULL, with everything below them; none selects the whole archive. Fails
 * if one does not exist. `archive` must outlive the selection. */
EspfsSelection *espfs_selection_new(EspfsArchive *archive, const char *const *paths,
                                    GError **error);
void espfs_selection_free(EspfsSelection *selection);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsSelection, espfs_selection_free)

EspfsArchive *espfs_selection_archive(const EspfsSelection *selection);

/* An entry with all its metadata. */
typedef struct {
    const EspfsVisit *visit;
    bool selected;      /* otherwise it is a directory on the way to something that is */
    const char *target; /* of a symlink */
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

/* For each file with several names, the entry under which it was first given back. */
GHashTable *espfs_originals_new(void);
void espfs_originals_add(GHashTable *originals, const EspfsVisit *visit);

/* Sets `path` to the file's first name, or makes it empty if it has none yet. */
bool espfs_originals_find(GHashTable *originals, const EspfsTree *tree, const EspfsVisit *visit,
                          GString *path, GError **error);
