/* What the commands that write share: their options, their summary, and for `create` and `add`,
 * taking a list of sources into a builder. */
#pragma once

#include "core/writer/builder.h"
#include "mount-helpers/cli/cli.h"

enum {
    BUILD_FORCE = 'f',
    BUILD_QUIET = 'q',
    BUILD_AS = CLI_LONG_ONLY,
    BUILD_REPLACE,
    BUILD_CREATE_MISSING,
    BUILD_UPDATE,
    BUILD_UNPACK,
    BUILD_NAME_ENCODING,
    BUILD_GIT,
    BUILD_COMMITS,
    BUILD_TAGS,
    BUILD_BRANCHES,
    BUILD_RELATIVE,
    BUILD_FILES_FROM,
    BUILD_NULL,
    BUILD_EXCLUDE,
    BUILD_EXCLUDE_FROM,
    BUILD_EXCLUDE_CACHES,
    BUILD_ONE_FILE_SYSTEM,
    BUILD_THREADS,
    BUILD_MEMORY,
    BUILD_NO_CACHE,
    BUILD_OPTIONS_END,
};

/* clang-format off */
#define BUILD_REWRITE_OPTIONS \
    {BUILD_THREADS, "threads", "N", "use N threads (default: one per processor)"}, \
    {BUILD_MEMORY, "memory", "SIZE", "stay within SIZE (default: 1/4 of RAM, up to 4G)"}, \
    {BUILD_QUIET, "quiet", NULL, "show no progress and no summary"}

#define BUILD_OPTIONS \
    {BUILD_AS, "as", "PATH", "put the source at PATH, or several below it"}, \
    {BUILD_RELATIVE, "relative", NULL, "keep each source's path, not only its base name"}, \
    {BUILD_FILES_FROM, "files-from", "FILE", "take the sources that FILE lists, with their paths"}, \
    {BUILD_NULL, "null", NULL, "the names in that list end with a NUL"}, \
    {BUILD_UNPACK, "unpack", NULL, "take what archives and compressed files hold"}, \
    {BUILD_NAME_ENCODING, "name-encoding", "NAME", "read zip names in this code page"}, \
    {BUILD_GIT, "git", "REPO", "take revisions of a git repository"}, \
    {BUILD_COMMITS, "commits", NULL, "take every commit in the revisions' history"}, \
    {BUILD_TAGS, "tags", "[GLOB]", "take the tags, or those that match"}, \
    {BUILD_BRANCHES, "branches", "[GLOB]", "take the branches, or those that match"}, \
    {BUILD_EXCLUDE, "exclude", "GLOB", "leave out what matches; may be repeated"}, \
    {BUILD_EXCLUDE_FROM, "exclude-from", "FILE", "leave out what matches a line of FILE"}, \
    {BUILD_EXCLUDE_CACHES, "exclude-caches", NULL, "leave out what lies beside a CACHEDIR.TAG"}, \
    {BUILD_ONE_FILE_SYSTEM, "one-file-system", NULL, "do not enter mount points"}, \
    {BUILD_NO_CACHE, "no-cache", NULL, "read every file, even if it seems unchanged"}, \
    BUILD_REWRITE_OPTIONS
/* clang-format on */

typedef enum {
    BUILD_CREATE,
    BUILD_ADD,
} BuildMode;

/* The first operand is the archive, and the others are the sources. Returns the exit status. */
int build_run(const CliArguments *arguments, BuildMode mode);

bool build_read_options(const CliArguments *arguments, EspfsPackerOptions *options, GError **error);

/* Prints what the archive holds and, after `adding`, a line on what was added. */
void build_print_summary(const char *archive, const EspfsBuildSummary *summary, bool adding,
                         double seconds);
