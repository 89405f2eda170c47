/* espfs grep: GNU grep -rP on the tree in an archive. */
#include "core/present/grep.h"
#include "core/present/mime.h"
#include "mount-helpers/commands/commands.h"
#include "mount-helpers/grep/print.h"

#include <fnmatch.h>

typedef struct {
    const GrepSettings *settings;
    EspfsArchive *archive;
    GrepPrinter *printer;
    EspfsMime *mime;
    GHashTable *mime_verdicts;   /* from a content to whether its type is wanted */
    const EspfsResultFile *file; /* the one at hand */
    bool matched;
    bool failed;
} Search;

/* Also tries each part of `path` that follows a slash, as grep does with its operands. */
static bool glob_matches(const char *glob, const char *path)
{
    for (const char *slash; fnmatch(glob, path, 0) != 0; path = slash + 1)
        if (!(slash = strchr(path, '/')))
            return false;
    return true;
}

static bool any_glob_matches(const GPtrArray *globs, const char *path)
{
    for (guint i = 0; i < globs->len; i++)
        if (glob_matches(globs->pdata[i], path))
            return true;
    return false;
}

/* The last rule that matches decides. If none does, the opposite of the first rule holds. */
static bool rules_include(const GArray *rules, const char *path)
{
    for (guint i = rules->len; i-- > 0;)
        if (glob_matches(g_array_index(rules, GrepRule, i).glob, path))
            return g_array_index(rules, GrepRule, i).include;
    return rules->len == 0 || !g_array_index(rules, GrepRule, 0).include;
}

static bool wants_path(const void *data, const char *path)
{
    const GrepSettings *settings = data;
    for (const char *slash; (slash = strchr(path, '/')); path = slash + 1) {
        char name[ESPFS_MAX_NAME + 1];
        g_strlcpy(name, path, MIN(sizeof name, (size_t)(slash - path) + 1));
        if (any_glob_matches(settings->excluded_directories, name))
            return false;
    }
    return rules_include(settings->rules, path);
}

static void report_failure(Search *search, const GError *error)
{
    search->failed = true;
    if (!search->settings->no_messages)
        cli_fail(error);
}

/* Adds an operand unless it is missing or excluded. Returns whether it is a directory. */
static bool add_root(Search *search, GArray *roots, const char *path)
{
    const EspfsTree *tree = search->archive->tree;
    g_autoptr(GError) error = NULL;
    EspfsGrepRoot root = {.path = path};
    if (espfs_tree_resolve(tree, ESPFS_ROOT, path, ESPFS_RESOLVE_FOLLOW, &root.entry, &error)) {
        EspfsProbe probe = espfs_tree_probe(tree);
        const bool directory = S_ISDIR(espfs_tree_mode(tree, &probe, root.entry, NULL));
        if (espfs_probe_end(&probe, &error)) {
            if (directory ? !any_glob_matches(search->settings->excluded_directories, path)
                          : rules_include(search->settings->rules, path))
                g_array_append_val(roots, root);
            return directory;
        }
    }
    report_failure(search, error);
    return false;
}

/* Returns whether lines are to be printed with their paths. */
static bool gather_roots(Search *search, GArray *roots)
{
    char **paths = search->settings->paths;
    bool many_files = !paths[0] || paths[1];
    if (!paths[0])
        g_array_append_vals(roots, &(EspfsGrepRoot){ESPFS_ROOT, ""}, 1);
    for (; *paths; paths++)
        many_files |= add_root(search, roots, *paths);
    return search->settings->name_key ? search->settings->name_key == 'H' : many_files;
}

/* Asked only once something of the file is about to count, as libmagic is slow. */
static bool check_type(Search *search, bool *wanted, GError **error)
{
    const GPtrArray *globs = search->settings->mime_globs;
    *wanted = globs->len == 0;
    void *key = GUINT_TO_POINTER(search->file->content);
    void *verdict = NULL;
    if (*wanted || g_hash_table_lookup_extended(search->mime_verdicts, key, NULL, &verdict)) {
        *wanted |= verdict != NULL;
        return true;
    }
    g_autofree char *type =
        espfs_mime_type(search->mime, search->archive, search->file->content, error);
    if (!type)
        return false;
    *wanted = any_glob_matches(globs, type);
    g_hash_table_insert(search->mime_verdicts, key, GINT_TO_POINTER(*wanted));
    return true;
}

static bool take_piece(void *data, const EspfsPiece *piece, GError **error)
{
    Search *search = data;
    bool wanted;
    if (!check_type(search, &wanted, error))
        return false;
    if (wanted)
        grep_print_piece(search->printer, search->file->path, piece);
    return true;
}

static bool lists_every_file(const GrepSettings *settings)
{
    return settings->report == GREP_COUNT || settings->report == GREP_OTHER_FILES;
}

