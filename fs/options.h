/* Mount options, as -o takes them. */
#pragma once

#include "core/base/error.h"

#include <stdint.h>

typedef enum {
    FS_QUERY_OWNER,
    FS_QUERY_PUBLIC,
    FS_QUERY_OFF,
} FsQueryAccess;

#define FS_SUBTYPE "espfs"
#define FS_STORED_ID UINT32_MAX
#define FS_STORED_MODE UINT32_MAX
#define FS_PERMISSIONS 0777U

typedef struct {
    uint32_t uid; /* or FS_STORED_ID */
    uint32_t gid;
    uint32_t file_mask; /* the permissions not to show, or FS_STORED_MODE */
    uint32_t directory_mask;
    char *fsname; /* or NULL */
    char *subdir;
    char *querydir;
    uint64_t cache_size;
    uint64_t max_hits;
    FsQueryAccess query;
    bool allow_other;
    bool allow_root; /* and the mounting user is another */
    bool enforce_modes;
    bool auto_unmount;
    bool nosymfollow;
    bool noexec;
    GString *passed; /* those that only libfuse or the kernel acts on, each after a comma */
} FsOptions;

FsOptions fs_options_default(void);
void fs_options_clear(FsOptions *options);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(FsOptions, fs_options_clear)

/* Applies a list, split at the commas outside double quotes. Later options win. An unknown one is
 * an error unless `sloppy`. */
bool fs_options_parse(FsOptions *options, const char *list, bool sloppy, GError **error);

/* Fails if the options contradict each other. */
bool fs_options_check(const FsOptions *options, GError **error);
