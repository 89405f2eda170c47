/* espfs diff: what differs between two directories of an archive. */
#include "core/present/view.h"
#include "mount-helpers/cli/json.h"
#include "mount-helpers/commands/commands.h"
#include "mount-helpers/diff/patch.h"

enum {
    OPTION_METADATA = CLI_LONG_ONLY,
    OPTION_JSON,
};

enum {
    DEFAULT_CONTEXT = 3
};

static const CliOption options[] = {
    {'u', "patch", NULL, "print a patch, by diff(1)"},
    {'U', "unified", "N", "the same, with N lines of context instead of 3"},
    {'a', "text", NULL, "put binary files in the patch as if they were text"},
    {OPTION_METADATA, "metadata", NULL, "times, owners and extended attributes count too"},
    {'z', "null", NULL, "end the status and the unquoted path with a NUL each"},
    {OPTION_JSON, "json", NULL, "print a JSON object a line"},
    {0},
};

typedef struct {
    PatchOptions *patch; /* or NULL */
    bool json;
    bool null;
    bool differ;
    GString *line;
} Report;

static bool print_change(void *data, const EspfsChange *change, GError **error)
{
    Report *report = data;
    report->differ = true;
    if (report->patch)
        return patch_print(report->patch, change, error);

    GString *line = g_string_truncate(report->line, 0);
    if (report->json) {
        g_string_append_printf(line, "{\"type\":\"change\",\"status\":\"%c\"", change->status);
        cli_json_string(line, "path", change->path, strlen(change->path));
        g_string_append(line, "}\n");
    } else if (report->null) {
        g_string_append_c(g_string_append_c(line, change->status), '\0');
        g_string_append_c(g_string_append(line, change->path), '\0');
    } else {
        g_string_append_c(g_string_append_c(line, change->status), '\t');
        espfs_quote_path(line, change->path);
        g_string_append_c(line, '\n');
    }
    cli_write(line->str, line->len);
    return true;
}

static int run(const CliArguments *arguments)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(GString) line = g_string_new(NULL);
    PatchOptions patch = {.context = DEFAULT_CONTEXT, .text = cli_has(arguments, 'a')};
    Report report = {
        .patch = cli_has(arguments, 'u') || cli_has(arguments, 'U') ? &patch : NULL,
        .json = cli_has(arguments, OPTION_JSON),
        .null = cli_has(arguments, 'z'),
        .line = line,
    };
    if ((report.patch != NULL) + report.json + report.null > 1)
        return cli_usage_error(arguments->command, "give only one of --patch, --null and --json");
    if (patch.text && !report.patch)
        return cli_usage_error(arguments->command, "--text needs --patch");
    if (!cli_number(arguments, 'U', 0, INT32_MAX, &patch.context, &error))
        return cli_fail(error);

    char *const *operands = arguments->operands;
    g_autoptr(CliArchive) archive =
        cli_archive_open(operands[0], report.patch ? ESPFS_DEFAULT_CACHE_SIZE : 0, &error);
    patch.archive = archive;
    if (!archive || !espfs_compare_directories(archive->tree, operands[1], operands[2],
                                               cli_has(arguments, OPTION_METADATA), print_change,
                                               &report, &error))
        return cli_fail(error);
    return report.differ ? CLI_NEGATIVE : CLI_DONE;
}

const CliCommand cmd_diff = {
    .name = "diff",
    .summary = "compare two snapshots",
    .usage = "[OPTION...] ARCHIVE OLD NEW",
    .description =
        "Prints each path that was Added, Deleted, Modified or changed in Type between\n"
        "two snapshots, or any two directories of the archive, as git diff --name-status\n"
        "does. The exit status is 0 if they are equal, 1 if not, and 2 on failure.",
    .options = options,
    .min_operands = 3,
    .max_operands = 3,
    .run = run,
};
