#include "fs/names.h"

#include "core/archive/tree.h"
#include "core/base/append.h"

#define SHORTENED "%~"

enum {
    ESCAPE_LENGTH = 3
};

static EspfsQueryFlags flag_of(char letter)
{
    switch (letter) {
    case 'i':
        return ESPFS_QUERY_CASELESS;
    case 'w':
        return ESPFS_QUERY_WORDS;
    case 'I':
        return ESPFS_QUERY_TEXT_ONLY;
    case 'P':
        return ESPFS_QUERY_PERL;
    case 'z':
        return ESPFS_QUERY_DECODED;
    default:
        return 0;
    }
}

bool fs_parse_querydir(const char *name, const char *querydir, EspfsQueryFlags *flags)
{
    if (!g_str_has_prefix(name, querydir))
        return false;
    const char *suffix = name + strlen(querydir);
    *flags = strcmp(suffix, "-hex") == 0 ? ESPFS_QUERY_HEX : 0;
    if (!*suffix || *flags)
        return true;
    if (*suffix != '-')
        return false;
    while (flag_of(*++suffix))
        *flags |= flag_of(*suffix);
    return *flags && !*suffix;
}

/* The byte that the escape at `text` stands for, or 0. */
static char escaped_byte(const char *text)
{
    if (text[0] != '%' || !g_ascii_isxdigit(text[1]) || !g_ascii_isxdigit(text[2]))
        return 0;
    return (char)(g_ascii_xdigit_value(text[1]) << 4 | g_ascii_xdigit_value(text[2]));
}

static char *unescape(char *text, bool controls)
{
    char *out = text;
    for (const char *in = text; *in; in++) {
        const char byte = escaped_byte(in);
        if (byte && (strchr("/.%", byte) || (controls && g_ascii_iscntrl(byte)))) {
            *out++ = byte;
            in += ESCAPE_LENGTH - 1;
        } else {
            *out++ = *in;
        }
    }
    *out = '\0';
    return text;
}

char *fs_parse_pattern(const char *name)
{
    return unescape(g_strdup(name), false);
}

void fs_escape_path(GString *out, const char *path)
{
    static const char digits[] = "0123456789ABCDEF";
    for (const char *at = path; *at; at++) {
        if (*at == '/' || *at == '%' || g_ascii_iscntrl(*at) || (*at == '.' && at == path)) {
            const char escape[] = {'%', digits[*at >> 4], digits[*at & 15]};
            g_string_append_len(out, escape, sizeof escape);
        } else {
            g_string_append_c(out, *at);
        }
    }
}

/* Whether cutting a long escaped path before `at` would split an escape or a character. */
static bool splits(const char *at)
{
    return at[-1] == '%' || at[-2] == '%' || (*at & 0xC0) == 0x80;
}

static void shorten(GString *name, size_t index)
{
    if (name->len <= ESPFS_MAX_NAME)
        return;

    char prefix[sizeof SHORTENED "18446744073709551615~"];
    size_t cut = name->len - ESPFS_MAX_NAME +
                 (size_t)g_snprintf(prefix, sizeof prefix, "%s%zu~", SHORTENED, index);
    while (cut < name->len && splits(name->str + cut))
        cut++;
    g_string_prepend(g_string_erase(name, 0, (gssize)cut), prefix);
}

void fs_name_hit(GString *name, const GString *escaped_path, size_t index, uint64_t offset)
{
    g_string_append_len(g_string_truncate(name, 0), escaped_path->str, (gssize)escaped_path->len);
    espfs_append_number(g_string_append_c(name, ':'), offset);
    shorten(name, index);
}

char *fs_name_version(const char *snapshot, size_t index)
{
    GString *name = g_string_new(NULL);
    fs_escape_path(name, snapshot);
    shorten(name, index);
    return g_string_free(name, false);
}

bool fs_parse_hit(const char *name, FsHitName *hit)
{
    *hit = (FsHitName){0};
    const char *colon = strrchr(name, ':');
    if (!colon || !g_ascii_string_to_unsigned(colon + 1, 10, 0, INT64_MAX, &hit->offset, NULL))
        return false;
    if (g_str_has_prefix(name, SHORTENED))
        hit->index = (size_t)g_ascii_strtoull(name + strlen(SHORTENED), NULL, 10);
    else
        hit->path = unescape(g_strndup(name, (size_t)(colon - name)), true);
    return true;
}
