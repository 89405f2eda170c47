/* Appending to a container, and what its readers see meanwhile. */
#include "core/container/format.h"
#include "tests/support/sections.h"

#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#define TAG ESPFS_TAG('T', 'E', 'S', 'T')

/* A section of `count` values, all of them its own number. */
static void put_numbered(TestFile *file, uint32_t expected, uint64_t count)
{
    g_autoptr(GPtrArray) vectors = espfs_vector_list_new();
    uint32_t number;
    g_ptr_array_add(vectors, espfs_vector_new(count, 32));
    for (uint64_t i = 0; i < count; i++)
        espfs_vector_set(vectors->pdata[0], i, expected);
    g_assert_true(espfs_output_section(file->output, TAG, vectors, &number, NULL));
    g_assert_cmpuint(number, ==, expected);
}

/* Returns 0, or the code of the error. */
static int read_numbered(const EspfsContainer *container, uint32_t number)
{
    g_autoptr(GError) error = NULL;
    EspfsColumn column;
    if (!espfs_container_columns(container, &container->sections[number], &column, 1, &error))
        return error->code;
    EspfsProbe probe = espfs_probe_begin(container->map);
    bool right = true;
    for (uint64_t i = 0; i < column.count; i++)
        right &= espfs_column_get(&probe, &column, i) == number;
    if (!espfs_probe_end(&probe, &error))
        return error->code;
    g_assert_true(right);
    return 0;
}

static bool is_sound(const EspfsContainer *container)
{
    g_autoptr(GPtrArray) damage = g_ptr_array_new_with_free_func((GDestroyNotify)g_error_free);
    espfs_container_verify(container, damage);
    return damage->len == 0;
}

static char *path_of(const EspfsContainer *container)
{
    return g_strdup_printf("/proc/self/fd/%d", espfs_map_fd(container->map));
}

static EspfsContainer *reopen(const EspfsContainer *container)
{
    g_autofree char *path = path_of(container);
    return espfs_container_open(path, NULL);
}

static EspfsContainer *first_commit(uint64_t count)
{
    TestFile file = test_file_begin();
    put_numbered(&file, 0, count);
    return test_file_open(&file);
}

/* Leaves `container` a reader that knows nothing of the writer. */
static EspfsContainer *next_commit(const EspfsContainer *container, uint64_t count)
{
    g_autoptr(EspfsContainer) base = reopen(container);
    TestFile file = test_file_append(base);
    put_numbered(&file, base->section_count, count);
    return test_file_open(&file);
}

static void test_many_commits(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autoptr(GArray) retired = g_array_new(false, true, sizeof(bool));
    g_autoptr(EspfsContainer) container = first_commit(10);
    uint64_t index_bytes = 0;
    uint64_t retired_bytes = 0;

    g_assert_cmpuint(container->dead_bytes, ==, 0);
    for (unsigned commit = 1; commit <= 600; commit++) {
        TestFile file = test_file_append(container);
        uint32_t count = container->section_count;
        for (int i = g_rand_int_range(random, 0, 4); i > 0; i--)
            put_numbered(&file, count++, commit == 77 ? 600000 : g_rand_int(random) % 1500);
        g_array_set_size(retired, count);
        const uint32_t victim =
            (uint32_t)g_rand_int_range(random, 0, (int)container->section_count);
        if (!g_array_index(retired, bool, victim) && g_rand_boolean(random)) {
            espfs_output_drop(file.output, victim);
            g_array_index(retired, bool, victim) = true;
            retired_bytes += container->sections[victim].size;
        }
        EspfsContainer *next = test_file_open(&file);
        espfs_container_free(container);
        container = next;

        g_assert_cmpuint(container->section_count, ==, count);
        for (uint32_t i = 0; i < count; i++)
            g_assert_cmpuint(container->sections[i].tag, ==,
                             g_array_index(retired, bool, i) ? 0 : TAG);
        index_bytes += container->commits[commit].checksum_table - container->commits[commit].index;
    }
    for (uint32_t i = 0; i < container->section_count; i++)
        g_assert_cmpint(read_numbered(container, i), ==, 0);
    g_assert_true(is_sound(container));
    g_assert_cmpuint(index_bytes / 600, <, 500);
    g_assert_cmpuint(container->dead_bytes, >, retired_bytes + index_bytes);
    g_assert_cmpuint(container->dead_bytes, <, retired_bytes + index_bytes + 600ULL * ESPFS_BLOCK);
}

