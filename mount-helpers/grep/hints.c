#include "mount-helpers/grep/hints.h"

#include "mount-helpers/cli/patterns.h"

static bool note_match(void *data, const EspfsPiece *piece, GError **error G_GNUC_UNUSED)
{
    bool *matched = data;
    *matched |= piece->kind == ESPFS_PIECE_END && piece->count > 0;
    return true;
}

/* The first file in which other patterns or flags would find a line, to be freed; or NULL. */
static char *find_with(const GPtrArray *patterns, EspfsQueryFlags flags, EspfsArchive *archive,
                       const GArray *roots, EspfsGrepOptions options)
{
    options.selection = (EspfsLineChoice){.max_count = 1};
    options.every_file = false;
    g_autoptr(EspfsQuery) query = espfs_query_new_any(patterns, flags, NULL);
    g_autoptr(EspfsGrep) grep =
        query ? espfs_grep_new(archive, query, (void *)roots->data, roots->len, &options, NULL)
              : NULL;
    if (!grep)
        return NULL;
    size_t count;
    const EspfsResultFile *files = espfs_grep_files(grep, &count);
    bool matched = false;
    for (size_t i = 0; i < count; i++) {
        if (!espfs_grep_file(grep, i, &(EspfsPieceSink){note_match, &matched, false}, NULL))
            break;
        if (matched)
            return g_strdup(files[i].path);
    }
    return NULL;
}

static bool hint_at_include(const GrepSettings *settings)
{
    const char *with_slash = grep_filter_include_with(settings->filter, "/");
    const char *with_braces = grep_filter_include_with(settings->filter, "{");
    if (with_slash)
        cli_warn("--include '%s': warning: it is matched against names, which have no slash; "
                 "-g takes paths",
                 with_slash);
    else if (with_braces)
        cli_warn("--include '%s': warning: braces stand for themselves here; -g expands them",
                 with_braces);
    return with_slash || with_braces;
}

static bool hint_at_line_end(const GrepSettings *settings, EspfsArchive *archive,
                             const GArray *roots, EspfsGrepOptions options)
{
    const EspfsQueryFlags flags = settings->flags;
    if (!(settings->traits.line_end || flags & ESPFS_QUERY_WHOLE_LINE) || flags & ESPFS_QUERY_CRLF)
        return false;
    g_autofree char *path =
        find_with(settings->patterns, flags | ESPFS_QUERY_CRLF, archive, roots, options);
    if (path)
        cli_warn("%s: warning: a line would match but for the CR that ends it; try --crlf", path);
    return path != NULL;
}

static bool hint_at_newline(const GrepSettings *settings, EspfsArchive *archive,
                            const GArray *roots, EspfsGrepOptions options)
{
    if (!settings->traits.newline)
        return false;
    g_autoptr(GPtrArray) patterns = patterns_new();
    for (guint i = 0; i < settings->patterns->len; i++)
        g_ptr_array_add(patterns,
                        espfs_pattern_with_crs(settings->patterns->pdata[i], settings->flags));
    g_autofree char *path = find_with(patterns, settings->flags, archive, roots, options);
    if (path)
        cli_warn("%s: warning: lines would match but for the CRs that end them; try \\r?\\n", path);
    return path != NULL;
}

void grep_print_hint(const GrepSettings *settings, EspfsArchive *archive, const GArray *roots,
                     EspfsGrepOptions options, const EspfsGrep *grep)
{
    const EspfsQueryFlags flags = settings->flags;
    if (settings->selection.invert)
        return;
    if (settings->traits.newline && !(flags & ESPFS_QUERY_MULTILINE)) {
        cli_warn("grep: warning: \\n matches a newline only with -U");
        return;
    }
    if (hint_at_include(settings))
        return;
    if (settings->mime_globs->len == 0 && (hint_at_line_end(settings, archive, roots, options) ||
                                           hint_at_newline(settings, archive, roots, options)))
        return;
    if (!(flags & ESPFS_QUERY_PACKED) && espfs_grep_meets_compressed(grep))
        cli_warn("grep: warning: compressed files were not opened; try --search-zip");
}
