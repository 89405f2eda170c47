#include "tests/support/expressions.h"

#define PCRE2_CODE_UNIT_WIDTH 8
#include <pcre2.h>

#define PICK(random, choices) (choices)[g_rand_int_range(random, 0, G_N_ELEMENTS(choices))]

static const char *const characters[] = {
    "a", "a", "a", "b", "b", "b", "A", "B", "k", "s", "S", "1", " ", "-", "é", "É", "ſ", "\u212A",
};

/* Some of these are there because they are easy to misread. */
static const char *const items[] = {
    ".",      "\\d",        "\\w",     "\\b",       "\\B",      "\\s",     "\\W",         "^",
    "$",      "\\K",        "\\1",     "\\g{1}",    "\\x61",    "\\x{e9}", "\\141",       "\\-",
    "\\ ",    "\\pL",       "\\p{Ll}", "\\N",       "\\cA",     "[ab]",    "[^a]",        "[a-c]",
    "[]a]",   "[^]a]",      "[a\\]]",  "[a-]",      "[ks]",     "[é1]",    "[[:alpha:]]", "[\\d-]",
    "[a|b)]", "[\\Qa]\\E]", "[[:a]",   "\\Qab\\E",  "\\Qa|\\E", "\\Q\\E",  "\\E",         "(?i)",
    "(?-i)",  "(?x)",       "(?#a)",   "(*ACCEPT)", "(*F)",     "(?1)",    "(?<=a)",      "(?<!b)",
    "{",      "}",          "]",       "{a}",
};

static const char *const quantifiers[] = {
    "*", "+", "?", "*?", "+?", "++", "?+", "{2}", "{0}", "{1,}", "{0,2}", "{2,3}", "{,2}", "{ 1}",
};

static const char *const openers[] = {
    "(", "(", "(?:", "(?:", "(?i:", "(?>", "(?=", "(?!", "(?<name>", "(?|", "(?(1)", "(?x:",
};

static void append_alternatives(GRand *random, GString *out, int depth)
{
    do {
        for (int count = g_rand_int_range(random, depth == 0, 6); count > 0; count--) {
            const int kind = g_rand_int_range(random, 0, 100);
            if (kind < 12 && depth < 3) {
                g_string_append(out, PICK(random, openers));
                append_alternatives(random, out, depth + 1);
                g_string_append_c(out, ')');
            } else {
                g_string_append(out, kind < 35 ? PICK(random, items) : PICK(random, characters));
            }
            if (g_rand_int_range(random, 0, 5) == 0)
                g_string_append(out, PICK(random, quantifiers));
        }
    } while (g_rand_int_range(random, 0, 5) == 0 && g_string_append_c(out, '|'));
}

char *random_expression(GRand *random)
{
    GString *out = g_string_new(NULL);
    append_alternatives(random, out, 0);
    return g_string_free(out, FALSE);
}

void append_random_text(GRand *random, GString *text, size_t count, bool strays)
{
    static const char *const rare[] = {"\n", "\n", "\n", "\r\n", "]", "{", "|", "_", "c"};
    static const char *const invalid[] = {"\xE9", "\xC3", "\xA9", "\xE2\x84"};
    for (size_t i = 0; i < count; i++) {
        const int kind = g_rand_int_range(random, 0, 100);
        g_string_append(text, kind < 8              ? PICK(random, rare)
                              : kind < 11 && strays ? PICK(random, invalid)
                                                    : PICK(random, characters));
    }
}

/* Returns false if PCRE2 gave up. */
static bool match_line(const pcre2_code *code, pcre2_match_data *match, const GString *text,
                       EspfsSpan line, GArray *matches)
{
    const char *subject = text->str + line.start;
    const size_t size = line.end - line.start;
    const size_t *span = pcre2_get_ovector_pointer(match);
    for (size_t from = 0; from < size;) {
        const int status =
            pcre2_match(code, (PCRE2_SPTR)subject, size, from, PCRE2_NO_UTF_CHECK, match, NULL);
        if (status < 0)
            return status == PCRE2_ERROR_NOMATCH;
        const EspfsSpan found = {line.start + span[0], line.start + span[1]};
        if (span[1] > span[0])
            g_array_append_val(matches, found);
        from = span[1] > span[0]
                   ? span[1]
                   : (size_t)(g_utf8_offset_to_pointer(subject + span[0], 1) - subject);
    }
    return true;
}

GArray *plain_matches(const char *expression, bool caseless, const GString *text)
{
    int status;
    size_t where;
    const uint32_t options = PCRE2_UTF | PCRE2_NO_START_OPTIMIZE | PCRE2_NO_AUTO_POSSESS |
                             PCRE2_NO_DOTSTAR_ANCHOR | (caseless ? PCRE2_CASELESS : 0);
    pcre2_code *code = pcre2_compile((PCRE2_SPTR)expression, PCRE2_ZERO_TERMINATED, options,
                                     &status, &where, NULL);
    if (!code)
        return NULL;
    pcre2_match_data *match = pcre2_match_data_create(1, NULL);
    GArray *matches = g_array_new(FALSE, FALSE, sizeof(EspfsSpan));
    for (EspfsSpan line = {0}; matches && line.start < text->len; line.start = line.end + 1) {
        line.end = line.start + strcspn(text->str + line.start, "\n");
        if (!match_line(code, match, text, line, matches))
            g_clear_pointer(&matches, g_array_unref);
    }
    pcre2_match_data_free(match);
    pcre2_code_free(code);
    return matches;
}
