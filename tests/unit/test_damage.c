/* Damaged archives give the right answer or an error.
 *
 * ESPFS_DAMAGE_ROUNDS sets the length of each sweep, and ESPFS_DAMAGE_SEED its first seed. */
#include "core/container/format.h"
#include "core/pack/stored.h"
#include "core/store/occurrences.h"
#include "core/store/sections.h"
#include "tests/support/exercise.h"
#include "tests/support/sample.h"
#include "tests/support/sections.h"

#include <fcntl.h>
#include <unistd.h>
#include <xxhash.h>

static unsigned setting(const char *variable, unsigned otherwise)
{
    const char *value = g_getenv(variable);
    return value ? (unsigned)g_ascii_strtoull(value, NULL, 10) : otherwise;
}

#define SEEDS "tests/fuzz/corpus/archive"

typedef enum {
    TINY = SAMPLE_TINY,
    SMALL = SAMPLE_SMALL,
    MEDIUM = SAMPLE_MEDIUM,
    APPENDED, /* the small one, with a second commit */
    FORMAT_1, /* the small one, as released */
    KINDS,
} Kind;

static void write_sample(const char *path, Kind kind)
{
    g_autofree char *bytes = NULL;
    size_t size;
    if (kind == FORMAT_1)
        g_assert_true(g_file_get_contents(SEEDS "/format1-small", &bytes, &size, NULL) &&
                      g_file_set_contents(path, bytes, (gssize)size, NULL));
    else
        sample_write(path, kind == APPENDED ? SAMPLE_SMALL : (SampleSize)kind);
    if (kind == APPENDED)
        sample_append(path);
}

typedef struct {
    ScratchDirectory *directory;
    char *path;
    GBytes *intact[KINDS];
    EspfsArchive *archives[KINDS];
    GPtrArray *answers[KINDS];
} Samples;

static void set_up(Samples *samples, const void *unused G_GNUC_UNUSED)
{
    samples->directory = scratch_directory_new();
    samples->path = g_build_filename(samples->directory, "sample.esp", NULL);
    for (Kind kind = 0; kind < KINDS; kind++) {
        char *bytes;
        size_t length;
        write_sample(samples->path, kind);
        g_assert_true(g_file_get_contents(samples->path, &bytes, &length, NULL));
        g_assert_true(cross_examine(samples->path));
        samples->intact[kind] = g_bytes_new_take(bytes, length);
        samples->archives[kind] = sample_open(samples->path);
        samples->answers[kind] = exercise(samples->archives[kind]);
    }
    g_assert_cmpuint(samples->archives[APPENDED]->container->commit_count, ==, 2);
    g_assert_cmpuint(samples->archives[APPENDED]->store->table.part_count, ==, 2);
}

static void tear_down(Samples *samples, const void *unused G_GNUC_UNUSED)
{
    for (Kind kind = 0; kind < KINDS; kind++) {
        g_bytes_unref(samples->intact[kind]);
        espfs_archive_free(samples->archives[kind]);
        g_ptr_array_unref(samples->answers[kind]);
    }
    g_free(samples->path);
    scratch_directory_free(samples->directory);
}

static GByteArray *copy_of(const Samples *samples, Kind kind)
{
    return g_bytes_unref_to_array(g_bytes_ref(samples->intact[kind]));
}

static void save(const Samples *samples, const GByteArray *bytes)
{
    unlink(samples->path);
    g_assert_true(g_file_set_contents_full(samples->path, (const char *)bytes->data, bytes->len,
                                           G_FILE_SET_CONTENTS_NONE, 0600, NULL));
}

static unsigned below(GRand *random, size_t end)
{
    return (unsigned)g_rand_int_range(random, 0, (int)end);
}

static void flip(GRand *random, uint8_t *byte)
{
    *byte ^= (uint8_t)(g_rand_boolean(random) ? 1U << below(random, 8) : 1 + below(random, 255));
}

/* Returns how many questions were answered. */
static unsigned assert_right_or_refused(const GPtrArray *answers, const GPtrArray *expected)
{
    unsigned answered = 0;
    g_assert_cmpuint(answers->len, ==, expected->len);
    for (unsigned i = 0; i < answers->len; i++) {
        if (answers->pdata[i]) {
            g_assert_true(g_string_equal(answers->pdata[i], expected->pdata[i]));
            answered++;
        }
    }
    return answered;
}

