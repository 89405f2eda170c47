#include "core/foreign/zip_names.h"

#include <string.h>

static char *convert(const char *text, const char *encoding)
{
    return g_convert(text, -1, "UTF-8", encoding, NULL, NULL, NULL);
}

bool espfs_is_name_encoding(const char *encoding)
{
    g_autofree char *sample = *encoding ? convert("a.b", encoding) : NULL;
    return g_strcmp0(sample, "a.b") == 0;
}

char *espfs_decode_name(const char *text, const char *encoding)
{
    g_autofree char *converted = convert(text, encoding);
    if (!converted || g_str_is_ascii(converted))
        return g_steal_pointer(&converted);
    /* To the letter of Shift JIS these two are a yen sign and an overline. */
    static const char *const symbols[] = {"\\", "~"};
    GString *name = g_string_new(converted);
    for (size_t i = 0; i < G_N_ELEMENTS(symbols); i++) {
        g_autofree char *instead = convert(symbols[i], encoding);
        if (instead && !g_str_is_ascii(instead))
            g_string_replace(name, instead, symbols[i], 0);
    }
    return g_string_free(name, FALSE);
}

/* Reads `name` in a code page of one or two bytes a character, as those of China, Korea and Japan
 * are. Returns false if it cannot be in one; otherwise marks the second bytes in `second`. */
static bool find_second_bytes(const char *name, bool japanese, bool *second)
{
    const uint8_t *bytes = (const uint8_t *)name;
    for (int marking = 0; marking <= (second != NULL); marking++)
        for (size_t i = 0; bytes[i]; i++) {
            if (bytes[i] <= 0x80 || (japanese && bytes[i] >= 0xa0 && bytes[i] <= 0xdf))
                continue;
            if (bytes[++i] < 0x40)
                return false;
            if (marking)
                second[i] = true;
        }
    return true;
}

static bool needs_guess(const EspfsZipEntry *entry)
{
    return entry->from_dos && !g_utf8_validate(entry->name, -1, NULL);
}

static bool may_have_second_bytes(const EspfsZip *zip)
{
    for (size_t i = 0; i < zip->entries->len; i++) {
        const EspfsZipEntry *entry = &g_array_index(zip->entries, EspfsZipEntry, i);
        if (needs_guess(entry) && !find_second_bytes(entry->name, false, NULL) &&
            !find_second_bytes(entry->name, true, NULL))
            return false;
    }
    return true;
}

/* A backslash that may be half of a character is no separator. */
static void put_slashes(char *name, bool careful)
{
    g_autofree bool *second = g_new0(bool, strlen(name) + 1);
    if (careful) {
        find_second_bytes(name, false, second);
        find_second_bytes(name, true, second);
    }
    for (size_t i = 0; name[i]; i++)
        if (name[i] == '\\' && !second[i])
            name[i] = '/';
}

static void rename_entry(EspfsZipEntry *entry, char *name)
{
    g_free(entry->name);
    entry->name = name;
}

static void decode_as_told(EspfsZipEntry *entry, const char *encoding)
{
    char *name = espfs_decode_name(entry->name, encoding);
    if (name)
        rename_entry(entry, name);
    else if (!g_utf8_validate(entry->name, -1, NULL))
        entry->flaw = "its name is not in the encoding given, and is kept as it is";
}

bool espfs_zip_decode_names(EspfsZip *zip, const char *encoding)
{
    const bool careful = encoding || may_have_second_bytes(zip);
    bool guessed = false;
    for (size_t i = 0; i < zip->entries->len; i++) {
        EspfsZipEntry *entry = &g_array_index(zip->entries, EspfsZipEntry, i);
        if (encoding && !entry->utf8 && !g_str_is_ascii(entry->name))
            decode_as_told(entry, encoding);
        const bool unknown = needs_guess(entry);
        if (entry->from_dos && strchr(entry->name, '\\'))
            put_slashes(entry->name, unknown && careful);
        char *name = unknown && !encoding && !entry->utf8 ? convert(entry->name, "CP437") : NULL;
        if (name)
            rename_entry(entry, name);
        guessed |= name != NULL;
    }
    return guessed;
}
