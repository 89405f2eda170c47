/* Stores against the contents that went in: across seams, stored bytes, holes and imports. */
#include "core/pack/packer.h"
#include "core/pack/stored.h"
#include "core/store/occurrences.h"
#include "core/store/sections.h"
#include "core/store/sweep.h"
#include "tests/support/sections.h"
#include "tests/support/texts.h"

enum {
    KIB = 1 << 10,
    MIB = 1 << 20,
};

static const EspfsPackerOptions roomy = {.threads = 3, .memory = 256 * MIB};
static const EspfsPackerOptions seamy = {.threads = 2, .memory = 64 * MIB, .segment_rules = 4000};

typedef enum {
    REWRITE,
    REGROUP,
    APPEND, /* even against the packer's advice, which small files seldom get */
} Way;

typedef struct {
    TestFile file;
    const EspfsContainer *appended_to;
} Target;

typedef struct {
    Target *target;
    EspfsPacker *packer;
    uint32_t staying; /* contents of the base that keep their numbers */
    GArray *contents; /* for each text added */
    EspfsContainer *container;
    EspfsStore *store;
} Packed;

static EspfsOutput *open_target(void *data, bool *rewrite, GError **error G_GNUC_UNUSED)
{
    Target *target = data;
    *rewrite = !target->appended_to;
    target->file = *rewrite ? test_file_begin() : test_file_append(target->appended_to);
    return target->file.output;
}

static Packed begin_from(const Packed *old, Way way, const EspfsPackerOptions *options)
{
    Packed packed = {g_new0(Target, 1), .contents = g_array_new(false, false, sizeof(uint32_t))};
    const EspfsPackerTarget target = {old ? old->store : NULL, way == REGROUP, open_target,
                                      packed.target};
    if (old)
        g_array_append_vals(packed.contents, old->contents->data, old->contents->len);
    if (old && way == APPEND) {
        packed.target->appended_to = old->container;
        packed.staying = espfs_store_count(old->store);
    }
    packed.packer = espfs_packer_new(&target, options);
    return packed;
}

static Packed begin(const EspfsPackerOptions *options)
{
    return begin_from(NULL, REWRITE, options);
}

static uint32_t *content_of(const Packed *packed, size_t text)
{
    return &g_array_index(packed->contents, uint32_t, text);
}

static void add(Packed *packed, const GString *text)
{
    uint32_t content;
    g_assert_true(espfs_packer_add_bytes(packed->packer, text->str, text->len, &content, NULL));
    g_array_append_val(packed->contents, content);
}

static void finish(Packed *packed)
{
    const uint32_t count = espfs_packer_count(packed->packer);
    g_autofree bool *keep = g_new0(bool, count);
    g_autofree uint32_t *numbers = g_new(uint32_t, count);
    g_autoptr(GPtrArray) damage = g_ptr_array_new();

    for (size_t i = 0; i < packed->contents->len; i++)
        keep[*content_of(packed, i)] = true;
    g_assert_true(espfs_packer_finish(packed->packer, keep, numbers, NULL));
    for (size_t i = 0; i < packed->contents->len; i++)
        if (*content_of(packed, i) >= packed->staying)
            *content_of(packed, i) = numbers[*content_of(packed, i)];
    espfs_packer_free(packed->packer);

    packed->container = test_file_open(&packed->target->file);
    g_free(packed->target);
    packed->store = espfs_store_open(packed->container, 4 * MIB, NULL);
    g_assert_nonnull(packed->store);
    espfs_store_verify(packed->store, 2, damage);
    g_assert_cmpuint(damage->len, ==, 0);
}

static Packed pack(const GPtrArray *texts, const EspfsPackerOptions *options)
{
    Packed packed = begin(options);
    for (size_t i = 0; i < texts->len; i++)
        add(&packed, texts->pdata[i]);
    finish(&packed);
    return packed;
}

static void packed_clear(Packed *packed)
{
    espfs_store_free(packed->store);
    espfs_container_free(packed->container);
    g_array_unref(packed->contents);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Packed, packed_clear)

static EspfsStoreSummary summarise(const Packed *packed)
{
    EspfsStoreSummary summary;
    g_assert_true(espfs_store_summarise(packed->store, &summary, NULL));
    return summary;
}