static void test_flips_and_truncations(Samples *samples, const void *unused G_GNUC_UNUSED)
{
    const unsigned first = setting("ESPFS_DAMAGE_SEED", 0);
    const unsigned rounds = setting("ESPFS_DAMAGE_ROUNDS", 160);
    uint64_t asked = 0;
    uint64_t answered = 0;

    for (unsigned seed = first; seed < first + rounds; seed++) {
        g_autoptr(GRand) random = g_rand_new_with_seed(seed);
        const Kind kind = (Kind[]){SMALL, APPENDED, FORMAT_1, MEDIUM}[MIN(seed % 7, 3)];
        g_autoptr(GByteArray) bytes = copy_of(samples, kind);
        const unsigned offset = below(random, bytes->len);
        g_test_message("seed %u: byte %u", seed, offset);
        if (seed % 10 == 9)
            g_byte_array_set_size(bytes, offset);
        else
            flip(random, &bytes->data[offset]);
        save(samples, bytes);

        g_autoptr(EspfsArchive) archive = espfs_archive_open(samples->path, 1 << 20, NULL);
        if (archive) {
            g_autoptr(GPtrArray) answers = exercise(archive);
            answered += assert_right_or_refused(answers, samples->answers[kind]);
            asked += answers->len;
            g_assert_false(is_sound(archive));
        }
    }
    /* What the damage does not reach stays readable. */
    g_assert_true(rounds < 100 || answered > asked / 2);
}

static void test_every_byte_is_checked(Samples *samples, const void *unused G_GNUC_UNUSED)
{
    g_autoptr(GByteArray) bytes = copy_of(samples, TINY);
    for (unsigned offset = 0; offset < bytes->len; offset++) {
        bytes->data[offset] ^= 1;
        save(samples, bytes);
        bytes->data[offset] ^= 1;
        g_autoptr(EspfsArchive) archive = espfs_archive_open(samples->path, 0, NULL);
        g_assert_true(!archive || !is_sound(archive));
    }
}

static void test_overwritten_while_open(Samples *samples, const void *unused G_GNUC_UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(0);
    g_autoptr(GByteArray) bytes = copy_of(samples, MEDIUM);
    const struct timespec long_ago[2] = {{.tv_sec = 1}, {.tv_sec = 1}};
    save(samples, bytes);
    g_assert_no_errno(utimensat(AT_FDCWD, samples->path, long_ago, 0));
    g_autoptr(EspfsArchive) archive = sample_open(samples->path);
    g_assert_true(is_sound(archive));

    const int fd = open(samples->path, O_WRONLY);
    for (unsigned i = 0; i < 1000; i++)
        flip(random, &bytes->data[below(random, bytes->len)]);
    g_assert_cmpint(write(fd, bytes->data, bytes->len), ==, bytes->len);
    close(fd);

    g_autoptr(GPtrArray) answers = exercise(archive);
    assert_right_or_refused(answers, samples->answers[MEDIUM]);
    g_assert_false(is_sound(archive));
}

/* Gives a changed copy of an archive the checksums that its blocks have now. */
static void reseal(GByteArray *bytes, const EspfsContainer *intact)
{
    uint64_t first = espfs_headers_size(intact->version);
    for (uint32_t i = 0; i < intact->commit_count; i++) {
        const EspfsCommit *commit = &intact->commits[i];
        const uint64_t table = commit->checksum_table;
        uint8_t *entry = bytes->data + table;
        for (uint64_t block = first / ESPFS_BLOCK; block < espfs_blocks_in(table);
             block++, entry += 8) {
            const uint64_t start = MAX(block * ESPFS_BLOCK, first);
            const uint64_t end = MIN((block + 1) * ESPFS_BLOCK + ESPFS_BLOCK_OVERLAP, table);
            espfs_store64(entry,
                          (XXH3_64bits(bytes->data + start, end - start) + block) ^ commit->salt);
        }
        first = espfs_blocks_in(commit->end) * ESPFS_BLOCK;
    }
}

