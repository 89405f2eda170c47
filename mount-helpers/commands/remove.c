/* espfs remove: drops paths, or the older snapshots of each series. */
#include "core/base/path.h"
#include "mount-helpers/commands/commands.h"
#include "mount-helpers/writing/build.h"

#include <errno.h>

enum {
    OPTION_DRY_RUN = 'n',
    OPTION_KEEP_LAST = BUILD_OPTIONS_END,
};

/* Appends the operands' plain forms to `paths`. Each must be in the archive. */
static bool read_paths(const CliArguments *arguments, const CliArchive *archive, GPtrArray *paths,
                       GError **error)
{
    for (char **operand = arguments->operands + 1; *operand; operand++) {
        g_autoptr(GString) path = g_string_new(NULL);
        uint64_t entry;
        if (!espfs_path_join(path, *operand) ||
            (path->len == 0 && !(**operand && cli_has(arguments, OPTION_KEEP_LAST))))
            return espfs_fail(error, EINVAL, "'%s': not a path below the archive's root", *operand);
        if (!espfs_tree_resolve(archive->tree, ESPFS_ROOT, path->str, ESPFS_RESOLVE_EXACT, &entry,
                                error))
            return false;
        g_ptr_array_add(paths, g_strdup(path->str));
    }
    return true;
}

/* With no scopes, every series is meant. */
static bool is_meant(const char *series, const GPtrArray *scopes)
{
    for (guint i = 0; i < scopes->len; i++)
        if (espfs_path_within(series, scopes->pdata[i]))
            return true;
    return scopes->len == 0;
}

static bool check_scopes(const EspfsSnapshots *snapshots, const GPtrArray *scopes, GError **error)
{
    for (guint i = 0; i < scopes->len; i++) {
        uint32_t k = 0;
        while (k < snapshots->count &&
               !espfs_path_within(snapshots->list[k].series, scopes->pdata[i]))
            k++;
        if (k == snapshots->count)
            return espfs_fail(error, EINVAL, "%s: holds no series of snapshots",
                              *(char *)scopes->pdata[i] ? (char *)scopes->pdata[i] : ".");
    }
    return true;
}

/* Appends to `paths`, oldest first, all snapshots but the last `keep` of each series. */
static bool choose_old(const CliArchive *archive, uint64_t keep, const GPtrArray *scopes,
                       GPtrArray *paths, GError **error)
{
    g_autoptr(EspfsSnapshots) snapshots = espfs_snapshots_read(archive, error);
    if (!snapshots || !check_scopes(snapshots, scopes, error))
        return false;
    g_autoptr(GHashTable) later = g_hash_table_new(NULL, NULL); /* series -> how many so far */
    g_autoptr(GHashTable) needed = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    g_autofree bool *old = g_new0(bool, snapshots->count + 1ULL);

    for (uint32_t i = snapshots->count; i-- > 0;) {
        const EspfsSnapshot *snapshot = &snapshots->list[i];
        void *series = (void *)(uintptr_t)snapshot->series;
        const guint count = GPOINTER_TO_UINT(g_hash_table_lookup(later, series));
        g_hash_table_insert(later, series, GUINT_TO_POINTER(count + 1));
        old[i] = count >= keep && is_meant(snapshot->series, scopes);
        for (const char *slash = snapshot->path; !old[i] && (slash = strchr(slash + 1, '/'));)
            g_hash_table_add(needed, g_strndup(snapshot->path, (size_t)(slash - snapshot->path)));
    }
    for (uint32_t i = 0; i < snapshots->count; i++) {
        const char *path = snapshots->list[i].path;
        if (old[i] && g_hash_table_contains(needed, path))
            cli_warn("%s: kept, as it holds a snapshot that is kept", path);
        else if (old[i])
            g_ptr_array_add(paths, g_strdup(path));
    }
    return true;
}

static bool choose(const CliArguments *arguments, const CliArchive *archive, uint64_t keep,
                   GPtrArray *paths, GError **error)
{
    g_autoptr(GPtrArray) scopes = g_ptr_array_new_with_free_func(g_free);
    if (keep == 0)
        return read_paths(arguments, archive, paths, error);
    return read_paths(arguments, archive, scopes, error) &&
           choose_old(archive, keep, scopes, paths, error);
}

/* Sets `paths` to what goes, ended by a NULL. */
static bool remove_paths(const CliArguments *arguments, GPtrArray *paths,
                         EspfsBuildSummary *summary, GError **error)
{
    const char *path = arguments->operands[0];
    const bool dry = cli_has(arguments, OPTION_DRY_RUN);
    EspfsPackerOptions options;
    uint64_t keep = 0;
    if (!build_read_options(arguments, &options, error) ||
        !cli_number(arguments, OPTION_KEEP_LAST, 1, UINT32_MAX, &keep, error))
        return false;

    g_autoptr(CliArchive) base = NULL;
    g_autoptr(EspfsBuilder) builder = dry ? NULL : espfs_builder_extend(path, &options, error);
    base = dry || builder ? cli_archive_open(path, 0, error) : NULL;
    if (!base || !choose(arguments, base, keep, paths, error))
        return false;
    g_ptr_array_add(paths, NULL);
    return dry || !paths->pdata[0] ||
           (espfs_builder_load(builder, base, (const char *const *)paths->pdata, true, error) &&
            espfs_builder_commit(builder, summary, error));
}

static int run(const CliArguments *arguments)
{
    if (arguments->operand_count < 2 && !cli_has(arguments, OPTION_KEEP_LAST))
        return cli_usage_error(arguments->command, "missing path, or --keep-last");

    const int64_t started = g_get_monotonic_time();
    g_autoptr(GPtrArray) paths = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GError) error = NULL;
    EspfsBuildSummary summary = {0};
    if (!remove_paths(arguments, paths, &summary, &error))
        return cli_fail(error);
    const bool dry = cli_has(arguments, OPTION_DRY_RUN);
    if (cli_has(arguments, BUILD_QUIET) && !dry)
        return CLI_DONE;

    for (void **path = paths->pdata; *path; path++) {
        g_autoptr(GString) line = g_string_new(NULL);
        cli_escape(line, *path);
        cli_printf("%s %s\n", dry ? "would remove" : "removed", line->str);
    }
    if (summary.archive_size > 0)
        build_print_summary(arguments->operands[0], &summary, false,
                            (double)(g_get_monotonic_time() - started) / G_USEC_PER_SEC);
    return CLI_DONE;
}

static const CliOption options[] = {
    {OPTION_KEEP_LAST, "keep-last", "N", "drop all but the last N snapshots of each series"},
    {OPTION_DRY_RUN, "dry-run", NULL, "only print what would be removed"},
    BUILD_REWRITE_OPTIONS,
    {0},
};

const CliCommand cmd_remove = {
    .name = "remove",
    .summary = "drop snapshots or other paths from an archive",
    .usage = "[OPTION...] ARCHIVE PATH...\n"
             "[OPTION...] --keep-last N ARCHIVE [DIRECTORY...]",
    .description =
        "Remove each PATH with all below it. With --keep-last, remove the older snapshots\n"
        "of every series, or of those in a DIRECTORY. The archive is written anew, in one\n"
        "step, without the data that only they had.",
    .options = options,
    .min_operands = 1,
    .max_operands = CLI_UNLIMITED,
    .run = run,
};
