#include "mount-helpers/writing/build.h"

#include "core/base/parallel.h"
#include "core/pack/memory.h"
#include "mount-helpers/cli/report.h"
#include "mount-helpers/writing/first_writer.h"
#include "mount-helpers/writing/lists.h"
#include "mount-helpers/writing/sources.h"

#include <errno.h>
#include <inttypes.h>

enum {
    MAX_THREADS = 1024
};

bool build_read_options(const CliArguments *arguments, EspfsPackerOptions *options, GError **error)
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

static SourceRequest make_request(const CliArguments *arguments, BuildMode mode,
                                  const BuildLists *lists, uint64_t memory)
{
    /* A plain `create` is seldom followed by an `add` of the same files. */
    const bool cached =
        (mode == BUILD_ADD || cli_has(arguments, BUILD_AS) || cli_has(arguments, BUILD_GIT)) &&
        !cli_has(arguments, BUILD_NO_CACHE);
    return (SourceRequest){
        .names = (const char *const *)lists->names->pdata,
        .operands = arguments->operand_count - 1,
        .from_lists = cli_has(arguments, BUILD_FILES_FROM),
        .unpack = cli_has(arguments, BUILD_UNPACK),
        .repository = cli_value(arguments, BUILD_GIT),
        .tags = (const char *const *)lists->tags->pdata,
        .branches = (const char *const *)lists->branches->pdata,
        .commits = cli_has(arguments, BUILD_COMMITS),
        .relative = cli_has(arguments, BUILD_RELATIVE),
        .adding = mode == BUILD_ADD,
        .place = cli_value(arguments, BUILD_AS),
        .walk = {.one_file_system = cli_has(arguments, BUILD_ONE_FILE_SYSTEM),
                 .exclude_caches = cli_has(arguments, BUILD_EXCLUDE_CACHES),
                 .archive = cached ? arguments->operands[0] : NULL},
        .memory = memory,
    };
}

/* Fails if the archive has something at one of `paths`, other than a revision that has `moved`. */
static bool check_free(const char *archive, const CliArchive *base, const GPtrArray *paths,
                       const GPtrArray *moved, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(base->tree);
    const char *taken = NULL;
    for (guint i = 0, passed = 0; paths->pdata[i] && !taken; i++) {
        if (passed < moved->len && paths->pdata[i] == moved->pdata[passed])
            passed++;
        else if (espfs_descend(base->tree, &probe, ESPFS_ROOT, paths->pdata[i]) != ESPFS_NO_ENTRY)
            taken = paths->pdata[i];
    }
    return espfs_probe_end(&probe, error) &&
           (!taken ||
            espfs_fail(error, EEXIST, "%s: already exists in %s, and has no commit's name", taken,
                       archive));
}

/* Readies the builder of an `add`, unless the list turns out to hold nothing new. */
static bool load_base(const CliArguments *arguments, EspfsBuilder *builder, CliArchive *base,
                      SourceList *list, const EspfsReporter *reporter, GError **error)
{
    const bool update = cli_has(arguments, BUILD_UPDATE);
    const bool replace = cli_has(arguments, BUILD_REPLACE);
    g_autoptr(GPtrArray) moved = g_ptr_array_new();
    if (update && !source_list_update(list, base, moved, reporter, error))
        return false;
    if (source_list_is_empty(list))
        return true;
    g_autoptr(GPtrArray) paths = source_list_destinations(list);
    for (guint i = 0; i < moved->len; i++)
        espfs_builder_supersede(builder, moved->pdata[i]);
    return (!update || replace || check_free(arguments->operands[0], base, paths, moved, error)) &&
           espfs_builder_load(builder, base, (const char *const *)paths->pdata, replace, error);
}

/* The names in a list are not checked beforehand, and those from another directory all fail. So
 * this fails if --replace would drop something, and put nothing in its place. */
static bool check_replaced(const CliArchive *base, EspfsBuilder *builder, const SourceList *list,
                           const Report *report, GError **error)
{
    g_autoptr(GPtrArray) paths = source_list_destinations(list);
    EspfsProbe probe = espfs_tree_probe(base->tree);
    for (void **path = paths->pdata; *path && report->warnings > 0; path++)
        if (espfs_descend(base->tree, &probe, ESPFS_ROOT, *path) != ESPFS_NO_ENTRY &&
            (report->files == 0 || espfs_draft_find(espfs_builder_draft(builder), ESPFS_ROOT_NODE,
                                                    *path) == ESPFS_NO_NODE))
            return espfs_fail(error, ENOENT, "%s: not replaced, as nothing could be taken for it",
                              (const char *)*path);
    return espfs_probe_end(&probe, error);
}

static void note_idle_excludes(const EspfsIngest *ingest)
{
    g_autoptr(GPtrArray) idle = espfs_excludes_idle(ingest->excludes);
    for (guint i = 0; i < idle->len; i++) {
        g_autofree char *note = g_strdup_printf(
            "--exclude: '%s' matched nothing, neither from the top of a source nor as a full path",
            (const char *)idle->pdata[i]);
        espfs_note(ingest->reporter, note);
    }
}

