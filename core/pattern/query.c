#include "core/pattern/analyse.h"
#include "core/pattern/pattern.h"
#include "core/pattern/posix.h"
#include "core/pattern/traits.h"

enum {
    POSIX_SYNTAX = ESPFS_QUERY_EXTENDED | ESPFS_QUERY_BASIC,
    LEAST_SET = 6,    /* fewer literals are quicker to scan for one by one */
    SHOWN_BYTES = 60, /* of a pattern in a message */
};

static bool decode_hex(GString *text, GError **error)
{
    if (text->len % 2 != 0 || strspn(text->str, "0123456789abcdefABCDEF") != text->len)
        return espfs_fail(error, EINVAL, "not pairs of hex digits");
    for (size_t i = 0; i < text->len / 2; i++)
        text->str[i] = (char)(g_ascii_xdigit_value(text->str[2 * i]) << 4 |
                              g_ascii_xdigit_value(text->str[2 * i + 1]));
    g_string_truncate(text, text->len / 2);
    return true;
}

/* Whether the text can be matched as a literal, which lets the index answer by itself. */
static bool is_literal(const GString *text, EspfsQueryFlags flags)
{
    if (text->len == 0)
        return false;
    if (!(flags & ESPFS_QUERY_SYNTAX))
        return true;
    return strcspn(text->str, "\\^$.[|()?*+{\n") == text->len;
}

static bool compile_regex(EspfsPattern *pattern, const GString *text, EspfsQueryFlags flags,
                          EspfsFolder *folder, GError **error)
{
    if (espfs_utf8_valid_prefix((const uint8_t *)text->str, text->len) < text->len)
        flags |= ESPFS_QUERY_BYTES;
    pattern->utf8 = !(flags & ESPFS_QUERY_BYTES);

    g_autoptr(GString) translated = NULL;
    g_autoptr(GString) longest = NULL;
    if (flags & POSIX_SYNTAX) {
        longest = espfs_posix_translate(text->str, text->len, flags, ESPFS_POSIX_FOR_DFA, NULL);
        translated = espfs_posix_translate(text->str, text->len, flags, ESPFS_POSIX_PLAIN, error);
        if (!translated)
            return false;
        text = translated;
    }
    pattern->regex = espfs_regex_new(text, longest, flags, error);
    if (!pattern->regex)
        return false;
    pattern->factors = espfs_analyse(text, flags & ESPFS_QUERY_CASELESS, pattern->utf8, folder);
    return true;
}

static bool compile_pattern(EspfsPattern *pattern, GString *text, EspfsQueryFlags flags,
                            EspfsFolder *folder, GError **error)
{
    if (flags & ESPFS_QUERY_HEX && !decode_hex(text, error))
        return false;
    pattern->spans_lines =
        flags & ESPFS_QUERY_MULTILINE && espfs_traits_of(text->str, text->len, flags).spans_lines;
    if (!pattern->spans_lines)
        flags &= ~(EspfsQueryFlags)ESPFS_QUERY_MULTILINE;
    if (!is_literal(text, flags))
        return compile_regex(pattern, text, flags, folder, error);
    pattern->literal = espfs_literal_new((const uint8_t *)text->str, text->len, flags, folder);
    pattern->factors = espfs_literal_factors(pattern->literal);
    return true;
}

static void name_pattern(GError **error, const uint8_t *bytes, size_t size)
{
    g_autoptr(GString) shown = g_string_new(NULL);
    for (size_t i = 0; i < MIN(size, SHOWN_BYTES); i++)
        g_string_append_printf(shown, g_ascii_iscntrl(bytes[i]) ? "\\x%02x" : "%c", bytes[i]);
    g_prefix_error(error, "pattern '%s%s': ", shown->str, size > SHOWN_BYTES ? "..." : "");
}

EspfsQuery *espfs_query_new_any(const GPtrArray *patterns, EspfsQueryFlags flags, GError **error)
{
    g_autoptr(EspfsQuery) query = g_new0(EspfsQuery, 1);
    query->references = 1;
    query->flags = flags;
    query->count = patterns->len;
    query->patterns = g_new0(EspfsPattern, query->count + 1);

    g_autoptr(GPtrArray) literals = g_ptr_array_new();
    g_auto(EspfsFolder) folder = {0};
    for (size_t i = 0; i < query->count; i++) {
        size_t size;
        const void *bytes = g_bytes_get_data(patterns->pdata[i], &size);
        g_autoptr(GString) text = g_string_new_len(bytes, (gssize)size);
        if (!compile_pattern(&query->patterns[i], text, flags, &folder, error)) {
            name_pattern(error, bytes, size);
            return NULL;
        }
        query->spans_lines |= query->patterns[i].spans_lines;
        if (query->patterns[i].literal)
            g_ptr_array_add(literals, query->patterns[i].literal);
    }
    if (literals->len >= LEAST_SET)
        query->patterns[query->count].set = espfs_literal_set_new(literals);
    return g_steal_pointer(&query);
}

EspfsQuery *espfs_query_new(const void *pattern, size_t size, EspfsQueryFlags flags, GError **error)
{
    if (size == 0) {
        espfs_fail(error, EINVAL, "pattern: empty");
        return NULL;
    }
    g_autoptr(GPtrArray) patterns = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    g_ptr_array_add(patterns, g_bytes_new_static(pattern, size));
    return espfs_query_new_any(patterns, flags, error);
}

bool espfs_query_spans_lines(const EspfsQuery *query)
{
    return query->spans_lines;
}

EspfsQuery *espfs_query_ref(EspfsQuery *query)
{
    query->references++;
    return query;
}

void espfs_query_unref(EspfsQuery *query)
{
    if (!query || atomic_fetch_sub(&query->references, 1) > 1)
        return;
    for (size_t i = 0; i < query->count; i++) {
        espfs_literal_free(query->patterns[i].literal);
        espfs_regex_free(query->patterns[i].regex);
        espfs_factors_free(query->patterns[i].factors);
    }
    espfs_literal_set_free(query->patterns[query->count].set);
    g_free(query->patterns);
    g_free(query);
}