static void overwrite(const EspfsContainer *container, uint64_t offset, uint8_t flips)
{
    g_autofree char *path = path_of(container);
    FILE *file = fopen(path, "r+");
    uint8_t byte;
    struct stat status;
    g_assert_no_errno(fstat(fileno(file), &status));
    g_assert_cmpint(pread(fileno(file), &byte, 1, (off_t)offset), ==, 1);
    byte ^= flips;
    g_assert_cmpint(pwrite(fileno(file), &byte, 1, (off_t)offset), ==, 1);
    /* The clock may not have ticked since the last write. */
    const struct timespec later[2] = {{.tv_nsec = UTIME_OMIT}, {status.st_mtim.tv_sec + 1, 0}};
    g_assert_no_errno(futimens(fileno(file), later));
    fclose(file);
}

static void test_reader_keeps_its_commit(void)
{
    g_autoptr(EspfsContainer) reader = first_commit(50000);
    for (unsigned i = 0; i < 3; i++) {
        g_assert_cmpint(read_numbered(reader, 0), ==, 0);
        espfs_container_free(next_commit(reader, 100));
    }
    g_assert_cmpuint(reader->section_count, ==, 1);
    g_assert_true(is_sound(reader));

    /* A probe that holds on to bytes through one change must notice the next. */
    EspfsProbe slow = espfs_probe_begin(reader->map);
    espfs_probe_touch(&slow, 50000);
    espfs_container_free(next_commit(reader, 100));
    EspfsProbe quick = espfs_probe_begin(reader->map);
    g_assert_true(espfs_probe_end(&quick, NULL));
    overwrite(reader, 50000, 1);
    g_assert_false(espfs_probe_end(&slow, NULL));
    g_assert_cmpint(read_numbered(reader, 0), ==, ESTALE);
}

static void test_unfinished_append_is_cut_back(void)
{
    g_autoptr(EspfsContainer) base = first_commit(10);
    TestFile file = test_file_append(base);
    struct stat status;

    put_numbered(&file, 1, 600000);
    g_autoptr(EspfsContainer) meanwhile = reopen(base);
    g_assert_cmpuint(meanwhile->section_count, ==, 1);
    g_assert_true(is_sound(meanwhile));
    espfs_output_free(file.output);
    g_assert_no_errno(fstat(file.fd, &status));
    g_assert_cmpuint((uint64_t)status.st_size, ==, espfs_map_size(base->map));
    g_assert_cmpint(read_numbered(meanwhile, 0), ==, 0);

    g_autoptr(GError) error = NULL;
    espfs_container_free(next_commit(base, 1));
    g_assert_null(espfs_output_append(file.fd, base, &error));
    g_assert_error(error, ESPFS_ERROR, ESTALE);
    close(file.fd);
}

static void test_damage_never_gives_an_older_state(void)
{
    g_autoptr(EspfsContainer) first = first_commit(10);
    espfs_container_free(next_commit(first, 10));
    g_autoptr(EspfsContainer) last = next_commit(first, 10);
    const uint64_t size = espfs_map_size(last->map);

    for (uint64_t offset = 0; offset < size; offset += offset % ESPFS_BLOCK < 300 ? 1 : 73) {
        overwrite(last, offset, 4);
        g_autoptr(EspfsContainer) damaged = reopen(last);
        g_assert_true(damaged || offset >= espfs_headers_size(ESPFS_FORMAT_VERSION));
        g_assert_true(!damaged || (damaged->section_count == 3 && !is_sound(damaged)));
        overwrite(last, offset, 4);
    }
    g_autofree char *path = path_of(last);
    for (uint32_t commit = 3; commit > 0; commit--) {
        g_assert_no_errno(truncate(path, (off_t)last->commits[commit - 1].end - (commit == 3)));
        g_assert_null(reopen(last));
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/container/many-commits", test_many_commits);
    g_test_add_func("/container/reader", test_reader_keeps_its_commit);
    g_test_add_func("/container/unfinished", test_unfinished_append_is_cut_back);
    g_test_add_func("/container/damage", test_damage_never_gives_an_older_state);
    return g_test_run();
}
