#include "core/export/extract.h"
#include "core/export/pax.h"
#include "mount-helpers/cli/report.h"
#include "mount-helpers/commands/commands.h"

#include <unistd.h>

enum {
    OPTION_TAR = CLI_LONG_ONLY,
    OPTION_STRIP,
};

static const CliOption options[] = {
    {'f', "force", NULL, "replace files that exist"},
    {OPTION_TAR, "tar", NULL, "write a pax stream to standard output"},
    {OPTION_STRIP, "strip-components", "N", "drop the first N components of each path"},
    {'q', "quiet", NULL, "show no progress"},
    {0},
};

static bool extract(const CliArguments *arguments, const EspfsReporter *reporter, GError **error)
{
    const bool tar = cli_has(arguments, OPTION_TAR);
    char **operands = arguments->operands;
    uint64_t strip = 0;
    if (!cli_number(arguments, OPTION_STRIP, 0, UINT32_MAX, &strip, error))
        return false;
    g_autoptr(CliArchive) archive = cli_archive_open(operands[0], ESPFS_DEFAULT_CACHE_SIZE, error);
    if (!archive)
        return false;
    g_autoptr(EspfsSelection) selection =
        espfs_selection_new(archive, (const char *const *)operands + (tar ? 1 : 2), strip, error);
    if (!selection)
        return false;
    return tar ? espfs_write_pax(selection, cli_write, reporter, error)
               : espfs_extract_files(selection, operands[1], cli_has(arguments, 'f'), reporter,
                                     error);
}

static int run(const CliArguments *arguments)
{
    const bool tar = cli_has(arguments, OPTION_TAR);
    if (!tar && arguments->operand_count < 2)
        return cli_usage_error(arguments->command, "missing directory");
    if (tar && isatty(STDOUT_FILENO) && !cli_has(arguments, 'f'))
        return cli_usage_error(arguments->command, "--tar needs --force to write to a terminal");

    Report report;
    report_begin(&report, !cli_has(arguments, 'q'));
    g_autoptr(GError) error = NULL;
    const bool done = extract(arguments, &report.reporter, &error);
    report_erase(&report);
    if (!done)
        return cli_fail(error);
    return report.warnings > 0 ? CLI_NEGATIVE : CLI_DONE;
}

const CliCommand cmd_extract = {
    .name = "extract",
    .summary = "restore files with their metadata",
    .usage = "[OPTION...] ARCHIVE DIR [PATH...]\n"
             "[OPTION...] --tar ARCHIVE [PATH...]",
    .description =
        "Restore the archive, or each PATH in it, at the same path below DIR. Nothing is\n"
        "written outside DIR, and nothing is overwritten without --force.\n\n"
        "Files that exist, are damaged or cannot be made are named and left out; the exit\n"
        "status is then 1.",
    .options = options,
    .min_operands = 1,
    .max_operands = CLI_UNLIMITED,
    .run = run,
};
