/* espfs grep: GNU grep -rP on the tree in an archive. */
#include "core/present/grep.h"
#include "core/present/mime.h"
#include "mount-helpers/commands/commands.h"
#include "mount-helpers/grep/hints.h"
#include "mount-helpers/grep/print.h"

typedef struct {
    const GrepSettings *settings;
    EspfsArchive *archive;
    GrepPrinter *printer;
    EspfsMime *mime;
    GHashTable *mime_verdicts;   /* from a content to whether its type is wanted */
    const EspfsResultFile *file; /* the one at hand */
    GString *path;               /* of its document at hand */
    bool matched;
    bool failed;
} Search;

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
            if (grep_filter_takes_operand(search->settings->filter, path, directory))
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
    *wanted = grep_any_glob_matches(globs, type);
    g_hash_table_insert(search->mime_verdicts, key, GINT_TO_POINTER(*wanted));
    return true;
}

static bool lists_every_file(const GrepSettings *settings)
{
    return settings->report == GREP_COUNT || settings->report == GREP_OTHER_FILES;
}

static void end_document(Search *search, const EspfsPiece *end)
{
    const GrepReport report = search->settings->report;
    const char *path = search->path->str;
    search->matched |= end->count > 0;
    if (report == GREP_COUNT || report == GREP_COUNT_MATCHES)
        grep_print_count(search->printer, path, end->count);
    else if (report == (end->count > 0 ? GREP_MATCHING_FILES : GREP_OTHER_FILES))
        grep_print_name(search->printer, path);
    else if (report == GREP_LINES && end->withheld)
        grep_print_binary_match(search->printer, path);
}

static void begin_document(Search *search, const char *member, size_t size)
{
    g_string_append_len(g_string_assign(search->path, search->file->path), member, (gssize)size);
    grep_print_begin(search->printer, size > 0);
}

static bool take_piece(void *data, const EspfsPiece *piece, GError **error)
{
    Search *search = data;
    if (piece->kind == ESPFS_PIECE_MEMBER) {
        begin_document(search, (const char *)piece->bytes, piece->size);
        return true;
    }
    if (piece->kind == ESPFS_PIECE_END && piece->count == 0 && !lists_every_file(search->settings))
        return true;
    bool wanted;
    if (!check_type(search, &wanted, error))
        return false;
    if (!wanted)
        return true;

    if (piece->kind == ESPFS_PIECE_END) {
        end_document(search, piece);
    } else if (piece->kind == ESPFS_PIECE_FAILURE) {
        g_autoptr(GError) failure = NULL;
        espfs_fail(&failure, EBADMSG, "%s: %.*s", search->path->str, (int)piece->size,
                   piece->bytes);
        report_failure(search, failure);
    } else {
        grep_print_piece(search->printer, search->path->str, piece);
    }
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
        begin_document(search, "", 0);
        if (!espfs_grep_file(grep, i, &(EspfsPieceSink){take_piece, search, false}, &error)) {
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
    g_autoptr(GString) path = g_string_new(NULL);
    Search search = {settings, archive, .mime = mime, .mime_verdicts = verdicts, .path = path};
    g_autoptr(GArray) roots = g_array_new(FALSE, FALSE, sizeof(EspfsGrepRoot));
    g_autoptr(GrepPrinter) printer = grep_printer_new(settings, gather_roots(&search, roots));
    search.printer = printer;

    const EspfsGrepOptions options = {
        .selection = settings->selection,
        .binary_as_text = settings->binary_as_text,
        .every_file = lists_every_file(settings),
        .distinct = settings->distinct,
        .encoding = settings->encoding,
        .wants = grep_filter_is_empty(settings->filter) ? NULL : grep_filter_wants,
        .data = settings->filter,
    };
    g_autoptr(GError) error = NULL;
    g_autoptr(EspfsGrep) grep = espfs_grep_new(archive, query, (const EspfsGrepRoot *)roots->data,
                                               roots->len, &options, &error);
    const int status = grep ? search_files(&search, grep) : cli_fail(error);
    if (status == CLI_NEGATIVE && settings->report != GREP_QUIET && !settings->no_messages)
        grep_print_hint(settings, archive, roots, options, grep);
    return status;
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
    if (status != CLI_DONE || !settings.archive)
        return status;

    g_autoptr(GError) error = NULL;
    g_autoptr(EspfsQuery) query = espfs_query_new_any(settings.patterns, settings.flags, &error);
    g_autoptr(CliArchive) archive =
        query ? cli_archive_open(settings.archive, ESPFS_DEFAULT_CACHE_SIZE, &error) : NULL;
    if (!archive)
        return cli_fail(error);
    if (selects_nothing(&settings) && settings.report != GREP_OTHER_FILES)
        return CLI_NEGATIVE;
    /* As in ripgrep: where matches span lines, lines are no measure of them. */
    settings.selection.count_matches |=
        settings.report == GREP_COUNT && espfs_query_spans_lines(query);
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
        "would the unpacked tree, with ripgrep's options too. A binary file is one with a\n"
        "NUL byte. Unless LC_ALL is C, text is UTF-8, or what its byte order mark says.\n"
        "The exit status is 0 if a line is selected, 1 if none, and 2 on failure.",
    .options = grep_options,
    .max_operands = CLI_UNLIMITED,
    .run = run,
};