static void assert_same_file(const Packed *a, const Packed *b)
{
    const uint64_t size = espfs_map_size(a->container->map);
    g_assert_cmpuint(espfs_map_size(b->container->map), ==, size);
    g_assert_cmpint(memcmp(espfs_probe_begin(a->container->map).bytes,
                           espfs_probe_begin(b->container->map).bytes, size),
                    ==, 0);
}

static void append(GRand *random, GString *text, TextKind kind, size_t size)
{
    g_autoptr(GString) part = make_text(random, kind, size);
    g_string_append_len(text, part->str, (gssize)size);
}

static void append_zeros(GString *text, size_t size)
{
    g_string_set_size(text, text->len + size);
    memset(text->str + text->len - size, 0, size);
}

/* Contents of 0 to 3 bytes, and long ones with every kind of extent next to every other. */
static GPtrArray *mixed_texts(GRand *random)
{
    GPtrArray *texts = text_list_new();
    for (size_t size = 0; size <= 3; size++)
        g_ptr_array_add(texts, make_text(random, TEXT_2_LETTERS, size));
    g_ptr_array_add(texts, make_text(random, TEXT_MUTATED_COPIES, 300 * KIB));
    g_ptr_array_add(texts, make_text(random, TEXT_256_LETTERS, 3 * KIB));

    GString *mixed = g_string_new(NULL);
    append_zeros(mixed, 40 * KIB);
    append(random, mixed, TEXT_WORDS, 128 * KIB);
    append(random, mixed, TEXT_256_LETTERS, 240 * KIB);
    append_zeros(mixed, 50 * KIB + 1);
    append(random, mixed, TEXT_WORDS, 10);
    append_zeros(mixed, 36 * KIB + 7);
    g_ptr_array_add(texts, mixed);

    GString *crumbs = g_string_new("\xff\xfe");
    append_zeros(crumbs, 64 * KIB - 2);
    g_string_append(crumbs, "ab");
    g_ptr_array_add(texts, crumbs);
    return texts;
}

static void check_content(const Packed *packed, uint32_t content, const GString *text,
                          GRand *random)
{
    EspfsProbe probe = espfs_probe_begin(packed->container->map);
    const EspfsContentInfo info = espfs_store_info(packed->store, &probe, content);
    g_autofree uint8_t *buffer = g_malloc(text->len + 1);

    g_assert_cmpuint(info.size, ==, text->len);
    g_assert_true(info.binary == (memchr(text->str, 0, text->len) != NULL));
    g_assert_true(espfs_store_verify_content(packed->store, content, NULL));
    g_assert_false(espfs_store_read(packed->store, content, 0, buffer, text->len + 1, NULL));

    for (unsigned round = 0; round < 12 && text->len > 0; round++) {
        const size_t offset = round ? random_below(random, text->len) : 0;
        const size_t size = round ? random_below(random, text->len - offset + 1) : text->len;
        EspfsLineMark mark;
        size_t newlines = 0;
        g_assert_true(espfs_store_read(packed->store, content, offset, buffer, size, NULL));
        g_assert_cmpint(memcmp(buffer, text->str + offset, size), ==, 0);

        g_assert_true(espfs_store_line_mark(packed->store, content, offset, &mark, NULL));
        g_assert_cmpuint(offset - mark.offset, <, 4 * KIB);
        for (size_t i = 0; i < mark.offset; i++)
            newlines += text->str[i] == '\n';
        g_assert_cmpuint(mark.newlines, ==, newlines);
    }
}

static void check_found(const Packed *packed, const GPtrArray *texts, const EspfsNeedle *needle,
                        size_t budget)
{
    g_autoptr(EspfsFound) found =
        espfs_find(packed->store, needle, &(EspfsFindOptions){.budget = budget}, NULL);
    size_t count;
    const EspfsTally *tallies = espfs_found_tallies(found, &count);

    for (size_t i = 0; i < texts->len; i++) {
        g_autoptr(GArray) expected = naive_search(texts->pdata[i], needle);
        const uint32_t content = *content_of(packed, i);
        uint64_t tally = 0;
        for (size_t t = 0; t < count; t++)
            tally += tallies[t].content == content ? tallies[t].count : 0;
        g_assert_cmpuint(tally, ==, expected->len);

        /* In two goes, the second with room to spare. */
        g_autofree uint64_t *offsets = g_new(uint64_t, tally + 1);
        size_t first, second;
        g_assert_true(
            espfs_found_offsets(found, content, 0, offsets, tally / 2, &first, NULL, NULL));
        g_assert_true(espfs_found_offsets(found, content, first ? offsets[first - 1] + 1 : 0,
                                          offsets + first, tally + 1 - first, &second, NULL, NULL));
        g_assert_cmpuint(first + second, ==, tally);
        g_assert_true(tally == 0 || memcmp(offsets, expected->data, tally * sizeof *offsets) == 0);
    }
}

