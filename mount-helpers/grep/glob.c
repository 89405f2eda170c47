#include "mount-helpers/grep/glob.h"

#include <errno.h>

static void append_byte(GString *out, char byte)
{
    g_string_append_printf(out, g_ascii_isalnum(byte) ? "%c" : "\\x%02x", (unsigned char)byte);
}

/* `at` follows the opening bracket. Returns the closing one, or NULL. */
static const char *append_class(GString *out, const char *at)
{
    const bool negated = *at == '!' || *at == '^';
    g_string_append(out, negated ? "[^" : "[");
    const char *first = at + negated;
    for (at = first; *at && (*at != ']' || at == first); at++) {
        if (*at == '-' && at != first && at[1] != ']')
            g_string_append_c(out, '-');
        else
            append_byte(out, *at);
    }
    g_string_append_c(out, ']');
    return *at ? at : NULL;
}

/* Returns the last character taken. */
static const char *append_stars(GString *out, const char *glob, const char *at)
{
    const bool whole_name = at[1] == '*' && (at == glob || strchr("/{,", at[-1]));
    if (whole_name && at[2] == '/') {
        g_string_append(out, "(?:.*/)?");
        return at + 2;
    }
    if (whole_name && (!at[2] || strchr(",}", at[2]))) {
        g_string_append(out, ".*");
        return at + 1;
    }
    g_string_append(out, "[^/]*");
    return at + strspn(at, "*") - 1;
}

static bool translate(const char *glob, GString *out, GError **error)
{
    unsigned depth = 0;
    for (const char *at = glob; *at; at++) {
        if (*at == '*') {
            at = append_stars(out, glob, at);
        } else if (*at == '?') {
            g_string_append(out, "[^/]");
        } else if (*at == '[') {
            if (!(at = append_class(out, at + 1)))
                return espfs_fail(error, EINVAL, "unmatched [");
        } else if (*at == '{') {
            g_string_append(out, "(?:");
            depth++;
        } else if (depth > 0 && (*at == ',' || *at == '}')) {
            g_string_append_c(out, *at == ',' ? '|' : ')');
            depth -= *at == '}';
        } else {
            if (*at == '\\' && !*++at)
                return espfs_fail(error, EINVAL, "trailing backslash");
            append_byte(out, *at);
        }
    }
    return depth == 0 || espfs_fail(error, EINVAL, "unmatched {");
}

GRegex *grep_glob_compile(const char *glob, bool caseless, GError **error)
{
    g_autoptr(GString) expression = g_string_new("\\A");
    if (!translate(glob, expression, error))
        return NULL;
    g_string_append(expression, "\\z");
    GRegex *regex = g_regex_new(
        expression->str, G_REGEX_RAW | G_REGEX_DOTALL | (caseless ? G_REGEX_CASELESS : 0), 0, NULL);
    if (!regex)
        espfs_fail(error, EINVAL, "a range is out of order, or there are too many braces");
    return regex;
}
