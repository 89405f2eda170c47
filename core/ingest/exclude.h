/* Globs that keep files out of an archive, with the meaning that rsync gives them.
 *
 * A glob matches the last components of a path; wildcards match no slash. One that begins with "/"
 * or "./" must match the whole path from the top of the source. One that ends with "/" matches
 * only directories. */
#pragma once

#include "core/base/error.h"

typedef struct EspfsExcludes EspfsExcludes;

EspfsExcludes *espfs_excludes_new(void);
void espfs_excludes_free(EspfsExcludes *excludes);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsExcludes, espfs_excludes_free)

void espfs_excludes_add(EspfsExcludes *excludes, const char *glob);

/* `path` is the file's in the archive. Its first `top` bytes are the source's destination. */
bool espfs_excludes_match(const EspfsExcludes *excludes, const GString *path, size_t top,
                          bool directory);

/* The same for the file or any of its ancestors within the source. */
bool espfs_excludes_cover(const EspfsExcludes *excludes, const GString *path, size_t top,
                          bool directory);
