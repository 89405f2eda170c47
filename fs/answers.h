/* Searching and writing views on behalf of a request, through the cache. */
#pragma once

#include "core/base/spool.h"
#include "fs/errands.h"

typedef struct {
    EspfsResult *result;
    const EspfsResultFile *files;
    size_t count;
    uint64_t *starts; /* where each file would start if all were joined, and where they would end */
} FsMatches;

/* Compiles the pattern called `name` in a query directory. */
EspfsQuery *fs_compile_pattern(const FsNode *querydir, const char *name, GError **error);

/* These may take long. They fail with EINTR if the request is interrupted or the daemon is ending.
 * The first item's value is an FsMatches, the second's an EspfsSpool. */
FsItem *fs_matches_of(fuse_req_t request, FsNode *pattern, GError **error);
FsItem *fs_text_of(fuse_req_t request, FsNode *view, GError **error);

/* Fails with EFBIG if there are more hits than max_hits. */
bool fs_check_max_hits(const FsNode *pattern, const FsMatches *matches, GError **error);
