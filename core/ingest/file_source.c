#include "core/ingest/file_source.h"

#include <unistd.h>

/* Moves to the next stretch of data, and returns the size of the hole before it. */
static uint64_t skip_hole(EspfsFileSource *file)
{
    const off_t size = file->status->st_size;
    const off_t from = (off_t)file->offset;
    file->data_end = (uint64_t)size;
    if (file->status->st_blocks >= size / S_BLKSIZE)
        return 0;

    off_t start = lseek(file->fd, from, SEEK_DATA);
    if (start < 0 && errno == ENXIO)
        start = lseek(file->fd, 0, SEEK_END);
    start = CLAMP(start, from, size);
    const off_t end = lseek(file->fd, start, SEEK_HOLE);
    if (end > start && end < size)
        file->data_end = (uint64_t)end;
    file->offset = (uint64_t)start;
    return (uint64_t)(start - from);
}

static bool read_file(EspfsSource *source, uint8_t *buffer, size_t capacity, uint64_t *zeros,
                      size_t *size, GError **error)
{
    EspfsFileSource *file = (EspfsFileSource *)source;
    *zeros = *size = 0;
    if (file->offset == (uint64_t)file->status->st_size)
        return true;
    if (file->offset == file->data_end)
        *zeros = skip_hole(file);

    const size_t wanted = MIN(capacity, file->data_end - file->offset);
    const ssize_t got = TEMP_FAILURE_RETRY(pread(file->fd, buffer, wanted, (off_t)file->offset));
    if (got < 0) {
        file->failure = errno;
        return espfs_fail_errno(error, "read");
    }
    file->ended_early |= got == 0 && wanted > 0;
    *size = (size_t)got;
    file->offset += *size;
    espfs_progress(file->reporter, 0, *zeros + *size);
    return true;
}

EspfsFileSource espfs_file_source(int fd, const struct stat *status, const EspfsReporter *reporter)
{
    return (EspfsFileSource){
        .source = {read_file},
        .reporter = reporter,
        .status = status,
        .fd = fd,
    };
}

const char *espfs_file_source_change(const EspfsFileSource *file)
{
    const struct stat *before = file->status;
    struct stat now;
    if (fstat(file->fd, &now) != 0)
        return "changed";
    if (file->ended_early || now.st_size < before->st_size)
        return "shrank";
    if (now.st_size > before->st_size)
        return "grew";
    if (now.st_mtim.tv_sec != before->st_mtim.tv_sec ||
        now.st_mtim.tv_nsec != before->st_mtim.tv_nsec)
        return "changed";
    char byte; /* as of a file in /proc */
    return now.st_size == 0 && pread(file->fd, &byte, 1, 0) > 0 ? "gave more than its size of 0"
                                                                : NULL;
}
