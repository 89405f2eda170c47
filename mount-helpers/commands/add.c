#include "mount-helpers/commands/commands.h"
#include "mount-helpers/writing/build.h"

static const CliOption options[] = {
    {BUILD_CREATE_MISSING, "create", NULL, "make ARCHIVE if there is none"},
    {BUILD_REPLACE, "replace", NULL, "drop what the archive has where a source goes"},
    {BUILD_UPDATE, "update", NULL, "with --git, take only what is new or has moved"},
    BUILD_OPTIONS,
    {0},
};

static int run(const CliArguments *arguments)
{
    return build_run(arguments, BUILD_ADD);
}

const CliCommand cmd_add = {
    .name = "add",
    .summary = "add a snapshot to an archive",
    .usage = "[OPTION...] ARCHIVE SOURCE...\n"
             "[OPTION...] --unpack ARCHIVE FILE...\n"
             "[OPTION...] --git REPO ARCHIVE [REV...]",
    .description =
        "Add to an archive, sharing what the new files have in common with the old. Each\n"
        "source goes under its base name, less suffixes such as .tar.gz. A pipe, or '-'\n"
        "with --as, is read as one file. A REV may be a range A..B; the default is every\n"
        "tag and HEAD. The archive changes in one step.\n\n"
        "The exit status is 1 if some input was left out or changed while it was read.",
    .options = options,
    .min_operands = 1,
    .max_operands = CLI_UNLIMITED,
    .run = run,
};
