/* Stores against the contents that went in: across seams, stored bytes and holes. */
#include "core/pack/stored.h"
#include "core/store/occurrences.h"
#include "core/store/sections.h"
#include "core/store/sweep.h"
#include "tests/support/packed.h"

/* Needles of all lengths across each seam, and those that end or start at it. */
static void check_seams(const Packed *packed, const GPtrArray *texts, size_t index, GRand *random)
{
    const GString *text = texts->pdata[index];
    const EspfsContents *table = &packed->store->table;
    EspfsProbe probe = espfs_probe_begin(packed->container->map);
    const EspfsExtents extents = espfs_extents_of(table, &probe, *packed_content(packed, index));

    g_assert_cmpuint(extents.end - extents.first, >=, 3);
    for (uint32_t i = extents.first + 1; i < extents.end; i++) {
        const size_t seam = espfs_extent_get(table, &probe, extents, i).start;
        for (size_t round = 0; round < 4; round++) {
            const size_t wanted = round ? 2 + random_below(random, (size_t)3 << round) : 5000;
            const size_t start = seam - random_below(random, MIN(wanted, seam) + 1);
            const size_t length = MIN(wanted, text->len - start);
            check_found(packed, texts,
                        &(EspfsNeedle){length, (const uint8_t *)text->str + start, NULL}, 0);
        }
    }
}

static void test_seams(const void *options)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autoptr(GPtrArray) texts = mixed_texts(random);
    g_auto(Packed) packed = packed_of(texts, options);
    const EspfsStoreSummary summary = packed_summary(&packed);

    g_assert_cmpuint(summary.segments, >=, options == &seamy_packing ? 3 : 1);
    g_assert_cmpuint(summary.stored_bytes, >=, 131 * KIB);
    g_assert_cmpuint(summary.hole_bytes, >=, 120 * KIB);
    check_store(&packed, texts, random);

    check_seams(&packed, texts, 4, random);
    check_seams(&packed, texts, 6, random);
    check_seams(&packed, texts, 7, random);

    g_autoptr(GArray) marked = g_array_new(false, false, sizeof(uint32_t));
    g_assert_true(espfs_store_marked(packed.store, marked, NULL));
    g_assert_true(marked->len == 1 &&
                  g_array_index(marked, uint32_t, 0) == *packed_content(&packed, 7));
}

static void test_no_hit_spans_files(void)
{
    g_autoptr(GPtrArray) texts = text_list_new();
    g_ptr_array_add(texts, g_string_new("aaa"));
    g_ptr_array_add(texts, g_string_new("bbb"));
    g_auto(Packed) packed = packed_of(texts, &roomy_packing);
    g_autoptr(EspfsFound) found =
        espfs_find(packed.store, &(EspfsNeedle){2, (const uint8_t *)"ab", NULL}, NULL, NULL);
    size_t count;
    espfs_found_tallies(found, &count);
    g_assert_cmpuint(count, ==, 0);
}

static void test_long_run(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(2);
    g_autoptr(GPtrArray) texts = text_list_new();
    g_ptr_array_add(texts, make_text(random, TEXT_1_LETTER, MIB + 3));
    g_auto(Packed) packed = packed_of(texts, &roomy_packing);

    g_assert_cmpuint(espfs_map_size(packed.container->map), <, 8 * KIB);
    check_content(&packed, 0, texts->pdata[0], random);
    check_needle(&packed, texts, &(EspfsNeedle){3, (const uint8_t *)"aaa", NULL});
}

/* A terabyte of zeros, a word, and then an error if `fails` is set. It cannot be read twice. */
typedef struct {
    EspfsSource source;
    bool fails;
    bool given;
} Sparse;

static bool read_sparse(EspfsSource *source, uint8_t *buffer, size_t capacity G_GNUC_UNUSED,
                        uint64_t *zeros, size_t *size, GError **error)
{
    Sparse *sparse = (Sparse *)source;
    if (sparse->given && sparse->fails)
        return espfs_fail(error, EIO, "source: broken");
    *zeros = sparse->given ? 0 : UINT64_C(1) << 40;
    *size = sparse->given ? 0 : 4;
    memcpy(buffer, "word", *size);
    sparse->given = true;
    return true;
}

