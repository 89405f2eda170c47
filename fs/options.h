/* Mount options, as -o takes them. */
#pragma once

#include "core/base/error.h"

#include <stdint.h>

typedef enum {
    FS_QUERY_OWNER,
    FS_QUERY_PUBLIC,
    FS_QUERY_OFF,
} FsQueryAccess;

#define FS_STORED_ID UINT32_MAX

typedef struct {
    uint32_t uid; /* or FS_STORED_ID */
    uint32_t gid;
    char *subdir;
    char *querydir;
    uint64_t cache_size;
    uint64_t max_hits;
    FsQueryAccess query;
    bool allow_other;
    bool enforce_modes;
    GString *kernel; /* those that only the kernel acts on, each after a comma */
} FsOptions;

FsOptions fs_options_default(void);
void fs_options_clear(FsOptions *options);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(FsOptions, fs_options_clear)

/* Applies a list, split at the commas outside double quotes. Later options win. An unknown one is
 * an error unless `sloppy`. */
bool fs_options_parse(FsOptions *options, const char *list, bool sloppy, GError **error);
