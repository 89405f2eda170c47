/* Case folding, and the needles that are drawn from patterns. ESPFS_ROUNDS makes a longer run. */
#include "core/pattern/pattern.h"
#include "tests/support/expressions.h"

static void assert_cases(EspfsFolder *folder, const char *class)
{
    for (const char *at = class; *at; at = g_utf8_offset_to_pointer(at, 1)) {
        const EspfsCases cases = espfs_folder_cases(folder, g_utf8_get_char(at));
        g_autofree char *text = g_ucs4_to_utf8(cases.characters, cases.count, NULL, NULL, NULL);
        g_assert_cmpstr(text, ==, class);
    }
}

static void test_cases(void)
{
    static const char *const classes[] = {
        "Aa",   "Ii",  "İ",  "ı",  "Kk\u212A", "Ssſ", "Éé", "ßẞ", "Σςσ",
        "Θθϑϴ", "Ǆǅǆ", "Ⱥⱥ", "Ⓐⓐ", "𐐀𐐨",       "1",   "中", "€",
    };
    g_auto(EspfsFolder) folder = {0};
    for (size_t i = 0; i < G_N_ELEMENTS(classes); i++)
        assert_cases(&folder, classes[i]);
}

static void describe_set(GString *out, const EspfsByteSet *set)
{
    g_autoptr(GString) members = g_string_new(NULL);
    for (unsigned byte = 0; byte <= UINT8_MAX; byte++)
        if (espfs_byte_set_has(set, (uint8_t)byte))
            g_string_append_c(members, (char)byte);
    g_string_append_printf(out, members->len == 1 ? "%s" : "[%s]", members->str);
}

static void assert_factors(const char *pattern, EspfsQueryFlags flags, const char *expected)
{
    g_autoptr(EspfsQuery) query = espfs_query_new(pattern, strlen(pattern), flags, NULL);
    g_assert_nonnull(query);
    const EspfsFactors *factors = query->patterns[0].factors;
    g_autoptr(GString) out = g_string_new(NULL);
    for (guint i = 0; factors && i < factors->needles->len; i++) {
        const GArray *needle = factors->needles->pdata[i];
        g_string_append(out, i > 0 ? "|" : "");
        for (guint j = 0; j < needle->len; j++)
            describe_set(out, &g_array_index(needle, EspfsByteSet, j));
    }
    g_assert_cmpstr(out->str, ==, expected);
}

static void test_choices(void)
{
    static const char *const cases[][2] = {
        {"kmalloc\\(.*GFP", "kmalloc("},
        {"\\bu(8|16)\\s+reserved\\d", "reserved[0123456789]"},
        {"(spin_lock|mutex_lock)\\w*", "spin_lock|mutex_lock"},
        {"colou?r", "colo"},
        {"ab+cde", "bcde"},
        {"x{3}y", "xxxy"},
        {"gr[ae]y", "gr[ae]y"},
        {"\\Qa.b\\E+", "a.b"},
        {"if \\(x\\) {$", "if (x) {"},
        {"(?i)ask.", "[Aa][Ss][Kk]|ſ|\u212A"},
        {"one(?!seventeen)", "one"},
        {"(longest)?x.", "x"},
        {"word|.*", ""},
        {"(?x) a b c", ""},
        {"a(*ACCEPT)bcd", ""},
        {"abc(?#)?", ""},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        assert_factors(cases[i][0], ESPFS_QUERY_PERL, cases[i][1]);
    assert_factors("ſt", ESPFS_QUERY_CASELESS, "[Ss][Tt]|ſ");
    assert_factors("st", ESPFS_QUERY_CASELESS | ESPFS_QUERY_BYTES, "[Ss][Tt]");
    assert_factors("a.word", ESPFS_QUERY_PERL | ESPFS_QUERY_WORDS, "word");
    assert_factors("\\<\\(one\\|two\\)\\1", ESPFS_QUERY_BASIC, "one|two");
}

static bool holds_needle(const GArray *sets, const char *text, size_t size)
{
    g_assert_nonnull(sets->data);
    const EspfsNeedle needle = {.length = sets->len, .sets = (const EspfsByteSet *)sets->data};
    for (size_t start = 0; start + needle.length <= size; start++) {
        size_t i = 0;
        while (i < needle.length && espfs_needle_allows(&needle, i, (uint8_t)text[start + i]))
            i++;
        if (i == needle.length)
            return true;
    }
    return false;
}

static bool holds_factor(const EspfsFactors *factors, const char *text, size_t size)
{
    for (guint i = 0; i < factors->needles->len; i++)
        if (holds_needle(factors->needles->pdata[i], text, size))
            return true;
    return false;
}

static void test_every_match_holds_a_factor(void)
{
    const char *setting = g_getenv("ESPFS_ROUNDS");
    const uint64_t rounds = setting ? g_ascii_strtoull(setting, NULL, 10) : 4000;
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autoptr(GString) text = g_string_new(NULL);
    append_random_text(random, text, 3000, false);

    uint64_t checked = 0;
    for (uint64_t round = 0; round < rounds; round++) {
        g_autofree char *expression = random_expression(random);
        const bool caseless = round % 4 == 0;
        const EspfsQueryFlags flags = ESPFS_QUERY_PERL | (caseless ? ESPFS_QUERY_CASELESS : 0);
        g_autoptr(EspfsQuery) query = espfs_query_new(expression, strlen(expression), flags, NULL);
        const EspfsFactors *factors = query ? query->patterns[0].factors : NULL;
        g_autoptr(GArray) matches = factors ? plain_matches(expression, caseless, text) : NULL;
        for (guint i = 0; matches && i < matches->len; i++) {
            EspfsSpan match = g_array_index(matches, EspfsSpan, i);
            if (strstr(expression, "\\K"))
                match.start = 0;
            if (!holds_factor(factors, text->str + match.start, match.end - match.start))
                g_error("%s misses a match at %" G_GUINT64_FORMAT, expression, match.start);
        }
        checked += matches && matches->len > 0;
    }
    g_assert_cmpuint(checked, >, rounds / 5);
}

static void test_bad_patterns(void)
{
    static const struct {
        const char *pattern;
        EspfsQueryFlags flags;
    } cases[] = {
        {"", 0},
        {"abc", ESPFS_QUERY_HEX},
        {"0g", ESPFS_QUERY_HEX},
        {"a(", ESPFS_QUERY_PERL},
        {"a)(b", ESPFS_QUERY_PERL | ESPFS_QUERY_WORDS},
        {"a\\C", ESPFS_QUERY_PERL},
        {"(*UTF)\xE9", ESPFS_QUERY_PERL},
        {"[a", ESPFS_QUERY_EXTENDED},
        {"a\\", ESPFS_QUERY_BASIC},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;
        g_assert_null(
            espfs_query_new(cases[i].pattern, strlen(cases[i].pattern), cases[i].flags, &error));
        g_assert_error(error, ESPFS_ERROR, EINVAL);
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/factors/cases", test_cases);
    g_test_add_func("/factors/choices", test_choices);
    g_test_add_func("/factors/every-match-holds-one", test_every_match_holds_a_factor);
    g_test_add_func("/factors/bad-patterns", test_bad_patterns);
    return g_test_run();
}