static void test_huge_hole(void)
{
    g_auto(Packed) packed = packed_begin(&roomy_packing);
    uint32_t content;
    g_assert_false(espfs_packer_add(
        packed.packer, &(Sparse){{.read = read_sparse}, true, false}.source, &content, NULL));
    g_assert_true(espfs_packer_add(
        packed.packer, &(Sparse){{.read = read_sparse}, false, false}.source, &content, NULL));
    g_array_append_val(packed.contents, content);
    packed_finish(&packed);

    bool hole;
    uint64_t offset;
    size_t count;
    g_assert_true(espfs_store_verify_content(packed.store, 0, NULL));
    g_assert_true(espfs_store_span(packed.store, 0, 5, &hole, &offset, NULL));
    g_assert_true(hole && offset == UINT64_C(1) << 40);

    g_autoptr(EspfsFound) zeros =
        espfs_find(packed.store, &(EspfsNeedle){2, (const uint8_t *)"\0", NULL}, NULL, NULL);
    g_autoptr(EspfsFound) edge =
        espfs_find(packed.store, &(EspfsNeedle){3, (const uint8_t *)"\0wo", NULL}, NULL, NULL);
    g_assert_cmpuint(espfs_found_tallies(zeros, &count)->count, ==, (UINT64_C(1) << 40) - 1);
    g_assert_true(espfs_found_offsets(edge, 0, 0, &offset, 1, &count, NULL, NULL));
    g_assert_true(count == 1 && offset == (UINT64_C(1) << 40) - 1);
}

static void note_swept(void *data, size_t index, unsigned worker G_GNUC_UNUSED)
{
    Packed *packed = data;
    g_assert_true(espfs_store_verify_content(packed->store, (uint32_t)index * 7 % FAMILIES, NULL));
    ++*packed_content(packed, index);
}

static bool is_first(void *data G_GNUC_UNUSED, uint32_t content)
{
    return content == 0;
}

static EspfsVisits visits_to_find(const Packed *packed, const char *word,
                                  const EspfsFindOptions *options)
{
    g_autoptr(EspfsStore) store = espfs_store_open(packed->container, 0, NULL);
    g_autoptr(EspfsFound) found =
        espfs_find(store, &(EspfsNeedle){strlen(word), (const uint8_t *)word, NULL}, options, NULL);
    size_t count;
    espfs_found_tallies(found, &count);
    g_assert_cmpuint(count, >, 0);
    return espfs_store_visits(store);
}

/* Sieves and scopes spare segments, and a sweep comes to each once, first to those at hand. */
static void test_visits(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(10);
    g_autoptr(GPtrArray) texts = unrelated_texts(random);
    g_string_append(texts->pdata[5], "a rare word");
    g_auto(Packed) packed = packed_of(texts, &seamy_packing);
    const uint32_t segments = packed_summary(&packed).segments;

    g_assert_cmpuint(visits_to_find(&packed, "Name_", NULL).segments, ==, segments);
    g_assert_cmpuint(visits_to_find(&packed, "a rare word", NULL).segments, <=, 2);
    g_assert_cmpuint(
        visits_to_find(&packed, "Name_", &(EspfsFindOptions){.wanted = is_first}).segments, ==, 1);

    EspfsSweepItem items[FAMILIES];
    espfs_store_free(packed.store);
    packed.store = espfs_store_open(packed.container, MIB, NULL);
    for (uint32_t i = 0; i < FAMILIES; i++)
        items[i] = (EspfsSweepItem){i * 7 % FAMILIES, 6 * KIB};
    espfs_store_sweep(packed.store, items, FAMILIES, 1, note_swept, &packed);
    g_assert_cmpuint(espfs_store_visits(packed.store).visits, ==, segments);
    for (uint32_t i = 0; i < FAMILIES; i++)
        g_assert_cmpuint(*packed_content(&packed, i), ==, i + 1);

    espfs_store_sweep(packed.store, items, FAMILIES, 1, note_swept, &packed);
    g_assert_cmpuint(espfs_store_visits(packed.store).visits, ==,
                     2 * segments - ESPFS_RECENT_SEGMENTS);
}

static size_t cached_after_reading(Packed *packed, const GPtrArray *texts)
{
    for (guint i = 0; i < 4 * texts->len; i++) {
        const GString *text = texts->pdata[i % texts->len];
        g_autofree char *bytes = g_malloc(text->len);
        g_assert_true(espfs_store_read(packed->store, *packed_content(packed, i % texts->len), 0,
                                       bytes, text->len, NULL));
        g_assert_true(memcmp(bytes, text->str, text->len) == 0);
    }
    return packed->store->flats.taken;
}

static void test_cache_size_changes(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(11);
    g_autoptr(GPtrArray) texts = unrelated_texts(random);
    g_auto(Packed) packed = packed_of(texts, &seamy_packing);
    const size_t full = cached_after_reading(&packed, texts);
    g_assert_cmpuint(full, >, 0);

    espfs_store_set_cache_size(packed.store, full / 4);
    g_assert_cmpuint(packed.store->flats.taken, <=, full / 4);
    g_assert_cmpuint(cached_after_reading(&packed, texts), <=, full / 4);
    espfs_store_set_cache_size(packed.store, 4 * MIB);
    g_assert_cmpuint(cached_after_reading(&packed, texts), >, full / 4);
}

