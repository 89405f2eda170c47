#include "mount-helpers/grep/settings.h"

#include "core/search/encoding.h"
#include "mount-helpers/cli/patterns.h"
#include "mount-helpers/grep/types.h"

#include <unistd.h>

enum {
    OPTION_NO_IGNORE_CASE = CLI_LONG_ONLY,
    OPTION_BINARY_FILES,
    OPTION_INCLUDE,
    OPTION_EXCLUDE,
    OPTION_EXCLUDE_DIR,
    OPTION_MIME,
    OPTION_COLOUR,
    OPTION_JSON,
    OPTION_GROUP_SEPARATOR,
    OPTION_NO_GROUP_SEPARATOR,
    OPTION_LINE_BUFFERED,
    OPTION_CRLF,
    OPTION_ENCODING,
    OPTION_SEARCH_ZIP,
    OPTION_COLUMN,
    OPTION_VIMGREP,
    OPTION_HEADING,
    OPTION_NO_HEADING,
    OPTION_COUNT_MATCHES,
    OPTION_IGLOB,
    OPTION_TYPE_LIST,
    OPTION_MAX_DEPTH,
    OPTION_DISTINCT,
    OPTION_HIDDEN,
    OPTION_NO_IGNORE,
};

const CliOption grep_options[] = {
    {'P', "perl-regexp", NULL, "patterns are PCRE2 expressions (the default)"},
    {'F', "fixed-strings", NULL, "patterns are strings"},
    {'E', "extended-regexp", NULL, "patterns are POSIX extended expressions"},
    {'G', "basic-regexp", NULL, "patterns are POSIX basic expressions"},
    {'e', "regexp", "PATTERN", "search for PATTERN; may be repeated"},
    {'f', "file", "FILE", "take patterns from FILE, one a line"},
    {'i', "ignore-case", NULL, "ignore case"},
    {'S', "smart-case", NULL, "ignore case unless a pattern has a capital letter"},
    {OPTION_NO_IGNORE_CASE, "no-ignore-case", NULL, "undo an earlier -i or -S"},
    {OPTION_NO_IGNORE_CASE, "case-sensitive", NULL, NULL},
    {'w', "word-regexp", NULL, "match whole words only"},
    {'x', "line-regexp", NULL, "match whole lines only"},
    {'U', "multiline", NULL, "let matches span lines"},
    {OPTION_CRLF, "crlf", NULL, "let $ and -x match before a CR that ends a line"},
    {OPTION_ENCODING, "encoding", "NAME", "of text without a byte order mark; or auto, or none"},
    {OPTION_SEARCH_ZIP, "search-zip", NULL, "look inside compressed files and archives"},
    {'v', "invert-match", NULL, "select the lines that do not match"},
    {'m', "max-count", "NUM", "stop after NUM selected lines in each file"},
    {'n', "line-number", NULL, "print line numbers"},
    {'N', "no-line-number", NULL, "do not, even with --column"},
    {OPTION_COLUMN, "column", NULL, "print line numbers and the first match's column"},
    {OPTION_VIMGREP, "vimgrep", NULL, "print path:line:column:text for each match"},
    {'b', "byte-offset", NULL, "print byte offsets"},
    {'o', "only-matching", NULL, "print only the matches, one a line"},
    {'c', "count", NULL, "print only the number of lines for each file"},
    {OPTION_COUNT_MATCHES, "count-matches", NULL,
     "print only the number of matches, if there are any"},
    {'l', "files-with-matches", NULL, "print only the files with a selected line"},
    {'L', "files-without-match", NULL, "print only the files without one"},
    {'q', "quiet", NULL, "print nothing, and stop at the first match"},
    {'q', "silent", NULL, NULL},
    {'s', "no-messages", NULL, "do not report missing or unreadable files"},
    {'H', "with-filename", NULL, "print the path, even of a single file"},
    {'h', "no-filename", NULL, "do not print paths"},
    {OPTION_HEADING, "heading", NULL, "print each path once, above its lines"},
    {OPTION_NO_HEADING, "no-heading", NULL, "print it on each line (the default)"},
    {'Z', "null", NULL, "follow each path by a NUL"},
    {'A', "after-context", "NUM", "print NUM lines after each selected line"},
    {'B', "before-context", "NUM", "print NUM lines before each selected line"},
    {'C', "context", "NUM", "print NUM lines on both sides; also -NUM"},
    {OPTION_GROUP_SEPARATOR, "group-separator", "TEXT", "print TEXT between groups of lines"},
    {OPTION_NO_GROUP_SEPARATOR, "no-group-separator", NULL, "print nothing between them"},
    {'a', "text", NULL, "treat binary files as text"},
    {'I', NULL, NULL, "take binary files not to match"},
    {OPTION_BINARY_FILES, "binary-files", "TYPE", "binary, text (-a) or without-match (-I)"},
    {OPTION_INCLUDE, "include", "GLOB", "search only files whose name matches"},
    {OPTION_EXCLUDE, "exclude", "GLOB", "skip files whose name matches"},
    {OPTION_EXCLUDE_DIR, "exclude-dir", "GLOB", "skip directories whose name matches"},
    {'g', "glob", "GLOB", "search only paths that match; with !, skip them"},
    {OPTION_IGLOB, "iglob", "GLOB", "the same, ignoring case"},
    {'t', "type", "TYPE", "search only files of TYPE, such as c or py"},
    {'T', "type-not", "TYPE", "skip files of TYPE"},
    {OPTION_TYPE_LIST, "type-list", NULL, "list the types"},
    {OPTION_MAX_DEPTH, "max-depth", "NUM", "go at most NUM levels below each PATH"},
    {OPTION_DISTINCT, "distinct", NULL, "of files with equal content, report only the last"},
    {OPTION_MIME, "mime", "GLOB", "search only files whose MIME type matches"},
    {OPTION_COLOUR, "color", "[WHEN]", "highlight: always, never or auto (the default)"},
    {OPTION_COLOUR, "colour", "[WHEN]", NULL},
    {OPTION_JSON, "json", NULL, "print a JSON object a line"},
    {OPTION_LINE_BUFFERED, "line-buffered", NULL, "write each line at once"},
    {'r', "recursive", NULL, "no effect: directories are always searched"},
    {'R', NULL, NULL, "no effect"},
    {'u', "unrestricted", NULL, "no effect"},
    {OPTION_HIDDEN, "hidden", NULL, "no effect: hidden files are always searched"},
    {OPTION_NO_IGNORE, "no-ignore", NULL, "no effect: ignore files are never read"},
    {.key = '0'},
    {.key = '1'},
    {.key = '2'},
    {.key = '3'},
    {.key = '4'},
    {.key = '5'},
    {.key = '6'},
    {.key = '7'},
    {.key = '8'},
    {.key = '9'},
    {0},
};

