/* The packer: equal bytes from any number of threads, sharing, imports, appends and grouping. */
#include "core/store/sections.h"
#include "tests/support/packed.h"

static void assert_same_file(const Packed *a, const Packed *b)
{
    const uint64_t size = espfs_map_size(a->container->map);
    g_assert_cmpuint(espfs_map_size(b->container->map), ==, size);
    g_assert_cmpint(memcmp(espfs_probe_begin(a->container->map).bytes,
                           espfs_probe_begin(b->container->map).bytes, size),
                    ==, 0);
}

static void test_threads(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(3);
    g_autoptr(GPtrArray) texts = mixed_texts(random);
    g_ptr_array_add(texts, make_text(random, TEXT_4_LETTERS, 3 * MIB));

    for (uint64_t memory = ESPFS_MIN_MEMORY; memory <= 512 * MIB; memory *= 16) {
        g_auto(Packed) one = packed_of(texts, &(EspfsPackerOptions){1, memory, 0});
        g_auto(Packed) many = packed_of(texts, &(EspfsPackerOptions){7, memory, 0});
        assert_same_file(&one, &many);
    }
}

static void test_duplicates(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(4);
    g_autoptr(GString) large = make_text(random, TEXT_256_LETTERS, 2 * MIB);
    g_autoptr(GString) small = make_text(random, TEXT_WORDS, KIB);
    g_auto(Packed) packed = packed_begin(&(EspfsPackerOptions){2, ESPFS_MIN_MEMORY, 0});

    for (unsigned round = 0; round < 3; round++) {
        packed_add(&packed, large);
        packed_add(&packed, small);
    }
    packed_finish(&packed);
    g_assert_cmpuint(espfs_store_count(packed.store), ==, 2);
    g_assert_cmpuint(espfs_map_size(packed.container->map), <, large->len * 102 / 100);
}

/* Where XXH3 multiplies by zero, so that these two have one hash. */
static void test_colliding_contents(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(6);
    g_autoptr(GPtrArray) texts = text_list_new();
    for (size_t i = 0; i < 2; i++) {
        GString *text = make_text(random, TEXT_1_LETTER, 2 * KIB);
        g_string_overwrite(text, 0,
                           i ? "\xb8\xfe\x6c\x39"
                               "left"
                             : "\xb8\xfe\x6c\x39"
                               "rite");
        g_string_overwrite(text, 64,
                           i ? "\x7c\x01\x81\x2c"
                               "rite"
                             : "\x7c\x01\x81\x2c"
                               "left");
        g_ptr_array_add(texts, text);
    }
    g_auto(Packed) packed = packed_of(texts, &roomy_packing);
    check_store(&packed, texts, random);
}

/* Keeps all but one of some texts, and adds another. */
static Packed replace(const Packed *old, GPtrArray *texts, unsigned dropped, GString *added,
                      const EspfsPackerOptions *options)
{
    Packed packed = packed_begin_from(old, REWRITE, options);
    g_array_remove_index(packed.contents, dropped);
    g_ptr_array_remove_index(texts, dropped);
    g_ptr_array_add(texts, added);
    packed_add(&packed, added);
    packed_finish(&packed);
    return packed;
}

static Packed extend(const Packed *old, PackingWay way, GPtrArray *texts, GString *added,
                     const EspfsPackerOptions *options)
{
    Packed packed = packed_begin_from(old, way, options);
    if (added) {
        g_ptr_array_add(texts, added);
        packed_add(&packed, added);
    }
    packed_finish(&packed);
    return packed;
}

static uint64_t size_of(const Packed *packed)
{
    return espfs_map_size(packed->container->map);
}

/* With one segment no rule is left over. Regrouping is no different from starting afresh. */
static void test_import(const void *options)
{
    for (unsigned dropped = 4; dropped <= 6; dropped++) {
        g_autoptr(GRand) random = g_rand_new_with_seed(dropped);
        g_autoptr(GPtrArray) texts = mixed_texts(random);
        g_auto(Packed) old = packed_of(texts, options);
        g_auto(Packed) packed =
            replace(&old, texts, dropped, make_text(random, TEXT_WORDS, 9 * KIB), options);
        g_auto(Packed) regrouped = extend(&packed, REGROUP, texts, NULL, options);
        g_auto(Packed) fresh = packed_of(texts, options);

        check_store(&packed, texts, random);
        assert_same_file(&regrouped, &fresh);
        if (options == &roomy_packing)
            g_assert_cmpuint(packed_summary(&packed).rules, ==, packed_summary(&fresh).rules);
    }
}

