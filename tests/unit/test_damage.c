/* Damaged archives give the right answer or an error.
 *
 * ESPFS_DAMAGE_ROUNDS sets the length of each sweep, and ESPFS_DAMAGE_SEED its first seed. */
#include "core/container/format.h"
#include "tests/support/exercise.h"
#include "tests/support/sample.h"

#include <fcntl.h>
#include <unistd.h>
#include <xxhash.h>

static unsigned setting(const char *variable, unsigned otherwise)
{
    const char *value = g_getenv(variable);
    return value ? (unsigned)g_ascii_strtoull(value, NULL, 10) : otherwise;
}

typedef struct {
    ScratchDirectory *directory;
    char *path;
    GBytes *intact[SAMPLE_SIZES];
    GPtrArray *answers[SAMPLE_SIZES];
} Samples;

static void set_up(Samples *samples, const void *unused G_GNUC_UNUSED)
{
    samples->directory = scratch_directory_new();
    samples->path = g_build_filename(samples->directory, "sample.esp", NULL);
    for (SampleSize size = 0; size < SAMPLE_SIZES; size++) {
        char *bytes;
        size_t length;
        sample_write(samples->path, size);
        g_assert_true(g_file_get_contents(samples->path, &bytes, &length, NULL));
        g_assert_true(cross_examine(samples->path));
        g_autoptr(EspfsArchive) archive = sample_open(samples->path);
        samples->intact[size] = g_bytes_new_take(bytes, length);
        samples->answers[size] = exercise(archive);
    }
}

static void tear_down(Samples *samples, const void *unused G_GNUC_UNUSED)
{
    for (SampleSize size = 0; size < SAMPLE_SIZES; size++) {
        g_bytes_unref(samples->intact[size]);
        g_ptr_array_unref(samples->answers[size]);
    }
    g_free(samples->path);
    scratch_directory_free(samples->directory);
}

static GByteArray *copy_of(const Samples *samples, SampleSize size)
{
    return g_bytes_unref_to_array(g_bytes_ref(samples->intact[size]));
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
    const unsigned rounds = setting("ESPFS_DAMAGE_ROUNDS", 120);
    uint64_t asked = 0;
    uint64_t answered = 0;

    for (unsigned seed = first; seed < first + rounds; seed++) {
        g_autoptr(GRand) random = g_rand_new_with_seed(seed);
        const SampleSize size = seed % 4 == 0 ? SAMPLE_SMALL : SAMPLE_MEDIUM;
        g_autoptr(GByteArray) bytes = copy_of(samples, size);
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
            answered += assert_right_or_refused(answers, samples->answers[size]);
            asked += answers->len;
            g_assert_false(is_sound(archive));
        }
    }
    /* What the damage does not reach stays readable. */
    g_assert_true(rounds < 100 || answered > asked / 2);
}

static void test_every_byte_is_checked(Samples *samples, const void *unused G_GNUC_UNUSED)
{
    g_autoptr(GByteArray) bytes = copy_of(samples, SAMPLE_TINY);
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
    g_autoptr(GByteArray) bytes = copy_of(samples, SAMPLE_MEDIUM);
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
    assert_right_or_refused(answers, samples->answers[SAMPLE_MEDIUM]);
    g_assert_false(is_sound(archive));
}

/* Gives an archive with an intact header the checksums that its blocks have now. */
static void reseal(GByteArray *bytes)
{
    const uint64_t table =
        espfs_load64(bytes->data + offsetof(EspfsDiskHeader, commit.checksum_table));
    const uint64_t salt = espfs_load64(bytes->data + offsetof(EspfsDiskHeader, commit.salt));
    for (uint64_t block = 0; block < espfs_blocks_in(table); block++) {
        const uint64_t start = MAX(block * ESPFS_BLOCK, espfs_headers_size(ESPFS_FORMAT_VERSION));
        const uint64_t end = MIN((block + 1) * ESPFS_BLOCK + ESPFS_BLOCK_OVERLAP, table);
        espfs_store64(bytes->data + table + block * 8,
                      (XXH3_64bits(bytes->data + start, end - start) + block) ^ salt);
    }
}

static void test_forged_checksums(Samples *samples, const void *unused G_GNUC_UNUSED)
{
    const unsigned first = setting("ESPFS_DAMAGE_SEED", 0);
    const unsigned rounds = setting("ESPFS_DAMAGE_ROUNDS", 400);
    unsigned refused = 0;

    g_autoptr(GByteArray) unchanged = copy_of(samples, SAMPLE_SMALL);
    reseal(unchanged);
    assert_bytes(unchanged->data, unchanged->len,
                 g_bytes_get_data(samples->intact[SAMPLE_SMALL], NULL), unchanged->len);

    for (unsigned seed = first; seed < first + rounds; seed++) {
        g_autoptr(GRand) random = g_rand_new_with_seed(seed);
        g_autoptr(GByteArray) bytes = copy_of(samples, seed % 2 ? SAMPLE_SMALL : SAMPLE_TINY);
        const size_t header = espfs_headers_size(ESPFS_FORMAT_VERSION);
        g_test_message("seed %u", seed);
        for (unsigned flips = 1 + below(random, 3); flips > 0; flips--)
            flip(random, &bytes->data[header + below(random, bytes->len - header)]);
        reseal(bytes);
        save(samples, bytes);
        refused += !cross_examine(samples->path);
    }
    g_assert_true(rounds < 100 || refused > rounds / 2);
}

/* Seeds of an older format would stop the fuzzer at the door. */
static void test_fuzzer_seeds_are_sound(void)
{
    g_assert_true(cross_examine("tests/fuzz/corpus/archive/tiny"));
    g_assert_true(cross_examine("tests/fuzz/corpus/archive/small"));
}

static int write_seeds(const char *directory)
{
    g_autofree char *tiny = g_build_filename(directory, "tiny", NULL);
    g_autofree char *small = g_build_filename(directory, "small", NULL);
    sample_write(tiny, SAMPLE_TINY);
    sample_write(small, SAMPLE_SMALL);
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
    g_test_add_func("/damage/fuzzer-seeds", test_fuzzer_seeds_are_sound);
    return g_test_run();
}