void grep_settings_clear(GrepSettings *settings)
{
    g_clear_pointer(&settings->patterns, g_ptr_array_unref);
    g_clear_pointer(&settings->encoding, g_free);
    g_clear_pointer(&settings->filter, grep_filter_free);
    g_clear_pointer(&settings->mime_globs, g_ptr_array_unref);
}

static bool is_one_of(const char *word, const char *const *words)
{
    return word && g_strv_contains(words, word);
}

static bool terminal_takes_colour(void)
{
    const char *terminal = g_getenv("TERM");
    const char *refusal = g_getenv("NO_COLOR");
    return isatty(STDOUT_FILENO) && terminal && strcmp(terminal, "dumb") != 0 &&
           !(refusal && *refusal);
}

static bool read_colour(GrepSettings *settings, const char *when, GError **error)
{
    if (!when || is_one_of(when, (const char *[]){"auto", "tty", "if-tty", NULL}))
        settings->colour = terminal_takes_colour();
    else if (is_one_of(when, (const char *[]){"always", "yes", "force", NULL}))
        settings->colour = true;
    else if (!is_one_of(when, (const char *[]){"never", "no", "none", NULL}))
        return espfs_fail(error, EINVAL, "--color: '%s' is not always, never or auto", when);
    return true;
}

static bool read_binary_files(GrepSettings *settings, const char *type, GError **error)
{
    if (!is_one_of(type, (const char *[]){"binary", "text", "without-match", NULL}))
        return espfs_fail(error, EINVAL,
                          "--binary-files: '%s' is not binary, text or without-match", type);
    settings->binary_as_text = strcmp(type, "text") == 0;
    settings->flags &= ~(EspfsQueryFlags)ESPFS_QUERY_TEXT_ONLY;
    if (strcmp(type, "without-match") == 0)
        settings->flags |= ESPFS_QUERY_TEXT_ONLY;
    return true;
}

static void add_pattern(GrepSettings *settings, const char *argument)
{
    if (settings->flags & ESPFS_QUERY_MULTILINE)
        g_ptr_array_add(settings->patterns, g_bytes_new(argument, strlen(argument)));
    else
        patterns_add_argument(settings->patterns, argument);
}

/* Which of `keys`, a list that ends in 0, was given last; or 0. */
static int last_of(const CliArguments *arguments, const int *keys)
{
    for (size_t i = arguments->setting_count; i-- > 0;)
        for (const int *key = keys; *key; key++)
            if (arguments->settings[i].option->key == *key)
                return *key;
    return 0;
}

