/* espfs compact: writes an archive anew. */
#include "mount-helpers/commands/commands.h"
#include "mount-helpers/writing/build.h"

static bool compact(const CliArguments *arguments, EspfsBuildSummary *summary, GError **error)
{
    const char *path = arguments->operands[0];
    EspfsPackerOptions options;
    if (!build_read_options(arguments, &options, error))
        return false;

    g_autoptr(CliArchive) base = NULL;
    g_autoptr(EspfsBuilder) builder = espfs_builder_extend(path, &options, error);
    base = builder ? cli_archive_open(path, 0, error) : NULL;
    if (!base)
        return false;
    espfs_builder_compact(builder);
    return espfs_builder_load(builder, base, (const char *const[]){NULL}, false, error) &&
           espfs_builder_commit(builder, summary, error);
}

static int run(const CliArguments *arguments)
{
    const int64_t started = g_get_monotonic_time();
    g_autoptr(GError) error = NULL;
    EspfsBuildSummary summary;
    if (!compact(arguments, &summary, &error))
        return cli_fail(error);
    if (!cli_has(arguments, BUILD_QUIET))
        build_print_summary(arguments->operands[0], &summary, false,
                            (double)(g_get_monotonic_time() - started) / G_USEC_PER_SEC);
    return CLI_DONE;
}

static const CliOption options[] = {
    BUILD_REWRITE_OPTIONS,
    {0},
};

const CliCommand cmd_compact = {
    .name = "compact",
    .summary = "rewrite an archive in its best shape",
    .usage = "[OPTION...] ARCHIVE",
    .description = "Write the archive anew, in one step: in the newest format, with similar text\n"
                   "side by side, and without dead space. It holds the same files afterwards.",
    .options = options,
    .min_operands = 1,
    .max_operands = 1,
    .run = run,
};
