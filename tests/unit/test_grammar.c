/* Grammars against the texts that they were made from: extraction, and search beside a naive one.
 * Nothing here is stored or scanned, whatever the text is like. */
#include "core/base/pages.h"
#include "core/base/parallel.h"
#include "core/grammar/encode.h"
#include "core/grammar/expand.h"
#include "core/grammar/flatten.h"
#include "core/grammar/marks.h"
#include "core/grammar/parser.h"
#include "tests/support/sections.h"
#include "tests/support/texts.h"

enum {
    TEXTS = 9
};

typedef struct {
    GRand *random;
    GPtrArray *texts;
    GPtrArray *vectors;
    EspfsVector *sieve;
    uint32_t roots[TEXTS];
    EspfsContainer *container;
    EspfsGrammar *grammar;
    EspfsProbe probe;
} Fixture;

static bool intern(void *dictionary, unsigned level, const EspfsRule *rules, size_t count,
                   uint32_t *numbers)
{
    espfs_dictionary_intern(dictionary, 0, level, rules, count, numbers);
    return true;
}

static void open_grammar(Fixture *f)
{
    EspfsColumn columns[ESPFS_GRAMMAR_MAX_COLUMNS];
    espfs_container_free(f->container);
    g_free(f->grammar);
    f->container = container_of(f->vectors, columns);
    f->probe = espfs_probe_begin(f->container->map);
    f->grammar = espfs_grammar_open(&f->probe, columns, f->vectors->len);
}

/* Texts of one kind, from a byte up; the last is the one before it with an edit. */
static void set_up_to(Fixture *f, const void *kind, size_t largest)
{
    const size_t sizes[TEXTS - 1] = {1, 2, 3, 7, 100, 1000, 4999, largest};
    g_autoptr(EspfsDictionary) dictionary = espfs_dictionary_new(1);
    g_autoptr(EspfsParser) parser = espfs_parser_new(intern, dictionary);
    g_autoptr(EspfsGramSet) grams = espfs_gram_set_new();
    EspfsSymbol roots[TEXTS];

    f->random = g_rand_new_with_seed(GPOINTER_TO_UINT(kind));
    f->texts = text_list_new();
    for (size_t i = 0; i < TEXTS - 1; i++)
        g_ptr_array_add(f->texts, make_text(f->random, GPOINTER_TO_UINT(kind), sizes[i]));
    const GString *longest = f->texts->pdata[TEXTS - 2];
    g_ptr_array_add(f->texts, g_string_erase(g_string_new_len(longest->str, 9000), 3000, 5));

    for (size_t i = 0; i < TEXTS; i++) {
        const GString *text = f->texts->pdata[i];
        roots[i] = espfs_parse_text(parser, (const uint8_t *)text->str, text->len);
    }
    f->vectors = espfs_encode(dictionary, roots, TEXTS, false, 2, f->roots, grams);
    f->sieve = espfs_gram_set_sieve(grams, 8 * espfs_gram_set_count(grams) + 1);
    open_grammar(f);
    g_assert_nonnull(f->grammar);
}

static void set_up(Fixture *f, const void *kind)
{
    set_up_to(f, kind, 24000);
}

/* Levels of words and of nodes that are flattened in several steps each. */
static void set_up_wide(Fixture *f, const void *kind)
{
    set_up_to(f, kind, 2500000);
    g_assert_cmpuint(f->grammar->levels[ESPFS_FLAT_WORD_LEVEL + 2].pairs, >, 10000);
}

static void tear_down(Fixture *f, const void *kind G_GNUC_UNUSED)
{
    g_free(f->grammar);
    espfs_container_free(f->container);
    g_ptr_array_unref(f->vectors);
    espfs_vector_free(f->sieve);
    g_ptr_array_unref(f->texts);
    g_rand_free(f->random);
}

static bool extracts(Fixture *f, const EspfsFlat *flat, size_t index, size_t offset, size_t size)
{
    const GString *text = f->texts->pdata[index];
    const EspfsSymbol root = espfs_grammar_root(&f->probe, f->grammar, f->roots[index]);
    g_autofree uint8_t *buffer = g_malloc(size);
    espfs_expand(&f->probe, f->grammar, flat, root, (uint32_t)text->len, (uint32_t)offset, buffer,
                 (uint32_t)size);
    return !f->probe.fault && memcmp(buffer, text->str + offset, size) == 0;
}

