#include "tests/support/packed.h"

const EspfsPackerOptions roomy_packing = {.threads = 3, .memory = 256 * MIB};
const EspfsPackerOptions seamy_packing = {.threads = 2, .memory = 64 * MIB, .segment_rules = 4000};

static EspfsOutput *open_target(void *data, bool *rewrite, GError **error G_GNUC_UNUSED)
{
    PackedTarget *target = data;
    *rewrite = !target->appended_to;
    target->file = *rewrite ? test_file_begin() : test_file_append(target->appended_to);
    return target->file.output;
}

Packed packed_begin_from(const Packed *old, PackingWay way, const EspfsPackerOptions *options)
{
    Packed packed = {g_new0(PackedTarget, 1),
                     .contents = g_array_new(false, false, sizeof(uint32_t))};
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

Packed packed_begin(const EspfsPackerOptions *options)
{
    return packed_begin_from(NULL, REWRITE, options);
}

uint32_t *packed_content(const Packed *packed, size_t text)
{
    return &g_array_index(packed->contents, uint32_t, text);
}

void packed_add(Packed *packed, const GString *text)
{
    uint32_t content;
    g_assert_true(espfs_packer_add_bytes(packed->packer, text->str, text->len, &content, NULL));
    g_array_append_val(packed->contents, content);
}

void packed_finish(Packed *packed)
{
    const uint32_t count = espfs_packer_count(packed->packer);
    g_autofree bool *keep = g_new0(bool, count);
    g_autofree uint32_t *numbers = g_new(uint32_t, count);
    g_autoptr(GPtrArray) damage = g_ptr_array_new();

    for (size_t i = 0; i < packed->contents->len; i++)
        keep[*packed_content(packed, i)] = true;
    g_assert_true(espfs_packer_finish(packed->packer, keep, numbers, NULL));
    for (size_t i = 0; i < packed->contents->len; i++)
        if (*packed_content(packed, i) >= packed->staying)
            *packed_content(packed, i) = numbers[*packed_content(packed, i)];
    espfs_packer_free(packed->packer);

    packed->container = test_file_open(&packed->target->file);
    g_free(packed->target);
    packed->store = espfs_store_open(packed->container, 4 * MIB, NULL);
    g_assert_nonnull(packed->store);
    espfs_store_verify(packed->store, 2, damage);
    g_assert_cmpuint(damage->len, ==, 0);
}

Packed packed_of(const GPtrArray *texts, const EspfsPackerOptions *options)
{
    Packed packed = packed_begin(options);
    for (size_t i = 0; i < texts->len; i++)
        packed_add(&packed, texts->pdata[i]);
    packed_finish(&packed);
    return packed;
}

void packed_clear(Packed *packed)
{
    espfs_store_free(packed->store);
    espfs_container_free(packed->container);
    g_array_unref(packed->contents);
}

EspfsStoreSummary packed_summary(const Packed *packed)
{
    EspfsStoreSummary summary;
    g_assert_true(espfs_store_summarise(packed->store, &summary, NULL));
    return summary;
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

GPtrArray *mixed_texts(GRand *random)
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

GPtrArray *unrelated_texts(GRand *random)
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

void check_content(const Packed *packed, uint32_t content, const GString *text, GRand *random)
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
        size_t newlines = 0;
        g_assert_true(espfs_store_read(packed->store, content, offset, buffer, size, NULL));
        g_assert_cmpint(memcmp(buffer, text->str + offset, size), ==, 0);

        const EspfsLineMark mark = espfs_store_line_mark(packed->store, &probe, content, offset);
        g_assert_cmpuint(offset - mark.offset, <, 4 * KIB);
        for (size_t i = 0; i < mark.offset; i++)
            newlines += text->str[i] == '\n';
        g_assert_cmpuint(mark.newlines, ==, newlines);
    }
}

uint64_t tally_of(const EspfsFound *found, uint32_t content)
{
    size_t count;
    const EspfsTally *tallies = espfs_found_tallies(found, &count);
    for (size_t i = 0; i < count; i++)
        if (tallies[i].content == content)
            return tallies[i].count;
    return 0;
}

void check_found(const Packed *packed, const GPtrArray *texts, const EspfsNeedle *needle,
                 size_t budget)
{
    g_autoptr(EspfsFound) found =
        espfs_find(packed->store, needle, &(EspfsFindOptions){.budget = budget}, NULL);

    for (size_t i = 0; i < texts->len; i++) {
        g_autoptr(GArray) expected = naive_search(texts->pdata[i], needle);
        const uint32_t content = *packed_content(packed, i);
        const uint64_t tally = tally_of(found, content);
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

void check_needle(const Packed *packed, const GPtrArray *texts, const EspfsNeedle *needle)
{
    check_found(packed, texts, needle, 0);
    if (needle->length < 30)
        check_found(packed, texts, needle, 10 * needle->length);
}

void check_store(const Packed *packed, const GPtrArray *texts, GRand *random)
{
    for (size_t i = 0; i < texts->len; i++) {
        const GString *text = texts->pdata[i];
        check_content(packed, *packed_content(packed, i), text, random);
        for (size_t round = 0; round < (text->len > 3 ? 6 : text->len); round++) {
            g_auto(TestNeedle) drawn = draw_needle(random, text);
            check_needle(packed, texts, &drawn.needle);
        }
    }
}