static bool search_file(Search *search, EspfsGrep *grep, size_t index, GError **error)
{
    const GrepSettings *settings = search->settings;
    const EspfsResultFile *file = search->file;
    uint64_t count;
    if (!espfs_grep_file(grep, index, &(EspfsPieceSink){take_piece, search}, &count, error))
        return false;
    bool wanted = count > 0 || lists_every_file(settings);
    if (wanted && !check_type(search, &wanted, error))
        return false;
    if (!wanted)
        return true;

    search->matched |= count > 0;
    if (settings->report == GREP_COUNT)
        grep_print_count(search->printer, file->path, count);
    else if (settings->report == (count > 0 ? GREP_MATCHING_FILES : GREP_OTHER_FILES))
        grep_print_name(search->printer, file->path);
    else if (settings->report == GREP_LINES && file->binary && !settings->binary_as_text)
        grep_print_binary_match(search->printer, file->path);
    return true;
}

/* Damage to one file leaves the others to be searched. Any other failure ends the search. */
static int search_files(Search *search, EspfsGrep *grep)
{
    size_t count;
    const EspfsResultFile *files = espfs_grep_files(grep, &count);
    for (size_t i = 0; i < count; i++) {
        g_autoptr(GError) error = NULL;
        search->file = &files[i];
        if (!search_file(search, grep, i, &error)) {
            grep_print_abort(search->printer);
            if (error->code != EBADMSG)
                return cli_fail(error);
            report_failure(search, error);
        }
        if (search->matched && search->settings->report == GREP_QUIET)
            return CLI_DONE;
    }
    return search->failed ? CLI_FAILED : search->matched ? CLI_DONE : CLI_NEGATIVE;
}

static int search_archive(const GrepSettings *settings, EspfsArchive *archive, EspfsQuery *query)
{
    g_autoptr(EspfsMime) mime = espfs_mime_new();
    g_autoptr(GHashTable) verdicts = g_hash_table_new(NULL, NULL);
    Search search = {settings, archive, .mime = mime, .mime_verdicts = verdicts};
    g_autoptr(GArray) roots = g_array_new(FALSE, FALSE, sizeof(EspfsGrepRoot));
    g_autoptr(GrepPrinter) printer = grep_printer_new(settings, gather_roots(&search, roots));
    search.printer = printer;

    const EspfsGrepOptions options = {
        .selection = settings->selection,
        .binary_as_text = settings->binary_as_text,
        .every_file = lists_every_file(settings),
        .wants = settings->rules->len + settings->excluded_directories->len > 0 ? wants_path : NULL,
        .data = settings,
    };
    g_autoptr(GError) error = NULL;
    g_autoptr(EspfsGrep) grep = espfs_grep_new(archive, query, (const EspfsGrepRoot *)roots->data,
                                               roots->len, &options, &error);
    return grep ? search_files(&search, grep) : cli_fail(error);
}

/* In these cases GNU grep looks at no file, so that even -c prints nothing. */
static bool selects_nothing(const GrepSettings *settings)
{
    const GPtrArray *patterns = settings->patterns;
    const bool matches_all = patterns->len == 1 && g_bytes_get_size(patterns->pdata[0]) == 0 &&
                             !(settings->flags & (ESPFS_QUERY_WORDS | ESPFS_QUERY_WHOLE_LINE));
    return settings->selection.max_count == 0 ||
           (settings->selection.invert ? matches_all : patterns->len == 0);
}

static int run(const CliArguments *arguments)
{
    g_auto(GrepSettings) settings = {0};
    const int status = grep_settings_read(&settings, arguments);
    if (status != CLI_DONE)
        return status;

    g_autoptr(GError) error = NULL;
    g_autoptr(EspfsQuery) query = espfs_query_new_any(settings.patterns, settings.flags, &error);
    g_autoptr(CliArchive) archive =
        query ? cli_archive_open(settings.archive, ESPFS_SEARCH_CACHE_SIZE, &error) : NULL;
    if (!archive)
        return cli_fail(error);
    if (selects_nothing(&settings) && settings.report != GREP_OTHER_FILES)
        return CLI_NEGATIVE;
    return search_archive(&settings, archive, query);
}

const CliCommand cmd_grep = {
    .name = "grep",
    .summary = "print the lines that match a pattern",
    .usage = "[OPTION...] PATTERN ARCHIVE [PATH...]\n"
             "[OPTION...] -e PATTERN... ARCHIVE [PATH...]\n"
             "[OPTION...] -f FILE ARCHIVE [PATH...]",
    .description =
        "Searches the files in ARCHIVE, or those at or below each PATH, as 'grep -rP'\n"
        "would the unpacked tree. A binary file is one with a NUL byte. Text is taken as\n"
        "UTF-8 unless LC_ALL is C. The exit status is 0 if a line is selected, 1 if none,\n"
        "and 2 on failure.",
    .options = grep_options,
    .min_operands = 1,
    .max_operands = CLI_UNLIMITED,
    .run = run,
};