static void work_on_flat(void *flattening, size_t index G_GNUC_UNUSED,
                         unsigned worker G_GNUC_UNUSED)
{
    espfs_flatten_work(flattening);
}

static EspfsFlat *flatten(const Fixture *f, unsigned word_level, unsigned threads,
                          EspfsFlatScraps *scraps)
{
    EspfsFlattening *work = espfs_flatten_begin(f->probe.map, f->grammar, word_level, scraps);
    espfs_parallel(threads, threads, work_on_flat, work);
    return espfs_flatten_end(work);
}

static void test_shared_flattening(Fixture *f, const void *kind G_GNUC_UNUSED)
{
    for (unsigned words = ESPFS_FLAT_WORD_LEVEL - 1; words <= ESPFS_FLAT_WORD_LEVEL; words++) {
        EspfsFlatScraps scraps = {0};
        g_autoptr(EspfsFlat) flat = flatten(f, words, 4, &scraps);
        espfs_pages_free(scraps.workspace);
        g_assert_nonnull(flat);
        for (size_t i = 0; i < TEXTS; i++)
            g_assert_true(extracts(f, flat, i, 0, ((const GString *)f->texts->pdata[i])->len));
    }
}

static void test_extract(Fixture *f, const void *kind G_GNUC_UNUSED)
{
    espfs_grammar_verify(&f->probe, f->grammar, NULL);
    for (unsigned words = 0; words <= ESPFS_FLAT_WORD_LEVEL; words++) {
        /* The third is made of the second's memory, and in its workspace. */
        EspfsFlatScraps scraps = {0};
        for (unsigned i = 0; words && i < 3; i++)
            scraps.spent = flatten(f, words, 1 + i, &scraps);
        g_autoptr(EspfsFlat) flat = scraps.spent;
        espfs_pages_free(scraps.workspace);
        g_assert_true(!words || flat);
        for (size_t round = 0; round < 30 * TEXTS; round++) {
            const size_t size = ((const GString *)f->texts->pdata[round % TEXTS])->len;
            const size_t offset = round < TEXTS ? 0 : random_below(f->random, size);
            const size_t most = round % 2 ? size - offset : MIN(size - offset, 600);
            g_assert_true(extracts(f, flat, round % TEXTS, offset,
                                   round < TEXTS ? size : 1 + random_below(f->random, most)));
        }
    }
    g_assert_true(espfs_probe_end(&f->probe, NULL));
}

/* The grams gathered from the rules are those of the texts, neither fewer nor more. */
static void test_sieve(Fixture *f, const void *kind G_GNUC_UNUSED)
{
    g_autoptr(EspfsVector) expected = espfs_vector_new(f->sieve->count, 1);
    for (size_t i = 0; i < TEXTS; i++) {
        const GString *text = f->texts->pdata[i];
        for (size_t at = 0; at + 6 <= text->len; at++) {
            const EspfsGrams grams =
                espfs_needle_grams(&(EspfsNeedle){6, (const uint8_t *)text->str + at, NULL}, false);
            g_assert_cmpuint(grams.count, ==, 1);
            espfs_vector_set(expected, grams.hashes[0] * expected->count / ESPFS_MOST_SIEVE_BITS,
                             1);
        }
    }
    g_assert_cmpint(memcmp(expected->bytes, f->sieve->bytes, espfs_packed_size(expected->count, 1)),
                    ==, 0);
}

static EspfsRootCount count_in(const GArray *roots, uint32_t root)
{
    for (size_t i = 0; i < roots->len; i++)
        if (g_array_index(roots, EspfsRootCount, i).root == root)
            return g_array_index(roots, EspfsRootCount, i);
    return (EspfsRootCount){root, 0, ESPFS_UNMARKED};
}

static void check_offsets(Fixture *f, EspfsMarks *marks, uint32_t mark, const GArray *expected)
{
    const size_t capacity = 1 + random_below(f->random, expected->len + 1);
    g_autofree uint64_t *offsets = g_new(uint64_t, capacity);
    size_t seen = 0;

    for (size_t got = capacity; got == capacity; seen += got) {
        const uint32_t from = seen ? (uint32_t)offsets[capacity - 1] + 1 : 0;
        got = espfs_marks_offsets(&f->probe, marks, mark, from, offsets, capacity);
        g_assert_cmpuint(got, ==, MIN(capacity, expected->len - seen));
        g_assert_cmpint(
            memcmp(offsets, &g_array_index(expected, uint64_t, seen), got * sizeof *offsets), ==,
            0);
    }
}