/* Leaves *summary alone if there is nothing to add. */
static bool build(const CliArguments *arguments, BuildMode mode, Report *report,
                  EspfsBuildSummary *summary, GError **error)
{
    const char *path = arguments->operands[0];
    EspfsPackerOptions options = {0};
    if (!build_read_options(arguments, &options, error))
        return false;
    g_autoptr(BuildLists) lists = build_lists_read(arguments, error);
    if (!lists)
        return false;
    const SourceRequest request = make_request(arguments, mode, lists, options.memory);
    g_autoptr(SourceList) list = source_list_new(&request, &report->reporter, error);
    if (!list)
        return false;
    if (request.repository && source_list_is_empty(list) && !cli_has(arguments, BUILD_UPDATE))
        return espfs_fail(error, ENOENT, "%s: has no revision that is selected",
                          request.repository);

    const bool fresh =
        mode == BUILD_CREATE || (cli_has(arguments, BUILD_CREATE_MISSING) && is_first_writer(path));
    g_autoptr(CliArchive) base = NULL;
    g_autoptr(EspfsBuilder) builder =
        fresh ? espfs_builder_create(path, cli_has(arguments, BUILD_FORCE), &options, error)
              : espfs_builder_extend(path, &options, error);
    if (!builder)
        return false;
    if (!fresh) {
        base = cli_archive_open(path, 0, error);
        if (!base || !load_base(arguments, builder, base, list, &report->reporter, error))
            return false;
        if (source_list_is_empty(list))
            return true;
    }

    const EspfsIngest ingest = {
        .builder = builder,
        .memory = options.memory,
        .excludes = lists->excludes,
        .reporter = &report->reporter,
        .name_encoding = cli_value(arguments, BUILD_NAME_ENCODING),
    };
    if (!source_list_take(list, &ingest, error) ||
        (base && request.from_lists && !request.repository &&
         !check_replaced(base, builder, list, report, error)))
        return false;
    note_idle_excludes(&ingest);
    report_writing(report);
    return espfs_builder_commit(builder, cli_has(arguments, BUILD_QUIET) ? NULL : summary, error);
}

static void print_changes(const char *name, const EspfsBuildSummary *summary)
{
    const uint64_t before = summary->old_size, after = summary->archive_size;
    const EspfsChanges changes =
        before ? summary->changes : (EspfsChanges){.added = summary->files};
    g_autofree char *size = report_size(MAX(before, after) - MIN(before, after));
    cli_printf("%s: %" PRIu64 " new, %" PRIu64 " changed, %" PRIu64 " unchanged; %s by %s\n", name,
               changes.added, changes.changed, changes.unchanged,
               after < before ? "shrank" : "grew", size);
}

void build_print_summary(const char *archive, const EspfsBuildSummary *summary, bool adding,
                         double seconds)
{
    g_autoptr(GString) name = g_string_new(NULL);
    cli_escape(name, archive);
    if (summary->archive_size == 0) {
        cli_printf("%s: nothing new\n", name->str);
        return;
    }
    g_autofree char *input = report_size(summary->bytes);
    g_autofree char *output = report_size(summary->archive_size);
    cli_printf("%s: %" PRIu64 " file%s, %s in %s", name->str, summary->files,
               summary->files == 1 ? "" : "s", input, output);
    if (summary->bytes > summary->archive_size)
        cli_printf(" (%.1fx)", (double)summary->bytes / (double)summary->archive_size);
    cli_printf(", %.1f s\n", seconds);
    if (adding)
        print_changes(name->str, summary);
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

static const char *option_name(const CliArguments *arguments, int key)
{
    const CliOption *option = arguments->command->options;
    while (option->key != key)
        option++;
    return option->name;
}

/* Reports options that do not go together. Returns the exit status. */
static int check_usage(const CliArguments *arguments)
{
    static const int needs[][2] = {
        {BUILD_COMMITS, BUILD_GIT},     {BUILD_TAGS, BUILD_GIT},
        {BUILD_BRANCHES, BUILD_GIT},    {BUILD_UPDATE, BUILD_GIT},
        {BUILD_NULL, BUILD_FILES_FROM}, {BUILD_NAME_ENCODING, BUILD_UNPACK},
    };
    static const int conflicts[][2] = {
        {BUILD_GIT, BUILD_UNPACK},
        {BUILD_GIT, BUILD_RELATIVE},
        {BUILD_GIT, BUILD_EXCLUDE_CACHES},
        {BUILD_GIT, BUILD_ONE_FILE_SYSTEM},
        {BUILD_UNPACK, BUILD_EXCLUDE_CACHES},
        {BUILD_UNPACK, BUILD_ONE_FILE_SYSTEM},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(needs); i++)
        if (cli_has(arguments, needs[i][0]) && !cli_has(arguments, needs[i][1]))
            return cli_usage_error(arguments->command, "--%s needs --%s",
                                   option_name(arguments, needs[i][0]),
                                   option_name(arguments, needs[i][1]));
    for (size_t i = 0; i < G_N_ELEMENTS(conflicts); i++)
        if (cli_has(arguments, conflicts[i][0]) && cli_has(arguments, conflicts[i][1]))
            return cli_usage_error(arguments->command, "--%s and --%s exclude each other",
                                   option_name(arguments, conflicts[i][0]),
                                   option_name(arguments, conflicts[i][1]));
    if (arguments->operand_count < 2 && !cli_has(arguments, BUILD_GIT) &&
        !cli_has(arguments, BUILD_FILES_FROM))
        return cli_usage_error(arguments->command, "missing source");
    return CLI_DONE;
}

int build_run(const CliArguments *arguments, BuildMode mode)
{
    const int usage = check_usage(arguments);
    if (usage != CLI_DONE)
        return usage;

    const bool quiet = cli_has(arguments, BUILD_QUIET);
    Report report;
    report_begin(&report, !quiet);
    g_autoptr(GError) error = NULL;
    EspfsBuildSummary summary = {0};
    const bool built = build(arguments, mode, &report, &summary, &error);
    report_erase(&report);
    if (!built) {
        cli_warn("%s%s", error->message, advice(arguments, mode, error));
        return CLI_FAILED;
    }
    if (!quiet)
        build_print_summary(arguments->operands[0], &summary, mode == BUILD_ADD,
                            report_seconds(&report));
    return report.warnings > 0 ? CLI_NEGATIVE : CLI_DONE;
}
