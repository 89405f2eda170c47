#include "tests/support/sections.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

TestFile test_file_begin(void)
{
    const int fd = memfd_create("espfs-test", 0);
    g_assert_cmpint(fd, >=, 0);
    return (TestFile){fd, espfs_output_new(fd, "test")};
}

TestFile test_file_append(const EspfsContainer *base)
{
    g_autofree char *path = g_strdup_printf("/proc/self/fd/%d", espfs_map_fd(base->map));
    GError *error = NULL;
    const int fd = open(path, O_RDWR);
    g_assert_cmpint(fd, >=, 0);
    const TestFile file = {fd, espfs_output_append(fd, base, &error)};
    g_assert_no_error(error);
    return file;
}

EspfsContainer *test_file_open(TestFile *file)
{
    g_autofree char *path = g_strdup_printf("/proc/self/fd/%d", file->fd);
    GError *error = NULL;
    uint64_t size;

    espfs_output_finish(file->output, &size, &error);
    g_assert_no_error(error);
    EspfsContainer *container = espfs_container_open(path, &error);
    g_assert_no_error(error);
    g_assert_cmpuint(espfs_map_size(container->map), ==, size);
    espfs_output_free(file->output);
    close(file->fd);
    return container;
}

EspfsContainer *container_of(const GPtrArray *vectors, EspfsColumn *columns)
{
    const uint32_t tag = ESPFS_TAG('T', 'E', 'S', 'T');
    TestFile file = test_file_begin();
    g_assert_true(espfs_output_section(file.output, tag, vectors, NULL, NULL));
    EspfsContainer *container = test_file_open(&file);
    g_assert_true(espfs_container_find(container, tag, columns, vectors->len, NULL));
    return container;
}

void vector_replace(EspfsVector *vector, uint64_t index, uint64_t value)
{
    for (uint64_t bit = index * vector->width; bit < (index + 1) * vector->width; bit++)
        vector->bytes[bit / 8] &= (uint8_t) ~(1U << bit % 8);
    espfs_vector_set(vector, index, value);
}