/* Returns whether the marks were kept. */
static bool check_covers(Fixture *f, EspfsGrammarSearch *search, const EspfsCovers *covers,
                         GArray *const *expected, size_t limit)
{
    g_autoptr(GArray) roots = g_array_new(false, false, sizeof(EspfsRootCount));
    g_autoptr(EspfsMarks) marks = espfs_mark(search, covers, limit, roots);

    for (size_t i = 0; i < TEXTS; i++) {
        const EspfsRootCount found = count_in(roots, f->roots[i]);
        g_assert_cmpuint(found.count, ==, expected[i]->len);
        if (marks && found.count > 0)
            check_offsets(f, marks, found.mark, expected[i]);
    }
    return marks != NULL;
}

static void test_search(Fixture *f, const void *kind G_GNUC_UNUSED)
{
    size_t counted_densely = 0;

    for (size_t round = 0; round < 100; round++) {
        const size_t source = round < 2 * TEXTS ? round % TEXTS : TEXTS - 1 - round % 4;
        g_auto(TestNeedle) drawn = draw_needle(f->random, f->texts->pdata[source]);
        EspfsGrammarSearch search = {.probe = &f->probe,
                                     .grammar = f->grammar,
                                     .needle = &drawn.needle,
                                     .length = (uint32_t)drawn.needle.length};
        GArray *expected[TEXTS];
        for (size_t i = 0; i < TEXTS; i++)
            expected[i] = naive_search(f->texts->pdata[i], &drawn.needle);

        g_auto(EspfsCovers) covers = {0};
        g_assert_true(espfs_find_covers(&search, UINT64_MAX, &covers));
        g_assert_true(check_covers(f, &search, &covers, expected, SIZE_MAX));
        counted_densely +=
            !check_covers(f, &search, &covers, expected, random_below(f->random, 30));

        /* A climb from any byte relies on nothing about the parse. */
        const uint32_t position = (uint32_t)random_below(f->random, search.length);
        g_autofree EspfsMemo *memo = espfs_memo_new(search.length);
        EspfsClimb climb;
        espfs_climb_begin(&climb, &search, memo, &(EspfsAnchor){0, 0, position, position + 1});
        while (!espfs_climb_is_done(&climb))
            espfs_climb_step(&climb);
        g_assert_true(check_covers(f, &search, &climb.covers, expected, SIZE_MAX));
        espfs_climb_clear(&climb);

        for (size_t i = 0; i < TEXTS; i++)
            g_array_unref(expected[i]);
    }
    g_assert_cmpuint(counted_densely, >, 0);
    g_assert_true(espfs_probe_end(&f->probe, NULL));
}

static void test_core(Fixture *f, const void *kind G_GNUC_UNUSED)
{
    const GString *text = f->texts->pdata[TEXTS - 1];
    const EspfsNeedle needle = {200, (const uint8_t *)text->str + 1000, NULL};
    EspfsGrammarSearch search = {
        .probe = &f->probe, .grammar = f->grammar, .needle = &needle, .length = 200};
    g_autoptr(GArray) anchors = g_array_new(false, false, sizeof(EspfsAnchor));
    size_t best = 0;

    g_assert_true(espfs_list_anchors(&search, anchors, &best));
    g_assert_cmpuint(g_array_index(anchors, EspfsAnchor, best).level, >=, 3);
    g_assert_cmpuint(g_array_index(anchors, EspfsAnchor, anchors->len - 1).end, ==, needle.length);
}

static EspfsVector *level_vector(const Fixture *f, unsigned level, unsigned column)
{
    return f->vectors
        ->pdata[ESPFS_GRAMMAR_LEVEL_COLUMNS + (level - 1) * ESPFS_LEVEL_COLUMNS + column];
}

/* Reading the longest text must fail, and so must a check of the whole. */
static void expect_refusal(Fixture *f, const char *cause)
{
    open_grammar(f);
    g_assert_nonnull(f->grammar);
    g_assert_false(
        extracts(f, NULL, TEXTS - 2, 0, ((const GString *)f->texts->pdata[TEXTS - 2])->len));
    g_assert_cmpstr(f->probe.fault, ==, cause);
    f->probe = espfs_probe_begin(f->container->map);
    espfs_grammar_verify(&f->probe, f->grammar, NULL);
    g_assert_nonnull(f->probe.fault);
}

