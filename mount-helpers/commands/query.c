/* espfs query: what a query directory holds, without a mount. */
#include "core/present/view.h"
#include "mount-helpers/cli/patterns.h"
#include "mount-helpers/commands/commands.h"

enum {
    OPTION_LINES = PATTERNS_OWN_KEYS,
    OPTION_FILES,
    OPTION_FILES0,
};

static const CliOption options[] = {
    PATTERNS_OPTIONS,
    {'f', "file", "FILE", "answer each line of FILE in turn; - is standard input"},
    {'c', "count", NULL, "print the number of hits"},
    {OPTION_LINES, "lines", NULL, "print path:line:text for each line with a hit"},
    {OPTION_FILES, "files", NULL, "print the paths of the files with a hit"},
    {OPTION_FILES0, "files0", NULL, "the same, unquoted and each followed by a NUL"},
    {0},
};

typedef struct {
    EspfsArchive *archive;
    EspfsScope scope;
    EspfsQueryFlags flags;
    EspfsView view;
    bool matched;
} Session;

/* Returns false if more than one is asked for. */
static bool read_view(const CliArguments *arguments, EspfsView *view)
{
    static const struct {
        int key;
        EspfsView view;
    } views[] = {
        {'c', ESPFS_VIEW_COUNT},
        {OPTION_LINES, ESPFS_VIEW_LINES},
        {OPTION_FILES, ESPFS_VIEW_FILES},
        {OPTION_FILES0, ESPFS_VIEW_FILES0},
    };
    unsigned asked = 0;
    *view = ESPFS_VIEW_OFFSETS;
    for (size_t i = 0; i < G_N_ELEMENTS(views); i++)
        if (cli_has(arguments, views[i].key)) {
            *view = views[i].view;
            asked++;
        }
    return asked <= 1;
}

static bool read_pattern_file(GPtrArray *patterns, const char *path, GError **error)
{
    const guint first = patterns->len;
    if (!patterns_add_file(patterns, path, error))
        return false;
    for (guint i = first; i < patterns->len; i++)
        if (g_bytes_get_size(patterns->pdata[i]) == 0)
            return espfs_fail(error, EINVAL, "%s:%u: empty pattern", path, i - first + 1);
    return true;
}

static bool print_bytes(void *data G_GNUC_UNUSED, const void *bytes, size_t size,
                        GError **error G_GNUC_UNUSED)
{
    cli_write(bytes, size);
    return true;
}

static bool answer(Session *session, GBytes *pattern, GError **error)
{
    size_t size;
    const void *bytes = g_bytes_get_data(pattern, &size);
    g_autoptr(EspfsQuery) query = espfs_query_new(bytes, size, session->flags, error);
    g_autoptr(EspfsResult) result =
        query ? espfs_search(session->archive, query, &session->scope, NULL, error) : NULL;
    if (!result)
        return false;
    session->matched |= espfs_result_count(result) > 0;
    return espfs_view_write(result, session->view, &(EspfsSink){print_bytes, NULL}, NULL, error);
}

static int run(const CliArguments *arguments)
{
    Session session = {.flags = patterns_flags(arguments)};
    if (!read_view(arguments, &session.view))
        return cli_usage_error(arguments->command,
                               "give only one of --count, --lines, --files and --files0");
    if (session.view != ESPFS_VIEW_OFFSETS && session.view != ESPFS_VIEW_LINES)
        session.scope.max_hits = 1;
    const bool from_files = cli_has(arguments, 'f');
    if (arguments->operand_count == (from_files ? 3 : 1))
        return cli_usage_error(arguments->command, "give either PATTERN or -f FILE");

    g_autoptr(GError) error = NULL;
    g_autoptr(GPtrArray) patterns = patterns_new();
    char **operand = arguments->operands + 1;
    if (!from_files) {
        g_ptr_array_add(patterns, g_bytes_new(*operand, strlen(*operand)));
        operand++;
    }
    for (size_t i = 0; i < arguments->setting_count; i++)
        if (arguments->settings[i].option->key == 'f' &&
            !read_pattern_file(patterns, arguments->settings[i].value, &error))
            return cli_fail(error);

    g_autoptr(CliArchive) archive =
        cli_archive_open(arguments->operands[0], ESPFS_DEFAULT_CACHE_SIZE, &error);
    if (!archive || !espfs_tree_resolve(archive->tree, ESPFS_ROOT, *operand ? *operand : "",
                                        ESPFS_RESOLVE_FOLLOW, &session.scope.entry, &error))
        return cli_fail(error);
    session.archive = archive;
    for (guint i = 0; i < patterns->len; i++)
        if (!answer(&session, patterns->pdata[i], &error))
            return cli_fail(error);
    return session.matched ? CLI_DONE : CLI_NEGATIVE;
}

const CliCommand cmd_query = {
    .name = "query",
    .summary = "print where a string occurs",
    .usage = "[OPTION...] ARCHIVE PATTERN [PATH]\n"
             "[OPTION...] -f FILE ARCHIVE [PATH]",
    .description =
        "Prints path:offset for every occurrence of PATTERN in the files below PATH, as\n"
        ".query/PATTERN/.offsets does in a mount. PATTERN is taken byte for byte, with no\n"
        "escapes. Offsets start at 0, and occurrences may overlap. Paths are relative to\n"
        "PATH. The exit status is 0 if there is a hit, 1 if none, and 2 on failure.",
    .options = options,
    .min_operands = 1,
    .max_operands = 3,
    .run = run,
};