/* A small budget makes some grammars give up their marks, or the climb itself. */
static void check_needle(const Packed *packed, const GPtrArray *texts, const EspfsNeedle *needle)
{
    check_found(packed, texts, needle, 0);
    if (needle->length < 30)
        check_found(packed, texts, needle, 10 * needle->length);
}

static void check_store(const Packed *packed, const GPtrArray *texts, GRand *random)
{
    for (size_t i = 0; i < texts->len; i++) {
        const GString *text = texts->pdata[i];
        check_content(packed, *content_of(packed, i), text, random);
        for (size_t round = 0; round < (text->len > 3 ? 6 : text->len); round++) {
            g_auto(TestNeedle) drawn = draw_needle(random, text);
            check_needle(packed, texts, &drawn.needle);
        }
    }
}

/* Needles of all lengths across each seam, and those that end or start at it. */
static void check_seams(const Packed *packed, const GPtrArray *texts, size_t index, GRand *random)
{
    const GString *text = texts->pdata[index];
    const EspfsContents *table = &packed->store->table;
    EspfsProbe probe = espfs_probe_begin(packed->container->map);
    const EspfsExtents extents = espfs_extents_of(table, &probe, *content_of(packed, index));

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
    g_auto(Packed) packed = pack(texts, options);
    const EspfsStoreSummary summary = summarise(&packed);

    g_assert_cmpuint(summary.segments, >=, options == &seamy ? 3 : 1);
    g_assert_cmpuint(summary.stored_bytes, >=, 131 * KIB);
    g_assert_cmpuint(summary.hole_bytes, >=, 120 * KIB);
    check_store(&packed, texts, random);

    check_seams(&packed, texts, 4, random);
    check_seams(&packed, texts, 6, random);
    check_seams(&packed, texts, 7, random);

    g_autoptr(GArray) marked = g_array_new(false, false, sizeof(uint32_t));
    g_assert_true(espfs_store_marked(packed.store, marked, NULL));
    g_assert_true(marked->len == 1 &&
                  g_array_index(marked, uint32_t, 0) == *content_of(&packed, 7));
}

static void test_no_hit_spans_files(void)
{
    g_autoptr(GPtrArray) texts = text_list_new();
    g_ptr_array_add(texts, g_string_new("aaa"));
    g_ptr_array_add(texts, g_string_new("bbb"));
    g_auto(Packed) packed = pack(texts, &roomy);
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
    g_auto(Packed) packed = pack(texts, &roomy);

    g_assert_cmpuint(espfs_map_size(packed.container->map), <, 8 * KIB);
    check_content(&packed, 0, texts->pdata[0], random);
    check_needle(&packed, texts, &(EspfsNeedle){3, (const uint8_t *)"aaa", NULL});
}