static void test_forged_checksums(Samples *samples, const void *unused G_GNUC_UNUSED)
{
    const unsigned first = setting("ESPFS_DAMAGE_SEED", 0);
    const unsigned rounds = setting("ESPFS_DAMAGE_ROUNDS", 600);
    unsigned refused = 0;

    for (Kind kind = 0; kind < KINDS; kind++) {
        g_autoptr(GByteArray) unchanged = copy_of(samples, kind);
        reseal(unchanged, samples->archives[kind]->container);
        assert_bytes(unchanged->data, unchanged->len, g_bytes_get_data(samples->intact[kind], NULL),
                     unchanged->len);
    }
    for (unsigned seed = first; seed < first + rounds; seed++) {
        g_autoptr(GRand) random = g_rand_new_with_seed(seed);
        const Kind kind = (Kind[]){TINY, SMALL, APPENDED, FORMAT_1}[seed % 4];
        const EspfsContainer *intact = samples->archives[kind]->container;
        g_autoptr(GByteArray) bytes = copy_of(samples, kind);
        g_test_message("seed %u", seed);
        /* By section, or stored bytes would get most of the flips. */
        for (unsigned flips = 1 + below(random, 3); flips > 0; flips--) {
            const unsigned number = below(random, intact->section_count + 1);
            const uint64_t start = number < intact->section_count
                                       ? intact->sections[number].offset
                                       : intact->commits[intact->commit_count - 1].index;
            const uint64_t size =
                number < intact->section_count ? intact->sections[number].size : bytes->len - start;
            flip(random, &bytes->data[start + below(random, size)]);
        }
        reseal(bytes, intact);
        save(samples, bytes);
        refused += !cross_examine(samples->path);
    }
    g_assert_true(rounds < 100 || refused > rounds / 2);
}

static bool store_is_sound(EspfsStore *store, GPtrArray *damage)
{
    espfs_store_verify(store, 1, damage);
    for (uint32_t content = 0; content < espfs_store_count(store); content++) {
        GError *error = NULL;
        if (!espfs_store_verify_content(store, content, &error))
            g_ptr_array_add(damage, error);
    }
    return damage->len == 0;
}

/* Each sieve in turn is wiped, so that it would let nothing pass. */
static void test_wiped_sieves(Samples *samples, const void *unused G_GNUC_UNUSED)
{
    const EspfsNeedle needle = {6, (const uint8_t *)"needle", NULL};
    const EspfsContainer *intact = samples->archives[APPENDED]->container;
    unsigned wiped[2] = {0, 0}; /* of grammars, and of stored bytes */

    for (uint32_t i = 1; i < intact->section_count; i++) {
        EspfsColumn bits;
        if (intact->sections[i].tag != ESPFS_TAG_SIEVE)
            continue;
        g_assert_true(espfs_container_columns(intact, &intact->sections[i], &bits, 1, NULL));
        g_autoptr(GByteArray) bytes = copy_of(samples, APPENDED);
        memset(bytes->data + bits.offset, 0, bits.count / 8);
        if (memcmp(bytes->data, g_bytes_get_data(samples->intact[APPENDED], NULL), bytes->len) == 0)
            continue;
        wiped[intact->sections[i - 1].tag == ESPFS_TAG_STORED]++;

        save(samples, bytes);
        g_autoptr(GError) error = NULL;
        g_autoptr(EspfsArchive) damaged = espfs_archive_open(samples->path, 0, &error);
        g_assert_true(!damaged || !espfs_find(damaged->store, &needle, NULL, &error));
        g_assert_error(error, ESPFS_ERROR, EBADMSG);

        reseal(bytes, intact);
        save(samples, bytes);
        g_autoptr(EspfsArchive) forged = sample_open(samples->path);
        g_autoptr(GPtrArray) damage = g_ptr_array_new_with_free_func((GDestroyNotify)g_error_free);
        g_assert_false(store_is_sound(forged->store, damage));
        g_assert_nonnull(strstr(((GError *)damage->pdata[0])->message, "SIEV"));
    }
    g_assert_true(wiped[0] >= 3 && wiped[1] == 2);
}

/* Sets one value of the content table, in a copy. */
static void forge(GByteArray *bytes, const EspfsColumn *column, uint64_t index, uint64_t value)
{
    for (uint64_t i = 0, bit = index * column->width; i < column->width; i++, bit++) {
        uint8_t *byte = &bytes->data[column->offset + bit / 8];
        *byte = (uint8_t)((*byte & ~(1U << bit % 8)) | (value >> i & 1) << bit % 8);
    }
}

