/* Making an archive: give contents to the builder's packer, put their names in its draft, commit.
 *
 * The new file has no name until it is whole and on disk, and then takes its place in one step. A
 * builder that is freed without a commit, or whose process dies, leaves everything as it was. */
#pragma once

#include "core/archive/snapshots.h"
#include "core/writer/draft.h"

typedef struct EspfsBuilder EspfsBuilder;

typedef struct {
    uint64_t files;        /* the names of regular files */
    uint64_t bytes;        /* their sizes, summed */
    uint64_t archive_size; /* of the file written */
} EspfsBuildSummary;

/* Starts an empty archive. Without `force`, a `path` that exists fails with EEXIST, both here and
 * at the commit. */
EspfsBuilder *espfs_builder_create(const char *path, bool force, const EspfsPackerOptions *options,
                                   GError **error);

/* Starts the successor of the archive at `path`, with its mode and owner. First waits for any other
 * builder of that archive, and then keeps those out until it is freed. Only then may the caller
 * open the archive, for espfs_builder_load(). */
EspfsBuilder *espfs_builder_extend(const char *path, const EspfsPackerOptions *options,
                                   GError **error);

/* Fills a new builder with what `base` holds, which may be closed afterwards.
 *
 * `vacate` lists, up to a NULL, the paths that the caller is going to fill. One that exists fails
 * with EEXIST, unless `replace` is set: then it is removed, and nothing of the contents that it
 * alone used reaches the new file. */
bool espfs_builder_load(EspfsBuilder *builder, EspfsArchive *base, const char *const *vacate,
                        bool replace, GError **error);

void espfs_builder_free(EspfsBuilder *builder);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsBuilder, espfs_builder_free)

/* Both stay the builder's. Of the packer, use only espfs_packer_add() and _add_bytes(). */
EspfsPacker *espfs_builder_packer(const EspfsBuilder *builder);
EspfsDraft *espfs_builder_draft(const EspfsBuilder *builder);

/* Makes a directory that is in the archive by now a snapshot, as espfs_ledger_record() has it. Does
 * nothing for any other path. */
void espfs_builder_record(EspfsBuilder *builder, const EspfsSnapshot *snapshot);

/* Whether `status` is that of the file being written or of the archive that it will replace. A walk
 * of a source leaves these out. */
bool espfs_builder_is_output(const EspfsBuilder *builder, const struct stat *status);

/* Writes the rest, syncs the file and names it. Contents that no name uses are dropped. `summary`
 * may be NULL. Afterwards the builder can only be freed. */
bool espfs_builder_commit(EspfsBuilder *builder, EspfsBuildSummary *summary, GError **error);