static void test_threads(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(3);
    g_autoptr(GPtrArray) texts = mixed_texts(random);
    g_ptr_array_add(texts, make_text(random, TEXT_4_LETTERS, 3 * MIB));

    for (uint64_t memory = ESPFS_MIN_MEMORY; memory <= 512 * MIB; memory *= 16) {
        g_auto(Packed) one = pack(texts, &(EspfsPackerOptions){1, memory, 0});
        g_auto(Packed) many = pack(texts, &(EspfsPackerOptions){7, memory, 0});
        assert_same_file(&one, &many);
    }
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
    g_auto(Packed) packed = begin(&roomy);
    uint32_t content;
    g_assert_false(espfs_packer_add(
        packed.packer, &(Sparse){{.read = read_sparse}, true, false}.source, &content, NULL));
    g_assert_true(espfs_packer_add(
        packed.packer, &(Sparse){{.read = read_sparse}, false, false}.source, &content, NULL));
    g_array_append_val(packed.contents, content);
    finish(&packed);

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

static void test_duplicates(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(4);
    g_autoptr(GString) large = make_text(random, TEXT_256_LETTERS, 2 * MIB);
    g_autoptr(GString) small = make_text(random, TEXT_WORDS, KIB);
    g_auto(Packed) packed = begin(&(EspfsPackerOptions){2, ESPFS_MIN_MEMORY, 0});

    for (unsigned round = 0; round < 3; round++) {
        add(&packed, large);
        add(&packed, small);
    }
    finish(&packed);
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
    g_auto(Packed) packed = pack(texts, &roomy);
    check_store(&packed, texts, random);
}

/* Keeps all but one of some texts, and adds another. */
static Packed replace(const Packed *old, GPtrArray *texts, unsigned dropped, GString *added,
                      const EspfsPackerOptions *options)
{
    Packed packed = begin_from(old, REWRITE, options);
    g_array_remove_index(packed.contents, dropped);
    g_ptr_array_remove_index(texts, dropped);
    g_ptr_array_add(texts, added);
    add(&packed, added);
    finish(&packed);
    return packed;
}

static Packed extend(const Packed *old, Way way, GPtrArray *texts, GString *added,
                     const EspfsPackerOptions *options)
{
    Packed packed = begin_from(old, way, options);
    if (added) {
        g_ptr_array_add(texts, added);
        add(&packed, added);
    }
    finish(&packed);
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
        g_auto(Packed) old = pack(texts, options);
        g_auto(Packed) packed =
            replace(&old, texts, dropped, make_text(random, TEXT_WORDS, 9 * KIB), options);
        g_auto(Packed) regrouped = extend(&packed, REGROUP, texts, NULL, options);
        g_auto(Packed) fresh = pack(texts, options);

        check_store(&packed, texts, random);
        assert_same_file(&regrouped, &fresh);
        if (options == &roomy)
            g_assert_cmpuint(summarise(&packed).rules, ==, summarise(&fresh).rules);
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
    g_auto(Packed) packed = pack(texts, &roomy);

    for (unsigned round = 0; round < 9; round++) {
        g_auto(Packed) old = packed;
        packed = extend(&old, round == 6 ? REWRITE : APPEND, texts,
                        edited(random, texts->pdata[round % 2]), &roomy);
        g_assert_cmpuint(size_of(&packed), <, size_of(&old) + 256 * KIB);
        g_assert_cmpuint(packed.store->table.part_count, <=, 3);
        if (round == 6)
            g_assert_cmpuint(summarise(&packed).segments, ==, 1);
    }
    for (size_t i = 0; i < texts->len; i++) {
        g_auto(TestNeedle) drawn = draw_needle(random, texts->pdata[i]);
        check_content(&packed, *content_of(&packed, i), texts->pdata[i], random);
        check_found(&packed, texts, &drawn.needle, 0);
    }

    g_auto(Packed) same = begin_from(&packed, APPEND, &roomy);
    add(&same, texts->pdata[5]);
    finish(&same);
    g_assert_cmpuint(same.container->section_count, ==, packed.container->section_count);
    g_assert_cmpuint(*content_of(&same, texts->len), ==, *content_of(&packed, 5));
}

enum {
    FAMILIES = 24
};

static GPtrArray *unrelated_texts(GRand *random)
{
    GPtrArray *texts = text_list_new();
    for (size_t i = 0; i < FAMILIES; i++) {
        GString *text = g_string_new(NULL);
        while (text->len < 6 * KIB)
            g_string_append_printf(text, "Name_%x\n", g_rand_int(random));
        g_ptr_array_add(texts, text);
    }
    return texts;
}

/* Second versions find the segments of the first, in any order, at once or in a later rewrite. */
static void test_grouping(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(9);
    g_autoptr(GPtrArray) texts = unrelated_texts(random);
    g_auto(Packed) first = pack(texts, &seamy);
    g_auto(Packed) later = begin_from(&first, REWRITE, &seamy);

    for (size_t i = 0; i < FAMILIES; i++) {
        g_ptr_array_add(texts, edited(random, texts->pdata[i * 7 % FAMILIES]));
        add(&later, texts->pdata[FAMILIES + i]);
    }
    finish(&later);
    g_auto(Packed) together = pack(texts, &seamy);
    const uint64_t most = summarise(&first).rules * 110 / 100;
    g_assert_cmpuint(summarise(&first).segments, >=, 6);
    g_assert_cmpuint(summarise(&together).rules, <, most);
    g_assert_cmpuint(summarise(&later).rules, <, most);
}

static void note_swept(void *data, size_t index, unsigned worker G_GNUC_UNUSED)
{
    Packed *packed = data;
    g_assert_true(espfs_store_verify_content(packed->store, (uint32_t)index * 7 % FAMILIES, NULL));
    ++*content_of(packed, index);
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

/* Sieves and scopes spare segments, and a sweep comes to each once. */
static void test_visits(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(10);
    g_autoptr(GPtrArray) texts = unrelated_texts(random);
    g_string_append(texts->pdata[5], "a rare word");
    g_auto(Packed) packed = pack(texts, &seamy);
    const uint32_t segments = summarise(&packed).segments;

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
        g_assert_cmpuint(*content_of(&packed, i), ==, i + 1);
}

static size_t cached_after_reading(Packed *packed, const GPtrArray *texts)
{
    for (guint i = 0; i < 4 * texts->len; i++) {
        const GString *text = texts->pdata[i % texts->len];
        g_autofree char *bytes = g_malloc(text->len);
        g_assert_true(espfs_store_read(packed->store, *content_of(packed, i % texts->len), 0, bytes,
                                       text->len, NULL));
        g_assert_true(memcmp(bytes, text->str, text->len) == 0);
    }
    return packed->store->flats.taken;
}

static void test_cache_size_changes(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(11);
    g_autoptr(GPtrArray) texts = unrelated_texts(random);
    g_auto(Packed) packed = pack(texts, &seamy);
    const size_t full = cached_after_reading(&packed, texts);
    g_assert_cmpuint(full, >, 0);

    espfs_store_set_cache_size(packed.store, full / 2);
    g_assert_cmpuint(packed.store->flats.taken, <=, full / 2);
    g_assert_cmpuint(cached_after_reading(&packed, texts), <=, full / 2);
    espfs_store_set_cache_size(packed.store, 4 * MIB);
    g_assert_cmpuint(cached_after_reading(&packed, texts), >, full / 2);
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
    g_auto(Packed) packed = pack(texts, &roomy);
    g_assert_cmpuint(summarise(&packed).stored_bytes, ==, noise->len);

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

static void test_import_with_less_memory(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(8);
    g_autoptr(GPtrArray) texts = mixed_texts(random);
    g_ptr_array_add(texts, make_text(random, TEXT_4_LETTERS, 5 * MIB));
    g_auto(Packed) old = pack(texts, &roomy);
    g_auto(Packed) packed =
        replace(&old, texts, 4, g_string_new("new"), &(EspfsPackerOptions){2, ESPFS_MIN_MEMORY, 0});

    g_assert_cmpuint(summarise(&old).segments, ==, 1);
    g_assert_cmpuint(summarise(&packed).segments, >, 1);
    for (size_t i = 0; i < texts->len; i++) {
        const GString *text = texts->pdata[i];
        g_autofree uint8_t *buffer = g_malloc(text->len + 1);
        g_assert_true(
            espfs_store_read(packed.store, *content_of(&packed, i), 0, buffer, text->len, NULL));
        g_assert_cmpint(memcmp(buffer, text->str, text->len), ==, 0);
    }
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
    g_auto(Packed) packed = pack(texts, &roomy);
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

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_data_func("/store/seams/one-segment", &roomy, test_seams);
    g_test_add_data_func("/store/seams/tiny-segments", &seamy, test_seams);
    g_test_add_data_func("/store/import/one-segment", &roomy, test_import);
    g_test_add_data_func("/store/import/tiny-segments", &seamy, test_import);
    g_test_add_func("/store/import/less-memory", test_import_with_less_memory);
    g_test_add_func("/store/appends", test_appends);
    g_test_add_func("/store/grouping", test_grouping);
    g_test_add_func("/store/visits", test_visits);
    g_test_add_func("/store/cache-size-changes", test_cache_size_changes);
    g_test_add_func("/store/words-in-noise", test_words_in_noise);
    g_test_add_func("/store/colliding-contents", test_colliding_contents);
    g_test_add_func("/store/forged-extents", test_forged_extents);
    g_test_add_func("/store/no-hit-spans-files", test_no_hit_spans_files);
    g_test_add_func("/store/long-run", test_long_run);
    g_test_add_func("/store/threads", test_threads);
    g_test_add_func("/store/huge-hole", test_huge_hole);
    g_test_add_func("/store/duplicates", test_duplicates);
    g_test_add_func("/store/find-options", test_find_options);
    return g_test_run();
}
