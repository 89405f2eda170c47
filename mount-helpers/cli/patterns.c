#include "mount-helpers/cli/patterns.h"

#include <stdio.h>

EspfsQueryFlags patterns_flags(const CliArguments *arguments)
{
    return (cli_has(arguments, 'i') ? ESPFS_QUERY_CASELESS : 0) |
           (cli_has(arguments, 'w') ? ESPFS_QUERY_WORDS : 0) |
           (cli_has(arguments, 'I') ? ESPFS_QUERY_TEXT_ONLY : 0) |
           (cli_has(arguments, 'P') ? ESPFS_QUERY_PERL : 0) |
           (cli_has(arguments, 'z') ? ESPFS_QUERY_DECODED : 0) |
           (cli_has(arguments, PATTERNS_HEX) ? ESPFS_QUERY_HEX : 0);
}

GPtrArray *patterns_new(void)
{
    return g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
}

void patterns_add_argument(GPtrArray *patterns, const char *argument)
{
    for (;;) {
        const size_t length = strcspn(argument, "\n");
        g_ptr_array_add(patterns, g_bytes_new(argument, length));
        if (!argument[length])
            return;
        argument += length + 1;
    }
}

/* Patterns are bytes, so what an editor on Windows adds to them would silently match nothing. */
static void warn_of_additions(const char *path, const char *first_line)
{
    if (g_str_has_prefix(first_line, "\xEF\xBB\xBF") || g_str_has_prefix(first_line, "\xFF\xFE") ||
        g_str_has_prefix(first_line, "\xFE\xFF"))
        cli_warn("%s:1: warning: the byte order mark is taken as part of the pattern", path);
    else if (g_str_has_suffix(first_line, "\r\n"))
        cli_warn("%s:1: warning: the CR that ends a line is taken as part of the pattern", path);
}

bool patterns_add_file(GPtrArray *patterns, const char *path, GError **error)
{
    FILE *file = strcmp(path, "-") == 0 ? stdin : fopen(path, "re");
    if (!file)
        return espfs_fail_errno(error, "%s", path);
    char *line = NULL;
    size_t capacity = 0;
    const guint first = patterns->len;
    for (ssize_t length; (length = getline(&line, &capacity, file)) > 0;) {
        if (patterns->len == first)
            warn_of_additions(path, line);
        g_ptr_array_add(patterns, g_bytes_new(line, (size_t)length - (line[length - 1] == '\n')));
    }
    const bool whole = feof(file) || espfs_fail_errno(error, "%s", path);
    free(line);
    if (file != stdin)
        fclose(file);
    return whole;
}
