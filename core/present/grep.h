/* grep over parts of an archive: which files to look at, and the lines selected from each. */
#pragma once

#include "core/present/line_picker.h"
#include "core/search/result.h"

typedef struct {
    uint64_t entry;   /* a directory or a file */
    const char *path; /* what to call it; may be empty for a directory */
} EspfsGrepRoot;

typedef struct {
    EspfsLineChoice selection;
    /* Unless this is set, nothing is shown of a binary file, and NUL bytes end its lines. If lines
     * were to be shown, its count stops at 1. */
    bool binary_as_text;
    bool every_file; /* also list files that are known to have no selected line */
    /* If not NULL, chooses among the files found below a directory, by their paths from it. */
    bool (*wants)(const void *data, const char *path);
    const void *data;
} EspfsGrepOptions;

typedef struct EspfsGrep EspfsGrep;

/* Asks the index and lists the files. `archive` must outlive the result. */
EspfsGrep *espfs_grep_new(EspfsArchive *archive, EspfsQuery *query, const EspfsGrepRoot *roots,
                          size_t count, const EspfsGrepOptions *options, GError **error);
void espfs_grep_free(EspfsGrep *grep);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsGrep, espfs_grep_free)

/* Root by root, and below each bytewise by path. Paths start with the root's; counts are 0. */
const EspfsResultFile *espfs_grep_files(const EspfsGrep *grep, size_t *count);

/* Gives what is to be shown of one of the files to `sink`, and sets *count to the number of its
 * selected lines. Indexes ascend from call to call. After a failure the other files can be read. */
bool espfs_grep_file(EspfsGrep *grep, size_t index, const EspfsPieceSink *sink, uint64_t *count,
                     GError **error);