/* Printable runs of every length and alignment in noise, also as needles that ignore case. */
static void test_words_in_noise(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(11);
    g_autoptr(GPtrArray) texts = text_list_new();
    GString *noise = make_text(random, TEXT_256_LETTERS, 600 * KIB);
    const char word[] = "Needle in\x7f a Haystack";
    g_ptr_array_add(texts, noise);

    for (size_t i = 0; i < 60; i++) {
        char *place = noise->str + i * 10001;
        for (size_t at = 0; at < 5 + i % 5; at++)
            place[at] = (char)(' ' + random_below(random, 95));
        place[5 + i % 5] = '\n';
    }
    g_string_overwrite(noise, noise->len - strlen(word), word);
    g_auto(Packed) packed = packed_of(texts, &roomy_packing);
    g_assert_cmpuint(packed_summary(&packed).stored_bytes, ==, noise->len);

    for (size_t i = 0; i < 60; i++)
        check_found(&packed, texts,
                    &(EspfsNeedle){5 + i % 5, (const uint8_t *)noise->str + i * 10001, NULL}, 0);
    EspfsByteSet sets[sizeof word - 1] = {0};
    for (size_t at = 0; at < G_N_ELEMENTS(sets); at++) {
        espfs_byte_set_add(&sets[at], (uint8_t)g_ascii_tolower(word[at]));
        espfs_byte_set_add(&sets[at], at == 2 ? '#' : (uint8_t)g_ascii_toupper(word[at]));
    }
    check_found(&packed, texts, &(EspfsNeedle){G_N_ELEMENTS(sets), NULL, sets}, 0);
}

/* Extents that all claim the same line marks could describe far more to scan than the file holds.
 */
static void test_forged_extents(void)
{
    enum {
        EXTENTS = 20000,
        MARKS = ESPFS_CHUNK / ESPFS_LINE_STRIDE
    };
    static const struct {
        uint64_t count;
        unsigned width;
    } shapes[ESPFS_CONTENT_COLUMNS] = {
        {2, 32},       {1, 0},       {1, 0},       {ESPFS_HASH_SIZE, 8},
        {EXTENTS, 64}, {EXTENTS, 1}, {EXTENTS, 0}, {EXTENTS, 0},
        {MARKS, 1},    {0, 0},       {1, 0},       {EXTENTS, 0},
        {1, 0},        {0, 0},       {0, 8},       {0, 0},
        {1, 0}};
    g_autoptr(GPtrArray) table = espfs_vector_list_new();
    g_autoptr(GError) error = NULL;
    TestFile file = test_file_begin();
    EspfsStoredWriter writer = {.output = file.output};

    for (size_t i = 0; i < ESPFS_CONTENT_COLUMNS; i++)
        g_ptr_array_add(table, espfs_vector_new(shapes[i].count, shapes[i].width));
    espfs_vector_set(table->pdata[ESPFS_CONTENT_FIRST_EXTENT], 1, EXTENTS);
    for (uint64_t i = 0; i < EXTENTS; i++) {
        espfs_vector_set(table->pdata[ESPFS_EXTENT_END], i, (i + 1) * ESPFS_CHUNK);
        espfs_vector_set(table->pdata[ESPFS_EXTENT_SECTION], i, 1);
    }
    g_assert_true(espfs_stored_put(&writer, &(EspfsChunk){.size = 1}, (const uint8_t *)"x", NULL));
    g_assert_true(espfs_stored_end(&writer, NULL));
    g_assert_true(espfs_output_section(file.output, ESPFS_TAG_CONTENTS, table, NULL, NULL));

    g_autoptr(EspfsContainer) container = test_file_open(&file);
    g_autoptr(EspfsStore) store = espfs_store_open(container, 0, NULL);
    g_assert_null(espfs_find(store, &(EspfsNeedle){1, (const uint8_t *)"x", NULL}, NULL, &error));
    g_assert_nonnull(strstr(error->message, "line marks out of order"));
}

static bool always(void *data G_GNUC_UNUSED)
{
    return true;
}

static bool is_even(void *data G_GNUC_UNUSED, uint32_t content)
{
    return content % 2 == 0;
}