/* For the options whose order or number matters. */
static bool apply(GrepSettings *settings, int key, const char *value, GError **error)
{
    switch (key) {
    case 'e':
        add_pattern(settings, value);
        break;
    case 'f':
        return patterns_add_file(settings->patterns, value, error);
    case 'l':
    case 'L':
        settings->report = key == 'l' ? GREP_MATCHING_FILES : GREP_OTHER_FILES;
        break;
    case 'a':
    case 'I':
        return read_binary_files(settings, key == 'a' ? "text" : "without-match", error);
    case OPTION_BINARY_FILES:
        return read_binary_files(settings, value, error);
    case OPTION_INCLUDE:
    case OPTION_EXCLUDE:
        grep_filter_add_rule(settings->filter, value, key == OPTION_INCLUDE);
        break;
    case OPTION_EXCLUDE_DIR:
        grep_filter_exclude_directory(settings->filter, value);
        break;
    case 'g':
    case OPTION_IGLOB:
        return grep_filter_add_glob(settings->filter, value, key == OPTION_IGLOB, error);
    case 't':
    case 'T':
        return grep_filter_add_type(settings->filter, value, key == 't', error);
    case OPTION_MIME:
        g_ptr_array_add(settings->mime_globs, g_strdup(value));
        break;
    case OPTION_GROUP_SEPARATOR:
    case OPTION_NO_GROUP_SEPARATOR:
        settings->group_separator = value;
        break;
    default:
        break;
    }
    return true;
}

static bool read_syntax(GrepSettings *settings, const CliArguments *arguments, GError **error)
{
    const int named = cli_has(arguments, 'P') + cli_has(arguments, 'F') + cli_has(arguments, 'E') +
                      cli_has(arguments, 'G');
    if (named > 1)
        return espfs_fail(error, EINVAL, "grep: give only one of -P, -F, -E and -G");
    if (!cli_has(arguments, 'F'))
        settings->flags |= cli_has(arguments, 'E')   ? ESPFS_QUERY_EXTENDED
                           : cli_has(arguments, 'G') ? ESPFS_QUERY_BASIC
                                                     : ESPFS_QUERY_PERL;
    if (cli_has(arguments, 'w'))
        settings->flags |= ESPFS_QUERY_WORDS;
    if (cli_has(arguments, 'x'))
        settings->flags |= ESPFS_QUERY_WHOLE_LINE;
    if (cli_has(arguments, OPTION_CRLF))
        settings->flags |= ESPFS_QUERY_CRLF;
    /* A locale that is merely unset, as in cron or a container, does not ask for this. */
    if (is_one_of(g_getenv("LC_ALL"), (const char *[]){"C", "POSIX", NULL}))
        settings->flags |= ESPFS_QUERY_BYTES;
    return true;
}

/* Needs the patterns and their syntax. */
static void read_case(GrepSettings *settings, const CliArguments *arguments)
{
    EspfsTraits *all = &settings->traits;
    for (guint i = 0; i < settings->patterns->len; i++) {
        size_t size;
        const char *pattern = g_bytes_get_data(settings->patterns->pdata[i], &size);
        const EspfsTraits traits = espfs_traits_of(pattern, size, settings->flags);
        all->literals |= traits.literals;
        all->capitals |= traits.capitals;
        all->newline |= traits.newline;
        all->line_end |= traits.line_end;
    }
    const int key = last_of(arguments, (const int[]){'i', 'S', OPTION_NO_IGNORE_CASE, 0});
    if (key == 'i' || (key == 'S' && all->literals && !all->capitals))
        settings->flags |= ESPFS_QUERY_CASELESS;
}

/* Which files are searched, and as what. */
static bool read_input(GrepSettings *settings, const CliArguments *arguments, GError **error)
{
    uint64_t depth = UINT64_MAX;
    if (!cli_number(arguments, OPTION_MAX_DEPTH, 0, UINT64_MAX, &depth, error))
        return false;
    grep_filter_limit_depth(settings->filter, depth);
    settings->distinct = cli_has(arguments, OPTION_DISTINCT);
    if (cli_has(arguments, OPTION_SEARCH_ZIP))
        settings->flags |= ESPFS_QUERY_PACKED;

    const char *label = cli_value(arguments, OPTION_ENCODING);
    if (label ? strcmp(label, "none") == 0 : settings->flags & ESPFS_QUERY_BYTES)
        return true;
    settings->flags |= ESPFS_QUERY_MARKS;
    if (!label || strcmp(label, "auto") == 0)
        return true;
    settings->encoding = espfs_encoding_name(label, error);
    if (!settings->encoding)
        g_prefix_error(error, "--encoding: ");
    return settings->encoding;
}

/* The digits of -NUM come as options, one by one. Returns false if there are none. */
static bool read_digits(const CliArguments *arguments, uint64_t *number)
{
    bool any = false;
    bool adjacent = false;
    for (size_t i = 0; i < arguments->setting_count; i++) {
        const int key = arguments->settings[i].option->key;
        const bool digit = key >= '0' && key <= '9';
        if (digit)
            *number = (adjacent ? 10 * MIN(*number, UINT32_MAX) : 0) + (uint64_t)(key - '0');
        adjacent = digit;
        any |= digit;
    }
    return any;
}

