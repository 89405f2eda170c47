/* The archive reader, past the checksums: a fuzzing build does not compare them.
 *
 * The seeds in corpus/archive, but for those of format 1, are written by
 *
 *     build/tests/unit/test_damage --write-seeds tests/fuzz/corpus/archive */
#include "tests/support/exercise.h"

#include <sys/mman.h>
#include <unistd.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);
size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t max_size, unsigned seed);
size_t LLVMFuzzerMutate(uint8_t *data, size_t size, size_t max_size);

/* Any change of size would be refused at the header, so this mutates a few bytes in place. */
size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t max_size, unsigned seed)
{
    if (size == 0 || size > max_size)
        return LLVMFuzzerMutate(data, size, max_size);
    const size_t start = seed / 8 % size;
    const size_t window = MIN(size - start, (size_t)1 << seed % 8);
    LLVMFuzzerMutate(data + start, window, window);
    return size;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const int fd = memfd_create("archive", MFD_CLOEXEC);
    g_assert_cmpint(write(fd, data, size), ==, (ssize_t)size);
    g_autofree char *path = g_strdup_printf("/proc/self/fd/%d", fd);
    cross_examine(path);
    close(fd);
    return 0;
}