/* Every rule of a level, the pairs too, gets the last pair of that level as its left child. */
static void test_cycle(Fixture *f, const void *kind G_GNUC_UNUSED)
{
    const EspfsLevel *level = &f->grammar->levels[4];
    g_autoptr(GPtrArray) forged = espfs_vector_list_new();
    EspfsVector *bits = espfs_unary_begin(level->count, level->lefts.universe);
    for (uint32_t i = 0; i < level->count; i++)
        espfs_unary_put(bits, i, level->lefts.universe - 1);
    espfs_unary_finish(bits, forged);
    for (unsigned i = 0; i < ESPFS_UNARY_COLUMNS; i++) {
        const EspfsVector real = *level_vector(f, 4, i);
        *level_vector(f, 4, i) = *(EspfsVector *)forged->pdata[i];
        *(EspfsVector *)forged->pdata[i] = real;
    }
    expect_refusal(f, "left child in the wrong level");
    EspfsFlatScraps scraps = {0};
    g_assert_null(flatten(f, ESPFS_FLAT_WORD_LEVEL, 2, &scraps));
    espfs_pages_free(scraps.workspace);
}

static void test_root_out_of_range(Fixture *f, const void *kind G_GNUC_UNUSED)
{
    const EspfsSymbol beyond = {4, f->grammar->levels[4].count};
    vector_replace(f->vectors->pdata[ESPFS_GRAMMAR_ROOTS_COLUMN], f->roots[TEXTS - 2],
                   espfs_root_key(beyond));
    expect_refusal(f, "root out of range");
}

static void test_false_lengths(Fixture *f, const void *kind G_GNUC_UNUSED)
{
    EspfsVector *lengths = level_vector(f, 7, ESPFS_LEVEL_COLUMNS - 1);
    for (uint64_t i = 0; i < lengths->count; i++)
        vector_replace(lengths, i, 0);
    expect_refusal(f, "false length");
}

/* Reads never look at shortcuts, so only a check of the whole can tell. */
static void test_false_shortcuts(Fixture *f, const void *kind G_GNUC_UNUSED)
{
    EspfsVector *slots = level_vector(f, 3, ESPFS_LEVEL_COLUMNS - 2);
    for (uint64_t i = f->grammar->levels[3].count; i < slots->count; i++)
        vector_replace(slots, i, 0);
    open_grammar(f);
    espfs_grammar_verify(&f->probe, f->grammar, NULL);
    g_assert_cmpstr(f->probe.fault, ==, "index that disagrees with its rules");
}

static void test_huge_count(Fixture *f, const void *kind G_GNUC_UNUSED)
{
    EspfsVector *facts = f->vectors->pdata[ESPFS_GRAMMAR_FACTS_COLUMN];
    vector_replace(facts, ESPFS_FACT_COUNT, (UINT64_C(1) << facts->width) - 1);
    open_grammar(f);
    g_assert_null(f->grammar);
    g_assert_cmpstr(f->probe.fault, ==, "impossible grammar");
}

static void add(const char *group, const char *name, TextKind kind,
                void (*test)(Fixture *, const void *))
{
    g_autofree char *path = g_strdup_printf("/grammar/%s/%s", group, name);
    g_test_add(path, Fixture, GUINT_TO_POINTER(kind), set_up, test, tear_down);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    for (TextKind kind = 0; kind < TEXT_KINDS; kind++) {
        add("extract", text_names[kind], kind, test_extract);
        add("sieve", text_names[kind], kind, test_sieve);
        add("search", text_names[kind], kind, test_search);
    }
    g_test_add("/grammar/threads", Fixture, GUINT_TO_POINTER(TEXT_4_LETTERS), set_up_wide,
               test_shared_flattening, tear_down);
    add("search", "core", TEXT_WORDS, test_core);
    add("forged", "cycle", TEXT_WORDS, test_cycle);
    add("forged", "root", TEXT_WORDS, test_root_out_of_range);
    add("forged", "lengths", TEXT_WORDS, test_false_lengths);
    add("forged", "shortcuts", TEXT_WORDS, test_false_shortcuts);
    add("forged", "count", TEXT_WORDS, test_huge_count);
    return g_test_run();
}
