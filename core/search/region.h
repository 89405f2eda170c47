/* From a part of the file tree to a plan, and from the plan's contents back to files. */
#pragma once

#include "core/search/decoding.h"
#include "core/search/result_file.h"

/* The regular files at or below an entry. */
typedef struct {
    uint64_t entry;
    bool (*accepts)(const void *data, EspfsProbe *probe, uint64_t file); /* or NULL for all */
    const void *data;
} EspfsRegion;

typedef struct {
    GArray *files; /* of EspfsResultFile, with counts of 0 */
    GStringChunk *paths;
    size_t path_bytes;
} EspfsFileList;

void espfs_file_list_init(EspfsFileList *list);
void espfs_file_list_clear(EspfsFileList *list);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(EspfsFileList, espfs_file_list_clear)

/* Copies the file's path too. */
void espfs_file_list_add(EspfsFileList *list, EspfsResultFile file);

/* Plans a search of the contents that any of the regions holds. */
EspfsPlan *espfs_regions_plan(EspfsArchive *archive, EspfsQuery *query, EspfsPurpose purpose,
                              const EspfsDecoding *decoding, const EspfsRegion *regions,
                              size_t count, const EspfsCancel *cancel, GError **error);

/* Whether the regions seem to hold a compressed file. Quick, and damage counts as no. */
bool espfs_regions_hold_compressed(EspfsArchive *archive, const EspfsRegion *regions, size_t count);

/* Appends the region's files, sorted by path: if `plan` is not NULL, those in which it may match.
 */
bool espfs_region_list(EspfsArchive *archive, const EspfsRegion *region, const EspfsPlan *plan,
                       const EspfsCancel *cancel, EspfsFileList *list, GError **error);

/* Numbers the distinct contents of `files` from 0, in order of first appearance. Sets numbers[i]
 * for each file, and returns how many contents there are. */
size_t espfs_number_contents(const EspfsResultFile *files, size_t count, guint *numbers);
