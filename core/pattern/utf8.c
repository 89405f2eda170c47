#include "core/pattern/utf8.h"

#define PCRE2_CODE_UNIT_WIDTH 8
#include <pcre2.h>
#include <string.h>

enum {
    LONG_S = 0x17F,
    KELVIN_SIGN = 0x212A,
    CASED_END = 0x1F000, /* no character from here on has a case */
};

size_t espfs_utf8_decode(const uint8_t *bytes, size_t size, gunichar *character)
{
    if (size == 0)
        return 0;
    *character = bytes[0];
    if (bytes[0] < 0x80)
        return 1;
    *character = g_utf8_get_char_validated((const char *)bytes, (gssize)MIN(size, ESPFS_UTF8_MAX));
    return g_unichar_validate(*character) ? (size_t)g_unichar_to_utf8(*character, NULL) : 0;
}

static bool word_is_ascii(const uint8_t *bytes)
{
    uint64_t word;
    memcpy(&word, bytes, sizeof word);
    return !(word & UINT64_C(0x8080808080808080));
}

size_t espfs_utf8_valid_prefix(const uint8_t *bytes, size_t size)
{
    size_t at = 0;
    for (;;) {
        while (size - at >= sizeof(uint64_t) && word_is_ascii(bytes + at))
            at += sizeof(uint64_t);
        while (at < size && bytes[at] < 0x80)
            at++;
        gunichar character;
        const size_t length = espfs_utf8_decode(bytes + at, size - at, &character);
        if (length == 0)
            return at;
        at += length;
    }
}

void espfs_folder_clear(EspfsFolder *folder)
{
    if (folder->alphabet) {
        g_string_free(folder->alphabet, TRUE);
        g_hash_table_unref(folder->known);
    }
    *folder = (EspfsFolder){0};
}

EspfsCases espfs_byte_cases(uint8_t byte)
{
    if (!g_ascii_isalpha(byte))
        return (EspfsCases){1, {byte}};
    return (EspfsCases){2, {byte & ~0x20U, byte | 0x20U}};
}

static EspfsCases ascii_cases(uint8_t byte)
{
    EspfsCases cases = espfs_byte_cases(byte);
    if (cases.characters[0] == 'S')
        cases.characters[cases.count++] = LONG_S;
    if (cases.characters[0] == 'K')
        cases.characters[cases.count++] = KELVIN_SIGN;
    return cases;
}

static bool may_have_case(gunichar character)
{
    const GUnicodeType type = g_unichar_type(character);
    return character < CASED_END && type != G_UNICODE_OTHER_LETTER && type != G_UNICODE_SURROGATE &&
           type != G_UNICODE_PRIVATE_USE;
}

static GString *build_alphabet(void)
{
    GString *alphabet = g_string_new(NULL);
    for (gunichar character = 'A'; character < CASED_END; character++)
        if (may_have_case(character))
            g_string_append_unichar(alphabet, character);
    return alphabet;
}

/* GLib has no simple folding, let alone its inverse. Asking PCRE2 also makes sure that the index is
 * searched for every form that an expression accepts. */
static EspfsCases find_cases(const GString *alphabet, gunichar character)
{
    char pattern[sizeof "\\x{10FFFF}"];
    g_snprintf(pattern, sizeof pattern, "\\x{%X}", character);
    int status;
    size_t where;
    pcre2_code *code = pcre2_compile((PCRE2_SPTR)pattern, PCRE2_ZERO_TERMINATED,
                                     PCRE2_UTF | PCRE2_CASELESS, &status, &where, NULL);
    pcre2_match_data *match = pcre2_match_data_create(1, NULL);
    if (!code || !match)
        g_error("out of memory");
    pcre2_jit_compile(code, PCRE2_JIT_COMPLETE);

    EspfsCases cases = {0};
    const size_t *span = pcre2_get_ovector_pointer(match);
    for (size_t from = 0; cases.count < ESPFS_MAX_CASES; from = span[1]) {
        if (pcre2_match(code, (PCRE2_SPTR)alphabet->str, alphabet->len, from, PCRE2_NO_UTF_CHECK,
                        match, NULL) < 0)
            break;
        cases.characters[cases.count++] = g_utf8_get_char(alphabet->str + span[0]);
    }
    pcre2_match_data_free(match);
    pcre2_code_free(code);
    return cases;
}

EspfsCases espfs_folder_cases(EspfsFolder *folder, gunichar character)
{
    if (character < 0x80)
        return ascii_cases((uint8_t)character);
    if (!may_have_case(character))
        return (EspfsCases){1, {character}};

    if (!folder->alphabet) {
        folder->alphabet = build_alphabet();
        folder->known = g_hash_table_new_full(NULL, NULL, NULL, g_free);
    }
    const EspfsCases *known = g_hash_table_lookup(folder->known, GUINT_TO_POINTER(character));
    if (known)
        return *known;
    const EspfsCases cases = find_cases(folder->alphabet, character);
    g_hash_table_insert(folder->known, GUINT_TO_POINTER(character),
                        g_memdup2(&cases, sizeof cases));
    return cases;
}
