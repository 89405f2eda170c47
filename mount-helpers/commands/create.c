#include "mount-helpers/commands/commands.h"
#include "mount-helpers/writing/build.h"

static const CliOption options[] = {
    {BUILD_FORCE, "force", NULL, "replace ARCHIVE if it exists"},
    BUILD_OPTIONS,
    {0},
};

static int run(const CliArguments *arguments)
{
    return build_run(arguments, BUILD_CREATE);
}

const CliCommand cmd_create = {
    .name = "create",
    .summary = "make an archive of directories, tarballs or git revisions",
    .usage = "[OPTION...] ARCHIVE SOURCE...\n"
             "[OPTION...] --unpack ARCHIVE FILE...\n"
             "[OPTION...] --git REPO ARCHIVE [REV...]",
    .description =
        "Make an archive. The content of a sole directory or FILE becomes its root;\n"
        "otherwise each goes under its base name, less suffixes such as .tar.gz. A pipe,\n"
        "or '-' with --as, is read as one file. Each REV becomes a directory, as does\n"
        "each commit of a range A..B; the default is every tag and HEAD.\n\n"
        "The exit status is 1 if some input was left out or changed while it was read.",
    .options = options,
    .min_operands = 1,
    .max_operands = CLI_UNLIMITED,
    .run = run,
};
