/* What `create` and `add` share: their options, and taking a list of sources into a builder. */
#pragma once

#include "mount-helpers/cli/cli.h"

enum {
    BUILD_FORCE = 'f',
    BUILD_QUIET = 'q',
    BUILD_AS = CLI_LONG_ONLY,
    BUILD_REPLACE,
    BUILD_UNPACK,
    BUILD_GIT,
    BUILD_EXCLUDE,
    BUILD_THREADS,
    BUILD_MEMORY,
};

/* clang-format off */
#define BUILD_OPTIONS \
    {BUILD_UNPACK, "unpack", NULL, "take the members of tar, cpio, zip or 7z files"}, \
    {BUILD_GIT, "git", "REPO", "take revisions of a git repository"}, \
    {BUILD_EXCLUDE, "exclude", "GLOB", "leave out what matches; may be repeated"}, \
    {BUILD_THREADS, "threads", "N", "use N threads (default: one per processor)"}, \
    {BUILD_MEMORY, "memory", "SIZE", "stay within SIZE (default: 1/4 of RAM, up to 4G)"}, \
    {BUILD_QUIET, "quiet", NULL, "show no progress and no summary"}
/* clang-format on */

typedef enum {
    BUILD_CREATE,
    BUILD_ADD,
} BuildMode;

/* The first operand is the archive, and the others are the sources. Returns the exit status. */
int build_run(const CliArguments *arguments, BuildMode mode);