static void test_find_options(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(5);
    g_autoptr(GPtrArray) texts = text_list_new();
    for (unsigned i = 0; i < 4; i++)
        g_ptr_array_add(texts,
                        make_text(random, i < 2 ? TEXT_4_LETTERS : TEXT_256_LETTERS, 9 * KIB));
    g_auto(Packed) packed = packed_of(texts, &roomy_packing);
    const EspfsNeedle needle = {1, (const uint8_t *)"a", NULL};
    g_autoptr(GError) error = NULL;
    size_t count;

    g_autoptr(EspfsFound) found =
        espfs_find(packed.store, &needle, &(EspfsFindOptions){.wanted = is_even}, NULL);
    const EspfsTally *tallies = espfs_found_tallies(found, &count);
    g_assert_true(count == 2 && tallies[0].content == 0 && tallies[1].content == 2);
    g_assert_null(espfs_find(packed.store, &needle,
                             &(EspfsFindOptions){.cancel = &(EspfsCancel){always, NULL}}, &error));
    g_assert_error(error, ESPFS_ERROR, EINTR);
}

/* However many needles there are, and whether or not they are long enough for a sieve. */
static void test_needles_share_visits(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(12);
    g_autoptr(GPtrArray) texts = unrelated_texts(random);
    g_string_append(texts->pdata[5], "\u212a");
    g_auto(Packed) packed = packed_of(texts, &seamy_packing);
    static const char *const words[] = {"Name_1", "\u212a", "_a", "absent"};
    EspfsFindRequest requests[G_N_ELEMENTS(words)];
    EspfsFound *found[G_N_ELEMENTS(words)];
    g_autoptr(EspfsStore) store = espfs_store_open(packed.container, 0, NULL);

    for (size_t i = 0; i < G_N_ELEMENTS(words); i++)
        requests[i] = (EspfsFindRequest){{strlen(words[i]), (const uint8_t *)words[i], NULL}, true};
    g_assert_true(espfs_find_all(store, requests, G_N_ELEMENTS(words), NULL, found, NULL));
    g_assert_cmpuint(espfs_store_visits(store).visits, <, 2 * packed_summary(&packed).segments);
    for (size_t i = 0; i < G_N_ELEMENTS(words); i++) {
        for (size_t t = 0; t < texts->len; t++) {
            g_autoptr(GArray) expected = naive_search(texts->pdata[t], &requests[i].needle);
            g_assert_cmpuint(tally_of(found[i], *packed_content(&packed, t)), ==, expected->len);
        }
        espfs_found_free(found[i]);
    }
    g_assert_cmpuint(visits_to_find(&packed, "\u212a", NULL).segments, ==, 1);
}

/* A caller that would as soon scan gets the true count of a content, or none. */
static void test_impatience(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(13);
    g_autoptr(GPtrArray) texts = mixed_texts(random);
    g_ptr_array_add(texts, make_text(random, TEXT_4_LETTERS, 200 * KIB));
    g_auto(Packed) packed = packed_of(texts, &seamy_packing);
    size_t uncounted = 0;
    size_t counted = 0;

    for (unsigned round = 0; round < 60; round++) {
        g_auto(TestNeedle) drawn = draw_needle(random, texts->pdata[4 + round % 5]);
        drawn.needle.length = MIN(drawn.needle.length, 1 + round / 3);
        const EspfsFindOptions options = {.scannable = 1 + random_below(random, MIB)};
        g_autoptr(EspfsFound) found = espfs_find(packed.store, &drawn.needle, &options, NULL);
        for (size_t t = 0; t < texts->len; t++) {
            g_autoptr(GArray) expected = naive_search(texts->pdata[t], &drawn.needle);
            const uint64_t tally = tally_of(found, *packed_content(&packed, t));
            g_assert_true(tally == ESPFS_UNCOUNTED || tally == expected->len);
            uncounted += tally == ESPFS_UNCOUNTED;
            counted += tally == expected->len && tally > 0;
        }
    }
    g_assert_true(uncounted > 0 && counted > 0);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_data_func("/store/seams/one-segment", &roomy_packing, test_seams);
    g_test_add_data_func("/store/seams/tiny-segments", &seamy_packing, test_seams);
    g_test_add_func("/store/visits", test_visits);
    g_test_add_func("/store/cache-size-changes", test_cache_size_changes);
    g_test_add_func("/store/words-in-noise", test_words_in_noise);
    g_test_add_func("/store/forged-extents", test_forged_extents);
    g_test_add_func("/store/no-hit-spans-files", test_no_hit_spans_files);
    g_test_add_func("/store/long-run", test_long_run);
    g_test_add_func("/store/huge-hole", test_huge_hole);
    g_test_add_func("/store/find-options", test_find_options);
    g_test_add_func("/store/needles-share-visits", test_needles_share_visits);
    g_test_add_func("/store/impatience", test_impatience);
    return g_test_run();
}
