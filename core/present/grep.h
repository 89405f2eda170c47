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
    bool every_file;      /* also list files that are known to have no selected line */
    bool distinct;        /* of files with one content, list only the last */
    const char *encoding; /* as for espfs_decoding_new() */
    /* If not NULL, chooses among the files below a directory, by their paths from it. */
    bool (*wants)(const void *data, const EspfsGrepRoot *root, const char *path);
    const void *data;
} EspfsGrepOptions;

typedef struct EspfsGrep EspfsGrep;

/* Asks the index and lists the files. `archive`, `roots` and the data of `options` must outlive the
 * result. */
EspfsGrep *espfs_grep_new(EspfsArchive *archive, EspfsQuery *query, const EspfsGrepRoot *roots,
                          size_t count, const EspfsGrepOptions *options, GError **error);
void espfs_grep_free(EspfsGrep *grep);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsGrep, espfs_grep_free)

/* Root by root, and below each bytewise by path. Paths start with the root's; counts are 0. */
const EspfsResultFile *espfs_grep_files(const EspfsGrep *grep, size_t *count);

/* Gives `sink` what is to be shown of each document of one of the files, and then its end or its
 * failure. Indexes ascend from call to call. After a failure the other files can be read. */
bool espfs_grep_file(EspfsGrep *grep, size_t index, const EspfsPieceSink *sink, GError **error);

/* Whether the chosen files seem to include a compressed one. */
bool espfs_grep_meets_compressed(const EspfsGrep *grep);
