/* Our use of PCRE2, with its JIT and its shortcuts, against its interpreter without them.
 * ESPFS_ROUNDS makes a longer run. */
#include "core/pattern/regex.h"
#include "tests/support/expressions.h"

#define PICK(random, choices) (choices)[g_rand_int_range(random, 0, G_N_ELEMENTS(choices))]

enum {
    SHORT_LINES = 40,
    LONG_LINE = 2100, /* is matched by another code than a short one */
};

/* Short, and thick with the optional and counted items that the shortcuts have to reason about. */
static char *counted_expression(GRand *random)
{
    static const char *const atoms[] = {"a",   "a",   "b",    "b",    "1",      "é",     ".",
                                        "\\w", "\\D", "[ab]", "[^a]", "(a|bb)", "(?:ab)"};
    static const char *const quantifiers[] = {"",  "",    "",    "",      "?",     "?",    "*",
                                              "+", "{2}", "{3}", "{0,2}", "{2,3}", "{2,}", "??"};
    GString *out = g_string_new(NULL);
    for (int items = g_rand_int_range(random, 2, 6); items > 0; items--) {
        g_string_append(out, PICK(random, atoms));
        g_string_append(out, PICK(random, quantifiers));
        if (items > 1 && g_rand_int_range(random, 0, 8) == 0)
            g_string_append_c(out, '|');
    }
    return g_string_free(out, FALSE);
}

/* Returns false if the expression was too costly. */
static bool match_line(EspfsRegexRun *run, const GString *text, EspfsSpan line, GArray *matches)
{
    const char *start = text->str + line.start;
    const EspfsSubject subject = {(const uint8_t *)start, line.end - line.start, true, true, false};
    EspfsSpan match;
    for (size_t from = 0; from < subject.size;) {
        const EspfsMatchOutcome outcome =
            espfs_regex_run_find(run, &subject, from, false, &match, NULL);
        if (outcome != ESPFS_MATCH_FOUND)
            return outcome == ESPFS_MATCH_NONE;
        const EspfsSpan found = {line.start + match.start, line.start + match.end};
        from = match.end;
        if (match.end > match.start)
            g_array_append_val(matches, found);
        else
            from = (size_t)(g_utf8_offset_to_pointer(start + from, 1) - start);
    }
    return true;
}

/* Returns whether there were matches to compare. */
static bool compare(const char *expression, bool caseless, const GString *text)
{
    g_autoptr(GString) pattern = g_string_new(expression);
    g_autoptr(EspfsRegex) regex = espfs_regex_new(
        pattern, NULL, ESPFS_QUERY_PERL | (caseless ? ESPFS_QUERY_CASELESS : 0), NULL);
    g_autoptr(GArray) expected = plain_matches(expression, caseless, text);
    if (!regex || !expected)
        return false;

    g_autoptr(GArray) matches = g_array_new(FALSE, FALSE, sizeof(EspfsSpan));
    EspfsRegexRun *run = espfs_regex_run_new(regex, NULL);
    bool answered = true;
    for (EspfsSpan line = {0}; answered && line.start < text->len; line.start = line.end + 1) {
        line.end = line.start + strcspn(text->str + line.start, "\n");
        answered = match_line(run, text, line, matches);
    }
    espfs_regex_run_free(run);
    if (answered && (matches->len != expected->len ||
                     (matches->len > 0 && memcmp(matches->data, expected->data,
                                                 matches->len * sizeof(EspfsSpan)) != 0)))
        g_error("%s%s: %u matches differ from the interpreter's %u", caseless ? "(?i)" : "",
                expression, matches->len, expected->len);
    return answered && matches->len > 0;
}

static void test_against_the_interpreter(void)
{
    const char *setting = g_getenv("ESPFS_ROUNDS");
    const uint64_t rounds = setting ? g_ascii_strtoull(setting, NULL, 10) : 3000;
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autoptr(GString) lines = g_string_new(NULL);
    for (int i = 0; i < SHORT_LINES; i++) {
        append_random_text(random, lines, 12, false);
        g_string_append_c(lines, '\n');
    }
    g_autoptr(GString) long_line = g_string_new(NULL);
    append_random_text(random, long_line, 100, false);
    g_strdelimit(long_line->str, "\n", ' ');
    while (long_line->len < LONG_LINE)
        g_string_append(long_line, "\U0001F600");

    uint64_t compared = 0;
    for (uint64_t round = 0; round < rounds; round++) {
        g_autofree char *expression =
            round % 2 ? random_expression(random) : counted_expression(random);
        compared += compare(expression, round % 5 == 0, lines);
        if (round % 16 == 0)
            compare(expression, false, long_line);
    }
    g_assert_cmpuint(compared, >, rounds / 2);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/regex/against-the-interpreter", test_against_the_interpreter);
    return g_test_run();
}
