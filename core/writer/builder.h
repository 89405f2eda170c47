/* Making an archive: give contents to the builder's packer, put their names in its draft, commit.
 *
 * A new file has no name until it is whole and on disk, and then takes its place in one step. What
 * is appended to an old one becomes part of it in one step too. A builder that is freed without a
 * commit, or whose process dies, leaves the archive with what it held. */
#pragma once

#include "core/archive/snapshots.h"
#include "core/writer/draft.h"

typedef struct EspfsBuilder EspfsBuilder;

typedef struct {
    uint64_t files;        /* the names of regular files, in the whole archive */
    uint64_t bytes;        /* their sizes, summed */
    uint64_t archive_size; /* now */
    uint64_t old_size;     /* or 0 for a new archive */
    EspfsChanges changes;  /* from what was replaced, or else the last snapshot beside it */
} EspfsBuildSummary;

/* Starts an empty archive. Without `force`, a `path` that exists fails with EEXIST, both here and
 * at the commit. */
EspfsBuilder *espfs_builder_create(const char *path, bool force, const EspfsPackerOptions *options,
                                   GError **error);

/* Starts a change to the archive at `path`. First waits for any other builder of that archive, and
 * then keeps those out until it is freed. Only then may the caller open the archive, for
 * espfs_builder_load().
 *
 * The change is appended, unless a new file is needed or worth its cost. That gets the old one's
 * mode and owner. */
EspfsBuilder *espfs_builder_extend(const char *path, const EspfsPackerOptions *options,
                                   GError **error);

/* Asks for a new file in its best shape. Call it before espfs_builder_load(). */
void espfs_builder_compact(EspfsBuilder *builder);

/* Lets espfs_builder_load() vacate a plain path even without `replace`. What was there then stays
 * in the file until that is next rewritten. */
void espfs_builder_supersede(EspfsBuilder *builder, const char *path);

/* Starts from what `base` holds, which must stay open until the builder is freed. Its contents keep
 * their numbers in the packer.
 *
 * `vacate` lists, up to a NULL, the paths that the caller is going to fill. One that exists fails
 * with EEXIST, unless `replace` is set: then it is removed, and nothing of it, nor of the contents
 * that it alone used, stays in the file. */
bool espfs_builder_load(EspfsBuilder *builder, EspfsArchive *base, const char *const *vacate,
                        bool replace, GError **error);

void espfs_builder_free(EspfsBuilder *builder);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsBuilder, espfs_builder_free)

/* Both stay the builder's, and exist once a base is loaded, if there is one. Use the packer only to
 * add contents and to look them up. */
EspfsPacker *espfs_builder_packer(const EspfsBuilder *builder);
EspfsDraft *espfs_builder_draft(const EspfsBuilder *builder);

/* Makes a directory that is in the archive by now a snapshot, as espfs_ledger_record() has it. Does
 * nothing for any other path. */
void espfs_builder_record(EspfsBuilder *builder, const EspfsSnapshot *snapshot);

/* As espfs_ledger_covers(). */
bool espfs_builder_covers(const EspfsBuilder *builder, const char *path);

/* Whether `status` is that of the file being written or of the archive that it will replace. A walk
 * of a source leaves these out. */
bool espfs_builder_is_output(const EspfsBuilder *builder, const struct stat *status);

/* Writes the rest, syncs it and makes it current. New contents that no name uses are dropped.
 * `summary` may be NULL. Afterwards the builder can only be freed. */
bool espfs_builder_commit(EspfsBuilder *builder, EspfsBuildSummary *summary, GError **error);
