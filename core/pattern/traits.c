#include "core/pattern/traits.h"

#include "core/pattern/utf8.h"

typedef struct {
    const char *at;
    const char *end;
    bool perl;
    bool in_class;
    EspfsTraits traits;
    GString *with_crs; /* if not NULL, a copy of the pattern that gets a CR before each \n */
} Glance;

static bool sees(const Glance *glance, const char *text)
{
    const size_t length = strlen(text);
    return (size_t)(glance->end - glance->at) >= length && memcmp(glance->at, text, length) == 0;
}

static bool sees_one_of(const Glance *glance, const char *characters)
{
    return glance->at < glance->end && *glance->at && strchr(characters, *glance->at);
}

/* Moves past the first of `characters`. */
static void skip_past(Glance *glance, const char *characters)
{
    while (glance->at < glance->end && !sees_one_of(glance, characters))
        glance->at++;
    glance->at += glance->at < glance->end;
}

static void note_literal(Glance *glance, gunichar character)
{
    glance->traits.literals = true;
    glance->traits.capitals |= g_unichar_isupper(character);
    /* It is the newline, or could start a range that has it. */
    glance->traits.spans_lines |= character == '\n' || (character < '\n' && glance->in_class);
}

static void read_literal(Glance *glance)
{
    gunichar character;
    const size_t length = espfs_utf8_decode((const uint8_t *)glance->at,
                                            (size_t)(glance->end - glance->at), &character);
    note_literal(glance, length > 0 ? character : ' ');
    glance->at += MAX(length, 1);
}

/* After "\x". */
static void read_hex(Glance *glance)
{
    const bool braced = sees(glance, "{");
    glance->at += braced;
    gunichar character = 0;
    for (int i = 0; (braced || i < 2) && sees_one_of(glance, "0123456789abcdefABCDEF"); i++)
        character = character * 16 + (gunichar)g_ascii_xdigit_value(*glance->at++);
    glance->at += braced && sees(glance, "}");
    note_literal(glance, character);
}

/* After "\n". */
static void note_newline(Glance *glance)
{
    const size_t rest = (size_t)(glance->end - glance->at) + strlen("\\n");
    glance->traits.newline = true;
    if (glance->with_crs)
        g_string_insert_c(glance->with_crs, (gssize)(glance->with_crs->len - rest), '\r');
}

/* After the backslash. */
static void read_escape(Glance *glance)
{
    if (glance->at == glance->end)
        return;
    glance->traits.spans_lines |= sees_one_of(glance, "`'") && !glance->perl;
    if (!g_ascii_isalnum(*glance->at)) {
        read_literal(glance);
        return;
    }
    const char letter = *glance->at++;
    if (letter == 'x' && glance->perl) {
        read_hex(glance);
    } else if (letter == 'Q' && glance->perl) {
        while (glance->at < glance->end && !sees(glance, "\\E"))
            read_literal(glance);
    } else {
        if (letter == 'n' && !glance->in_class)
            note_newline(glance);
        glance->traits.spans_lines |= !strchr(glance->in_class ? "dwSr" : "dwSrtbBhEKN", letter);
        if (strchr("pPgk", letter) && glance->perl && sees_one_of(glance, "{<"))
            skip_past(glance, "}>");
        else if (strchr("pPc", letter) && glance->perl)
            glance->at += glance->at < glance->end;
    }
}

/* After "(?" or "(*". Names and options are no literals. */
static void read_group_head(Glance *glance)
{
    const char *start = glance->at;
    if (start[-1] == '?' && (sees(glance, "<=") || sees(glance, "<!")))
        glance->at += 2;
    else
        skip_past(glance, ":)>=!|");
    glance->traits.spans_lines |=
        start[-1] == '*' || memchr(start, 's', (size_t)(glance->at - start));
}

static void read_item(Glance *glance)
{
    if (sees(glance, "\\") && (glance->perl || !glance->in_class)) {
        glance->at++;
        read_escape(glance);
    } else if (glance->in_class && sees(glance, "[:")) {
        glance->traits.spans_lines |= sees(glance, "[:^") || sees(glance, "[:space") ||
                                      sees(glance, "[:cntrl") || sees(glance, "[:ascii");
        skip_past(glance, "]");
    } else if (sees(glance, glance->in_class ? "]" : "[")) {
        glance->at++;
        glance->in_class = !glance->in_class;
        if (glance->in_class && sees(glance, "^"))
            glance->traits.spans_lines = true;
        else if (glance->in_class && sees(glance, "]"))
            read_literal(glance);
    } else if (!glance->in_class && glance->perl && (sees(glance, "(?") || sees(glance, "(*"))) {
        glance->at += 2;
        read_group_head(glance);
    } else if (sees_one_of(glance, glance->in_class ? "^" : ".^$*+?(){}|")) {
        glance->traits.line_end |= *glance->at++ == '$';
    } else {
        read_literal(glance);
    }
}

static EspfsTraits read_pattern(const char *pattern, size_t size, EspfsQueryFlags flags,
                                GString *with_crs)
{
    if (size == 0)
        return (EspfsTraits){0};
    Glance glance = {.at = pattern,
                     .end = pattern + size,
                     .perl = flags & ESPFS_QUERY_PERL,
                     .with_crs = with_crs};
    while (glance.at < glance.end)
        (flags & ESPFS_QUERY_SYNTAX ? read_item : read_literal)(&glance);
    return glance.traits;
}

EspfsTraits espfs_traits_of(const char *pattern, size_t size, EspfsQueryFlags flags)
{
    return read_pattern(pattern, size, flags, NULL);
}

GBytes *espfs_pattern_with_crs(GBytes *pattern, EspfsQueryFlags flags)
{
    size_t size;
    const char *bytes = g_bytes_get_data(pattern, &size);
    GString *copy = g_string_new_len(bytes, (gssize)size);
    read_pattern(bytes, size, flags, copy);
    return g_string_free_to_bytes(copy);
}