static bool read_context(GrepSettings *settings, const CliArguments *arguments, GError **error)
{
    EspfsLineChoice *selection = &settings->selection;
    if (!read_digits(arguments, &selection->after) && !cli_has(arguments, 'C') &&
        !cli_has(arguments, 'A') && !cli_has(arguments, 'B'))
        settings->group_separator = NULL;
    if (!cli_number(arguments, 'C', 0, UINT64_MAX, &selection->after, error))
        return false;
    selection->before = selection->after;
    return cli_number(arguments, 'A', 0, UINT64_MAX, &selection->after, error) &&
           cli_number(arguments, 'B', 0, UINT64_MAX, &selection->before, error);
}

static bool read_output(GrepSettings *settings, const CliArguments *arguments, GError **error)
{
    EspfsLineChoice *selection = &settings->selection;
    if (!read_colour(settings, cli_value(arguments, OPTION_COLOUR), error))
        return false;
    if (g_strcmp0(cli_value(arguments, 'm'), "-1") != 0 &&
        !cli_number(arguments, 'm', 0, UINT64_MAX, &selection->max_count, error))
        return false;
    settings->json = cli_has(arguments, OPTION_JSON);
    settings->byte_offsets = cli_has(arguments, 'b');
    settings->nul_after_name = cli_has(arguments, 'Z');
    settings->no_messages = cli_has(arguments, 's');
    settings->line_buffered = cli_has(arguments, OPTION_LINE_BUFFERED);
    selection->invert = cli_has(arguments, 'v');

    const bool vimgrep = cli_has(arguments, OPTION_VIMGREP) && !settings->json;
    selection->column = (cli_has(arguments, OPTION_COLUMN) || vimgrep) && !settings->json;
    const int number_key = last_of(arguments, (const int[]){'n', 'N', 0});
    selection->number = (number_key ? number_key == 'n' : selection->column) || settings->json;
    settings->name_key = last_of(arguments, (const int[]){'h', 'H', 0});
    if (vimgrep && !settings->name_key)
        settings->name_key = 'H';
    settings->heading =
        !vimgrep &&
        last_of(arguments, (const int[]){OPTION_HEADING, OPTION_NO_HEADING, 0}) == OPTION_HEADING;

    if (cli_has(arguments, 'q'))
        settings->report = GREP_QUIET;
    if (cli_has(arguments, 'c'))
        settings->report = MAX(settings->report, GREP_COUNT);
    if (cli_has(arguments, OPTION_COUNT_MATCHES))
        settings->report = MAX(settings->report, GREP_COUNT_MATCHES);
    selection->count_matches = settings->report == GREP_COUNT_MATCHES;
    if (settings->report > GREP_COUNT_MATCHES)
        selection->max_count = MIN(selection->max_count, 1);
    if (settings->report == GREP_LINES)
        selection->show = cli_has(arguments, 'o')              ? ESPFS_SHOW_MATCHES
                          : vimgrep                            ? ESPFS_SHOW_LINE_PER_MATCH
                          : settings->colour || settings->json ? ESPFS_SHOW_MARKED_LINES
                                                               : ESPFS_SHOW_LINES;
    return true;
}

int grep_settings_read(GrepSettings *settings, const CliArguments *arguments)
{
    *settings = (GrepSettings){
        .patterns = patterns_new(),
        .selection.max_count = UINT64_MAX,
        .flags = cli_has(arguments, 'U') ? ESPFS_QUERY_MULTILINE : 0,
        .filter = grep_filter_new(),
        .mime_globs = g_ptr_array_new_with_free_func(g_free),
        .group_separator = "--",
    };
    if (cli_has(arguments, OPTION_TYPE_LIST)) {
        grep_print_types();
        return CLI_DONE;
    }
    char **operand = arguments->operands;
    if (!*operand)
        return cli_usage_error(arguments->command, "missing operand");
    if (!cli_has(arguments, 'e') && !cli_has(arguments, 'f'))
        add_pattern(settings, *operand++);
    if (!*operand)
        return cli_usage_error(arguments->command, "missing ARCHIVE");
    settings->archive = *operand;
    settings->paths = operand + 1;

    g_autoptr(GError) error = NULL;
    for (size_t i = 0; i < arguments->setting_count; i++)
        if (!apply(settings, arguments->settings[i].option->key, arguments->settings[i].value,
                   &error))
            return cli_fail(error);
    if (!read_syntax(settings, arguments, &error) || !read_context(settings, arguments, &error) ||
        !read_input(settings, arguments, &error) || !read_output(settings, arguments, &error))
        return cli_fail(error);
    read_case(settings, arguments);
    return CLI_DONE;
}
