#include "mount-helpers/writing/build.h"

#include "core/base/parallel.h"
#include "core/pack/memory.h"
#include "mount-helpers/cli/report.h"
#include "mount-helpers/writing/sources.h"

#include <inttypes.h>

enum {
    MAX_THREADS = 1024
};

static bool read_options(const CliArguments *arguments, EspfsPackerOptions *options, GError **error)
{
    uint64_t threads = espfs_processors();
    uint64_t memory = espfs_default_memory();
    if (!cli_number(arguments, BUILD_THREADS, 1, MAX_THREADS, &threads, error) ||
        !cli_size(arguments, BUILD_MEMORY, &memory, error))
        return false;
    if (memory < ESPFS_MIN_MEMORY)
        return espfs_fail(error, EINVAL, "--memory: must be at least %" PRIu64 "M",
                          ESPFS_MIN_MEMORY >> 20);
    *options = (EspfsPackerOptions){.threads = (unsigned)threads, .memory = memory};
    return true;
}

static EspfsExcludes *read_excludes(const CliArguments *arguments)
{
    EspfsExcludes *excludes = espfs_excludes_new();
    for (size_t i = 0; i < arguments->setting_count; i++)
        if (arguments->settings[i].option->key == BUILD_EXCLUDE)
            espfs_excludes_add(excludes, arguments->settings[i].value);
    return excludes;
}

static EspfsBuilder *open_builder(const CliArguments *arguments, BuildMode mode,
                                  const SourceList *list, const EspfsPackerOptions *options,
                                  GError **error)
{
    const char *path = arguments->operands[0];
    if (mode == BUILD_CREATE)
        return espfs_builder_create(path, cli_has(arguments, BUILD_FORCE), options, error);

    g_autoptr(EspfsBuilder) builder = espfs_builder_extend(path, options, error);
    g_autoptr(CliArchive) base = builder ? cli_archive_open(path, 0, error) : NULL;
    if (!base || !espfs_builder_load(builder, base, source_list_destinations(list),
                                     cli_has(arguments, BUILD_REPLACE), error))
        return NULL;
    return g_steal_pointer(&builder);
}

static bool build(const CliArguments *arguments, BuildMode mode, Report *report,
                  EspfsBuildSummary *summary, GError **error)
{
    EspfsPackerOptions options = {0};
    if (!read_options(arguments, &options, error))
        return false;
    const SourceRequest request = {
        .operands = arguments->operands + 1,
        .unpack = cli_has(arguments, BUILD_UNPACK),
        .repository = cli_value(arguments, BUILD_GIT),
        .sole_is_root = mode == BUILD_CREATE,
        .place = cli_value(arguments, BUILD_AS),
        .memory = options.memory,
    };
    g_autoptr(SourceList) list = source_list_new(&request, &report->reporter, error);
    if (!list)
        return false;
    g_autoptr(EspfsBuilder) builder = open_builder(arguments, mode, list, &options, error);
    if (!builder)
        return false;

    g_autoptr(EspfsExcludes) excludes = read_excludes(arguments);
    const EspfsIngest ingest = {builder, options.memory, excludes, &report->reporter};
    if (!source_list_take(list, &ingest, error))
        return false;
    report_writing(report);
    return espfs_builder_commit(builder, summary, error);
}

static void print_summary(const char *archive, const EspfsBuildSummary *summary, double seconds)
{
    g_autoptr(GString) name = g_string_new(NULL);
    cli_escape(name, archive);
    g_autofree char *input = report_size(summary->bytes);
    g_autofree char *output = report_size(summary->archive_size);
    cli_printf("%s: %" PRIu64 " file%s, %s in %s", name->str, summary->files,
               summary->files == 1 ? "" : "s", input, output);
    if (summary->bytes > summary->archive_size)
        cli_printf(" (%.1fx)", (double)summary->bytes / (double)summary->archive_size);
    cli_printf(", %.1f s\n", seconds);
}

/* The option that would have avoided `error`. */
static const char *advice(const CliArguments *arguments, BuildMode mode, const GError *error)
{
    if (error->code == ENOMEM)
        return " (see --memory)";
    if (error->code != EEXIST || cli_has(arguments, BUILD_FORCE) ||
        cli_has(arguments, BUILD_REPLACE))
        return "";
    return mode == BUILD_CREATE ? " (--force replaces it)" : " (--replace replaces it)";
}

int build_run(const CliArguments *arguments, BuildMode mode)
{
    const bool git = cli_has(arguments, BUILD_GIT);
    if (git && cli_has(arguments, BUILD_UNPACK))
        return cli_usage_error(arguments->command, "--git and --unpack exclude each other");
    if (!git && arguments->operand_count < 2)
        return cli_usage_error(arguments->command, "missing source");

    const bool quiet = cli_has(arguments, BUILD_QUIET);
    Report report;
    report_begin(&report, !quiet);
    g_autoptr(GError) error = NULL;
    EspfsBuildSummary summary;
    const bool built = build(arguments, mode, &report, &summary, &error);
    report_erase(&report);
    if (!built) {
        cli_warn("%s%s", error->message, advice(arguments, mode, error));
        return CLI_FAILED;
    }
    if (!quiet)
        print_summary(arguments->operands[0], &summary, report_seconds(&report));
    return report.warnings > 0 ? CLI_NEGATIVE : CLI_DONE;
}
