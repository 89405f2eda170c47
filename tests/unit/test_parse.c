/* The parse: the tuned cutting against a plain reading of espfs(5), and its promises. */
#include "core/grammar/blocks.h"
#include "core/grammar/dictionary.h"
#include "core/grammar/parser.h"
#include "tests/support/texts.h"

static bool is_valley(const uint32_t *prints, size_t count, size_t i)
{
    return i >= 2 && i + 1 < count && prints[i] < prints[i - 1] && prints[i] <= prints[i + 1];
}

static unsigned label(const uint32_t *prints, size_t i)
{
    unsigned bit = 0;
    while ((prints[i] >> bit & 1) == (prints[i - 1] >> bit & 1))
        bit++;
    return 2 * bit + (prints[i] >> bit & 1);
}

static size_t next_cut(const bool *cuts, size_t at)
{
    do
        at++;
    while (!cuts[at]);
    return at;
}

/* cuts[0] and cuts[count] are set. */
static void cut_hill_plainly(const uint32_t *prints, size_t count, bool *cuts)
{
    g_autofree bool *in_run = g_new0(bool, count + 1);
    for (size_t i = 1; i < count; i++)
        if (prints[i] == prints[i - 1])
            in_run[i] = in_run[i - 1] = true;
    for (size_t i = 1; i < count; i++)
        cuts[i] = prints[i] != prints[i - 1] && (in_run[i] || in_run[i - 1]);
    cuts[1] = false;
    for (size_t i = 1; i < count; i++)
        cuts[i] = cuts[i] && !cuts[i + 1];

    for (size_t start = 0, end; start < count; start = end) {
        end = next_cut(cuts, start);
        for (size_t i = start + 2; end - start >= 8 && !in_run[start + 1] && i + 1 < end; i++)
            cuts[i] = label(prints, i) > MAX(label(prints, i - 1), label(prints, i + 1));
    }
}

static GByteArray *cut_plainly(const uint32_t *prints, size_t count)
{
    GByteArray *sizes = g_byte_array_new();
    g_autofree bool *cuts = g_new(bool, count + 1);
    for (size_t i = 0; i <= count; i++)
        cuts[i] = i == 0 || i == count || is_valley(prints, count, i);
    for (size_t start = 0, end; start < count; start = end) {
        end = next_cut(cuts, start);
        if (end - start > 5)
            cut_hill_plainly(prints + start, end - start, cuts + start);
    }
    for (size_t start = 0; start < count;) {
        const uint8_t size = next_cut(cuts, start) - start == 3 ? 3 : 2;
        g_byte_array_append(sizes, &size, 1);
        start += size;
    }
    return sizes;
}

static void test_blocks(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (unsigned round = 0; round < 3000; round++) {
        const size_t count = 2 + random_below(random, round % 3 ? 20 : 700);
        g_autoptr(GString) text = make_text(random, round % TEXT_KINDS, count);
        g_autofree uint32_t *prints = g_new(uint32_t, count);
        g_autofree uint8_t *sizes = g_malloc(count / 2 + 1);
        for (size_t i = 0; i < count; i++)
            prints[i] = espfs_print_of_byte((uint8_t)text->str[i]);

        g_autoptr(GByteArray) expected = cut_plainly(prints, count);
        g_assert_cmpuint(espfs_cut_blocks(prints, count, sizes), ==, expected->len);
        g_assert_cmpint(memcmp(sizes, expected->data, expected->len), ==, 0);
    }
}

static bool intern(void *dictionary, unsigned level, const EspfsRule *rules, size_t count,
                   uint32_t *numbers)
{
    espfs_dictionary_intern(dictionary, 0, level, rules, count, numbers);
    return true;
}

static size_t count_rules(const EspfsDictionary *dictionary)
{
    size_t count = 0;
    for (unsigned level = 1; level <= ESPFS_MAX_LEVEL; level++)
        count += espfs_dictionary_count(dictionary, level);
    return count;
}

/* What lies between the ends of a part is parsed as in the whole: it needs no rule of its own. */
static void test_parts(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(2);
    for (unsigned round = 0; round < 300; round++) {
        g_autoptr(EspfsDictionary) dictionary = espfs_dictionary_new(1);
        g_autoptr(EspfsParser) parser = espfs_parser_new(intern, dictionary);
        const size_t size = 1 + random_below(random, (size_t)4 << random_below(random, 13));
        const size_t longest = (size_t)2 << random_below(random, 12);
        g_autoptr(GString) text = make_text(random, round % TEXT_KINDS, size);
        const uint8_t *bytes = (const uint8_t *)text->str;

        espfs_parse_text(parser, bytes, size);
        const size_t rules = count_rules(dictionary);
        for (size_t done = 0, step; done < size; done += step) {
            g_auto(EspfsFringe) fringe = {0};
            const size_t wanted = 1 + random_below(random, longest);
            step = MIN(wanted, size - done);
            g_assert_true(espfs_parse_part(parser, bytes + done, step, &fringe));
        }
        g_assert_cmpuint(count_rules(dictionary), ==, rules);
    }
}

/* What the parse is named for: an edit costs a few rules in each level, however long the text. */
static void test_edits(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(3);
    for (TextKind kind = 0; kind < TEXT_KINDS; kind++) {
        g_autoptr(EspfsDictionary) dictionary = espfs_dictionary_new(1);
        g_autoptr(EspfsParser) parser = espfs_parser_new(intern, dictionary);
        g_autoptr(GString) text = make_text(random, kind, 50000);
        const EspfsSymbol root = espfs_parse_text(parser, (const uint8_t *)text->str, text->len);

        for (unsigned edit = 0; edit < 10; edit++) {
            const size_t before = count_rules(dictionary);
            g_string_insert_c(text, (gssize)random_below(random, text->len), '#');
            espfs_parse_text(parser, (const uint8_t *)text->str, text->len);
            g_assert_cmpuint(count_rules(dictionary) - before, <=, 12 * root.level);
        }
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/parse/blocks", test_blocks);
    g_test_add_func("/parse/parts", test_parts);
    g_test_add_func("/parse/edits", test_edits);
    return g_test_run();
}