static GString *edited(GRand *random, const GString *text)
{
    GString *copy = g_string_new_len(text->str, (gssize)text->len);
    return g_string_insert(copy, (gssize)random_below(random, text->len), "an insertion");
}

/* Whether appended or rewritten, an insertion costs a chunk or two, and the parts stay few. */
static void test_appends(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(7);
    g_autoptr(GPtrArray) texts = text_list_new();
    g_ptr_array_add(texts, make_text(random, TEXT_256_LETTERS, 900 * KIB));
    g_ptr_array_add(texts, make_text(random, TEXT_WORDS, 300 * KIB));
    g_auto(Packed) packed = packed_of(texts, &roomy_packing);

    for (unsigned round = 0; round < 9; round++) {
        g_auto(Packed) old = packed;
        packed = extend(&old, round == 6 ? REWRITE : APPEND, texts,
                        edited(random, texts->pdata[round % 2]), &roomy_packing);
        g_assert_cmpuint(size_of(&packed), <, size_of(&old) + 256 * KIB);
        g_assert_cmpuint(packed.store->table.part_count, <=, 3);
        if (round == 6)
            g_assert_cmpuint(packed_summary(&packed).segments, ==, 1);
    }
    for (size_t i = 0; i < texts->len; i++) {
        g_auto(TestNeedle) drawn = draw_needle(random, texts->pdata[i]);
        check_content(&packed, *packed_content(&packed, i), texts->pdata[i], random);
        check_found(&packed, texts, &drawn.needle, 0);
    }

    g_auto(Packed) same = packed_begin_from(&packed, APPEND, &roomy_packing);
    packed_add(&same, texts->pdata[5]);
    packed_finish(&same);
    g_assert_cmpuint(same.container->section_count, ==, packed.container->section_count);
    g_assert_cmpuint(*packed_content(&same, texts->len), ==, *packed_content(&packed, 5));
}

/* Second versions find the segments of the first, in any order, at once or in a later rewrite. */
static void test_grouping(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(9);
    g_autoptr(GPtrArray) texts = unrelated_texts(random);
    g_auto(Packed) first = packed_of(texts, &seamy_packing);
    g_auto(Packed) later = packed_begin_from(&first, REWRITE, &seamy_packing);

    for (size_t i = 0; i < FAMILIES; i++) {
        g_ptr_array_add(texts, edited(random, texts->pdata[i * 7 % FAMILIES]));
        packed_add(&later, texts->pdata[FAMILIES + i]);
    }
    packed_finish(&later);
    g_auto(Packed) together = packed_of(texts, &seamy_packing);
    const uint64_t most = packed_summary(&first).rules * 110 / 100;
    g_assert_cmpuint(packed_summary(&first).segments, >=, 6);
    g_assert_cmpuint(packed_summary(&together).rules, <, most);
    g_assert_cmpuint(packed_summary(&later).rules, <, most);
}

static void test_import_with_less_memory(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(8);
    g_autoptr(GPtrArray) texts = mixed_texts(random);
    g_ptr_array_add(texts, make_text(random, TEXT_4_LETTERS, 5 * MIB));
    g_auto(Packed) old = packed_of(texts, &roomy_packing);
    g_auto(Packed) packed =
        replace(&old, texts, 4, g_string_new("new"), &(EspfsPackerOptions){2, ESPFS_MIN_MEMORY, 0});

    g_assert_cmpuint(packed_summary(&old).segments, ==, 1);
    g_assert_cmpuint(packed_summary(&packed).segments, >, 1);
    for (size_t i = 0; i < texts->len; i++) {
        const GString *text = texts->pdata[i];
        g_autofree uint8_t *buffer = g_malloc(text->len + 1);
        g_assert_true(espfs_store_read(packed.store, *packed_content(&packed, i), 0, buffer,
                                       text->len, NULL));
        g_assert_cmpint(memcmp(buffer, text->str, text->len), ==, 0);
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_data_func("/packer/import/one-segment", &roomy_packing, test_import);
    g_test_add_data_func("/packer/import/tiny-segments", &seamy_packing, test_import);
    g_test_add_func("/packer/import/less-memory", test_import_with_less_memory);
    g_test_add_func("/packer/appends", test_appends);
    g_test_add_func("/packer/grouping", test_grouping);
    g_test_add_func("/packer/colliding-contents", test_colliding_contents);
    g_test_add_func("/packer/threads", test_threads);
    g_test_add_func("/packer/duplicates", test_duplicates);
    return g_test_run();
}
