#include "mount-helpers/cli/json.h"

#include "core/pattern/utf8.h"

static void append_characters(GString *out, const char *text, size_t size)
{
    for (const char *at = text; at < text + size; at++) {
        if (*at == '"' || *at == '\\')
            g_string_append_c(g_string_append_c(out, '\\'), *at);
        else if (*at == '\t')
            g_string_append(out, "\\t");
        else if (g_ascii_iscntrl(*at))
            g_string_append_printf(out, "\\u%04x", *at);
        else
            g_string_append_c(out, *at);
    }
}

void cli_json_string(GString *out, const char *key, const char *text, size_t size)
{
    bool exact = true;
    g_string_append_printf(out, ",\"%s\":\"", key);
    for (size_t at = 0; at < size; at++) {
        const size_t valid = espfs_utf8_valid_prefix((const uint8_t *)text + at, size - at);
        append_characters(out, text + at, valid);
        at += valid;
        if (at < size) {
            g_string_append(out, "\uFFFD");
            exact = false;
        }
    }
    g_string_append_c(out, '"');
    if (!exact) {
        g_autofree char *encoded = g_base64_encode((const guchar *)text, size);
        g_string_append_printf(out, ",\"%s_base64\":\"%s\"", key, encoded);
    }
}