static void test_forged_borders(Samples *samples, const void *unused G_GNUC_UNUSED)
{
    const EspfsArchive *intact = samples->archives[SMALL];
    const EspfsPart *part = intact->store->table.parts;
    EspfsProbe probe = espfs_tree_probe(intact->tree);

    for (uint32_t i = 0; i < part->extents; i++) {
        g_autoptr(GByteArray) bytes = copy_of(samples, SMALL);
        forge(bytes, &part->columns[ESPFS_EXTENT_BORDER], i,
              espfs_part_get(part, &probe, ESPFS_EXTENT_BORDER, i) ^ UINT64_C(1) << 8 * (i % 8));
        reseal(bytes, intact->container);
        save(samples, bytes);
        g_autoptr(EspfsArchive) forged = sample_open(samples->path);
        g_autoptr(GPtrArray) damage = g_ptr_array_new_with_free_func((GDestroyNotify)g_error_free);
        g_assert_false(store_is_sound(forged->store, damage));
        g_assert_nonnull(strstr(((GError *)damage->pdata[0])->message, "false border"));
    }
}

/* Extents that end at 1, 0 and 2: the first byte is stored, but bisection finds it in a hole. */
static void test_extents_out_of_order(void)
{
    static const uint8_t counts[ESPFS_CONTENT_COLUMNS] = {
        2, 1, 1, ESPFS_HASH_SIZE, 3, 3, 3, 3, 0, 0, 0, 3, 1, 0, 0, 0, 1};
    g_autoptr(GPtrArray) table = espfs_vector_list_new();
    g_autoptr(GError) error = NULL;
    TestFile file = test_file_begin();
    EspfsStoredWriter writer = {.output = file.output};

    for (size_t i = 0; i < ESPFS_CONTENT_COLUMNS; i++)
        g_ptr_array_add(table, espfs_vector_new(counts[i], 8));
    espfs_vector_set(table->pdata[ESPFS_CONTENT_FIRST_EXTENT], 1, 3);
    espfs_vector_set(table->pdata[ESPFS_EXTENT_END], 0, 1);
    espfs_vector_set(table->pdata[ESPFS_EXTENT_END], 2, 2);
    espfs_vector_set(table->pdata[ESPFS_EXTENT_SECTION], 0, 1);
    g_assert_true(espfs_stored_put(&writer, &(EspfsChunk){.size = 1}, (const uint8_t *)"x", NULL));
    g_assert_true(espfs_stored_end(&writer, NULL));
    g_assert_true(espfs_output_section(file.output, ESPFS_TAG_CONTENTS, table, NULL, NULL));

    g_autoptr(EspfsContainer) container = test_file_open(&file);
    g_autoptr(EspfsStore) store = espfs_store_open(container, 0, NULL);
    g_assert_false(espfs_store_verify_content(store, 0, &error));
    g_assert_error(error, ESPFS_ERROR, EBADMSG);
}

static const char *const seed_names[KINDS] = {
    [TINY] = "tiny", [SMALL] = "small", [APPENDED] = "appended"};

/* Seeds that the reader refuses would stop the fuzzer at the door. */
static void test_fuzzer_seeds_are_sound(void)
{
    g_assert_true(cross_examine(SEEDS "/format1-tiny"));
    for (Kind kind = 0; kind < KINDS; kind++) {
        g_autofree char *path = g_build_filename(SEEDS, seed_names[kind], NULL);
        g_assert_true(!seed_names[kind] || cross_examine(path));
    }
}

static int write_seeds(const char *directory)
{
    for (Kind kind = 0; kind < KINDS; kind++) {
        g_autofree char *path = g_build_filename(directory, seed_names[kind], NULL);
        if (seed_names[kind])
            write_sample(path, kind);
    }
    return 0;
}

int main(int argc, char **argv)
{
    if (argc == 3 && strcmp(argv[1], "--write-seeds") == 0)
        return write_seeds(argv[2]);

    g_test_init(&argc, &argv, NULL);
    g_test_add("/damage/sweep", Samples, NULL, set_up, test_flips_and_truncations, tear_down);
    g_test_add("/damage/every-byte", Samples, NULL, set_up, test_every_byte_is_checked, tear_down);
    g_test_add("/damage/while-open", Samples, NULL, set_up, test_overwritten_while_open, tear_down);
    g_test_add("/damage/forged", Samples, NULL, set_up, test_forged_checksums, tear_down);
    g_test_add("/damage/sieves", Samples, NULL, set_up, test_wiped_sieves, tear_down);
    g_test_add("/damage/borders", Samples, NULL, set_up, test_forged_borders, tear_down);
    g_test_add_func("/damage/extents-out-of-order", test_extents_out_of_order);
    g_test_add_func("/damage/fuzzer-seeds", test_fuzzer_seeds_are_sound);
    return g_test_run();
}
