/* Globs that keep files out of an archive, with the meaning that rsync gives them.
 *
 * A glob matches the last components of a path; wildcards match no slash. One that begins with "/"
 * or "./" is anchored: it must match the whole path from the top of the source. One that ends with
 * "/" matches only directories.
 *
 * As in tar, a glob may also spell out the way to the source: "/home/me/tmp" and "me/tmp" both
 * match "tmp" in the source "/home/me". That is not so if its first component is a bare "*". */
#pragma once

#include "core/base/error.h"

typedef struct EspfsExcludes EspfsExcludes;

EspfsExcludes *espfs_excludes_new(void);
void espfs_excludes_free(EspfsExcludes *excludes);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsExcludes, espfs_excludes_free)

void espfs_excludes_add(EspfsExcludes *excludes, const char *glob);

/* Tells where in the file system the source of the next paths is. `followed` is whether a symlink
 * there stands for its target. */
void espfs_excludes_set_source(EspfsExcludes *excludes, const char *source, bool followed);

/* The same for a source that stands for `directory` but is not it, so only a full path counts. */
void espfs_excludes_set_origin(EspfsExcludes *excludes, const char *directory);

/* `path` is the file's in the archive. Its first `top` bytes are the source's destination. */
bool espfs_excludes_match(EspfsExcludes *excludes, const GString *path, size_t top, bool directory);

/* The same for the file or any of its ancestors within the source. */
bool espfs_excludes_cover(EspfsExcludes *excludes, const GString *path, size_t top, bool directory);

/* Tells that a directory is not entered, so that a glob for something in it does not seem idle. */
void espfs_excludes_pass_over(EspfsExcludes *excludes, const GString *path, size_t top);

/* Appends to `key` all that the globs make of a directory's path. In two directories with equal
 * keys they match the same names, at any depth. */
void espfs_excludes_context(EspfsExcludes *excludes, const GString *path, size_t top, GString *key);

/* The anchored globs that have matched nothing so far, as they were given. */
GPtrArray *espfs_excludes_idle(const EspfsExcludes *excludes);
