/* The ways of going through text without the index, against naive ones. */
#include "core/grammar/scanner.h"
#include "core/pattern/pattern.h"
#include "core/store/skim.h"
#include "tests/support/expressions.h"
#include "tests/support/packed.h"

static void test_scanner(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (unsigned round = 0; round < 120 * TEXT_KINDS; round++) {
        g_autoptr(GString) text =
            make_text(random, round % TEXT_KINDS, 1 + random_below(random, 700));
        g_auto(TestNeedle) drawn = draw_needle(random, text);
        g_autoptr(GArray) expected = naive_search(text, &drawn.needle);
        g_autofree uint8_t *exact = g_memdup2(text->str, text->len); /* with no room behind it */
        EspfsScanner scanner = espfs_scanner(&drawn.needle);
        scanner.wide &= round / TEXT_KINDS % 2 == 0;
        const size_t end = text->len - drawn.needle.length + 1;

        size_t at = espfs_scanner_find(&scanner, exact, 0, end);
        for (guint i = 0; i < expected->len; i++) {
            g_assert_cmpuint(at, ==, g_array_index(expected, uint64_t, i));
            at = espfs_scanner_find(&scanner, exact, at + 1, end);
        }
        g_assert_cmpuint(at, ==, end);
    }
}

static EspfsQuery *draw_literals(GRand *random, const GString *text, size_t shortest,
                                 EspfsQueryFlags flags)
{
    g_autoptr(GPtrArray) patterns = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    while (patterns->len < 30) {
        const size_t size = shortest + random_below(random, 12);
        const char *start = text->str + random_below(random, text->len - size);
        if (!memchr(start, '\n', size))
            g_ptr_array_add(patterns, g_bytes_new(start, size));
    }
    return espfs_query_new_any(patterns, flags, NULL);
}

/* A set finds what its literals find one by one. */
static void test_literal_set(void)
{
    static const EspfsQueryFlags modes[] = {0, ESPFS_QUERY_CASELESS, ESPFS_QUERY_WORDS,
                                            ESPFS_QUERY_CASELESS | ESPFS_QUERY_BYTES};
    g_autoptr(GRand) random = g_rand_new_with_seed(2);
    size_t matches = 0;

    for (unsigned round = 0; round < 60; round++) {
        g_autoptr(GString) text = g_string_new(NULL);
        append_random_text(random, text, 2000, true);
        g_autoptr(EspfsQuery) query = draw_literals(random, text, 1 + round % 5, modes[round % 4]);
        g_autofree uint8_t *exact = g_memdup2(text->str, text->len);
        const EspfsLiteralSet *set = query->patterns[query->count].set;
        EspfsSpan starts = {0, text->len};
        EspfsSpan match;

        for (size_t at = 0; at < text->len; at++) {
            uint64_t end = 0;
            for (size_t i = 0; i < query->count; i++)
                if (espfs_literal_find(query->patterns[i].literal, exact, text->len,
                                       (EspfsSpan){at, at + 1}, &match))
                    end = MAX(end, match.end);
            if (end == 0)
                continue;
            g_assert_true(espfs_literal_set_find(set, exact, text->len, starts, &match));
            g_assert_cmpuint(match.start, ==, at);
            g_assert_cmpuint(match.end, ==, end);
            starts.start = at + 1;
            matches++;
        }
        g_assert_false(espfs_literal_set_find(set, exact, text->len, starts, &match));
    }
    g_assert_cmpuint(matches, >, 1000);
}

/* Versions of one text. It has empty lines, and lines longer than any that is tested. */
static GPtrArray *versions(GRand *random)
{
    GPtrArray *texts = text_list_new();
    g_autoptr(GString) text = g_string_new(NULL);
    while (text->len < 200 * KIB) {
        const size_t longest = random_below(random, 400) ? 12 : 1500;
        for (size_t words = random_below(random, longest); words > 0; words--)
            g_string_append_printf(text, "word%zu ", random_below(random, 60));
        g_string_append_c(text, '\n');
    }
    for (unsigned version = 0; version < 12; version++) {
        for (unsigned edit = 0; edit < 8; edit++)
            g_string_insert(text, (gssize)random_below(random, text->len), edit % 2 ? "\n" : "7 ");
        g_ptr_array_add(texts, g_string_new_len(text->str, (gssize)text->len));
    }
    return texts;
}

static bool passes(const char *line, size_t size)
{
    return size > 3 && memcmp(line + size - 3, "17 ", 3) == 0 && line[0] == 'w';
}

static bool test_lines(void *tested, const uint8_t *bytes, size_t size, EspfsStretch *passing)
{
    const char *text = (const char *)bytes;
    bool any = false;
    for (size_t start = 0, end = 0; end <= size; end++) {
        if (end < size && text[end] != '\n')
            continue;
        if (passes(text + start, end - start)) {
            *passing = (EspfsStretch){any ? passing->start : start, end};
            any = true;
        }
        start = end + 1;
    }
    *(size_t *)tested += size;
    return any;
}

/* Sets `kept` for each byte that skimming does not pass over. Returns how many those are. */
static size_t skim_text(EspfsSkim *skim, uint32_t content, size_t size, size_t *tested, bool *kept)
{
    g_autoptr(GArray) stretches = g_array_new(false, false, sizeof(EspfsStretch));
    size_t count = 0;
    for (uint64_t offset = 0, end; offset < size; offset = end) {
        if (!espfs_skim(skim, content, offset, &(EspfsLineTest){test_lines, tested}, stretches,
                        &end))
            g_array_append_vals(g_array_set_size(stretches, 0), &(EspfsStretch){offset, end}, 1);
        for (guint i = 0; i < stretches->len; i++) {
            const EspfsStretch *stretch = &g_array_index(stretches, EspfsStretch, i);
            g_assert_true(i == 0 || stretch[-1].end < stretch->start);
            memset(kept + stretch->start, true, stretch->end - stretch->start);
            count += stretch->end - stretch->start;
        }
    }
    return count;
}

static void test_skimming(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(3);
    g_autoptr(GPtrArray) texts = versions(random);
    g_auto(Packed) packed = packed_of(texts, &roomy_packing);
    EspfsSkim *skim = espfs_skim_new(packed.store);
    size_t total = 0, tested = 0, left = 0, passing = 0;

    for (guint i = 0; i < texts->len; i++) {
        const GString *text = texts->pdata[i];
        g_autofree bool *kept = g_new0(bool, text->len);
        /* Only a flat grammar is skimmed, and it is reading that makes one. */
        g_assert_true(espfs_store_verify_content(packed.store, *packed_content(&packed, i), NULL));
        left += skim_text(skim, *packed_content(&packed, i), text->len, &tested, kept);
        total += text->len;
        for (size_t start = 0, size; start < text->len; start += size + 1) {
            size = strcspn(text->str + start, "\n");
            if (!passes(text->str + start, size))
                continue;
            g_assert_null(memchr(kept + start, false, size));
            passing++;
        }
    }
    espfs_skim_free(skim);
    g_assert_cmpuint(passing, >, 100);
    g_assert_cmpuint(tested, <, total / 4);
    g_assert_cmpuint(left, <, total / 2);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/scanning/scanner", test_scanner);
    g_test_add_func("/scanning/literal-set", test_literal_set);
    g_test_add_func("/scanning/skimming", test_skimming);
    return g_test_run();
}
