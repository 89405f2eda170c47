#include "core/foreign/stream.h"

#include "core/base/scratch.h"
#include "core/base/write_at.h"

#include <errno.h>
#include <poll.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    BUFFER_SIZE = 1 << 17,
    SCAN_SIZE = 1 << 14,
};

void espfs_stream_free(EspfsStream *stream)
{
    if (stream->close)
        stream->close(stream);
    g_clear_error(&stream->failure);
    g_free(stream->buffer);
    g_free(stream);
}

bool espfs_stream_check(const EspfsStream *stream, GError **error)
{
    if (stream->failure)
        g_propagate_error(error, g_error_copy(stream->failure));
    return !stream->failure;
}

static size_t buffered(const EspfsStream *stream)
{
    return stream->end - stream->start;
}

static size_t read_more(EspfsStream *stream, uint8_t *buffer, size_t capacity)
{
    if (stream->ended || stream->failure)
        return 0;
    const size_t size = stream->read(stream, buffer, capacity, &stream->failure);
    stream->ended = size == 0;
    return size;
}

static void fill(EspfsStream *stream, size_t wanted)
{
    if (stream->start > 0)
        memmove(stream->buffer, stream->buffer + stream->start, buffered(stream));
    stream->end -= stream->start;
    stream->start = 0;
    if (stream->capacity < wanted) {
        stream->capacity = MAX(wanted, MAX(2 * stream->capacity, BUFFER_SIZE));
        stream->buffer = g_realloc(stream->buffer, stream->capacity);
    }
    for (size_t got = 1; stream->end < wanted && got > 0; stream->end += got)
        got = read_more(stream, stream->buffer + stream->end, stream->capacity - stream->end);
}

const uint8_t *espfs_stream_peek(EspfsStream *stream, size_t wanted, size_t *size)
{
    if (buffered(stream) < wanted)
        fill(stream, wanted);
    *size = buffered(stream);
    return stream->buffer + stream->start;
}

uint64_t espfs_stream_skip(EspfsStream *stream, uint64_t size)
{
    uint64_t left = size;
    for (size_t ready = 1; left > 0 && ready > 0; left -= ready) {
        espfs_stream_peek(stream, 1, &ready);
        ready = (size_t)MIN(ready, left);
        stream->start += ready;
        stream->position += ready;
    }
    return size - left;
}

size_t espfs_leading_zeros(const uint8_t *bytes, size_t size)
{
    if (size > 0 && bytes[0] == 0 && memcmp(bytes, bytes + 1, size - 1) == 0)
        return size;
    size_t zeros = 0;
    while (zeros < size && bytes[zeros] == 0)
        zeros++;
    return zeros;
}

void espfs_stream_skip_zeros(EspfsStream *stream)
{
    size_t size, zeros;
    do {
        const uint8_t *bytes = espfs_stream_peek(stream, 1, &size);
        zeros = espfs_leading_zeros(bytes, size);
        espfs_stream_skip(stream, zeros);
    } while (size > 0 && zeros == size);
}

size_t espfs_stream_take(EspfsStream *stream, uint8_t *buffer, size_t capacity)
{
    size_t size = MIN(buffered(stream), capacity);
    if (size > 0) {
        memcpy(buffer, stream->buffer + stream->start, size);
        stream->start += size;
    } else {
        size = read_more(stream, buffer, capacity);
    }
    stream->position += size;
    return size;
}

bool espfs_stream_read_at(EspfsStream *stream, void *buffer, size_t size, uint64_t offset)
{
    return !stream->failure && offset <= stream->size && size <= stream->size - offset &&
           (size == 0 || stream->read_at(stream->data, buffer, size, offset, &stream->failure));
}

void espfs_stream_seek(EspfsStream *stream, uint64_t position)
{
    stream->position = MIN(position, stream->size);
    stream->start = stream->end = 0;
    stream->ended = false;
}

bool espfs_stream_has_data(EspfsStream *stream, uint64_t start, uint64_t end)
{
    uint8_t bytes[SCAN_SIZE];
    for (; start < end; start += sizeof bytes) {
        const size_t size = (size_t)MIN(end - start, sizeof bytes);
        if (!espfs_stream_read_at(stream, bytes, size, start))
            return false;
        if (espfs_leading_zeros(bytes, size) < size)
            return true;
    }
    return false;
}

/* ---- Seekable streams */

static size_t read_seekable(EspfsStream *stream, uint8_t *buffer, size_t capacity, GError **error)
{
    const uint64_t offset = stream->position + buffered(stream);
    const size_t size = (size_t)MIN(capacity, stream->size - offset);
    return size > 0 && stream->read_at(stream->data, buffer, size, offset, error) ? size : 0;
}

EspfsStream *espfs_stream_of(EspfsReadAt *read_at, void *data, uint64_t size)
{
    EspfsStream *stream = g_new(EspfsStream, 1);
    *stream = (EspfsStream){.read = read_seekable, .read_at = read_at, .data = data, .size = size};
    return stream;
}

/* ---- Files and pipes */

typedef struct {
    EspfsStream stream;
    int fd;
    uint64_t origin; /* of a seekable one */
} File;

/* An inherited pipe may be set not to block. */
static bool can_retry(int fd)
{
    if (errno != EAGAIN)
        return errno == EINTR;
    poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, -1);
    return true;
}

static size_t read_file(EspfsStream *stream, uint8_t *buffer, size_t capacity, GError **error)
{
    const File *file = (const File *)stream;
    const off_t offset = (off_t)(file->origin + stream->position + buffered(stream));
    ssize_t size;
    do
        size = stream->read_at ? pread(file->fd, buffer, capacity, offset)
                               : read(file->fd, buffer, capacity);
    while (size < 0 && can_retry(file->fd));
    if (size < 0)
        espfs_fail(error, errno, "%s", g_strerror(errno));
    return (size_t)MAX(size, 0);
}

static bool read_file_at(void *data, void *buffer, size_t size, uint64_t offset, GError **error)
{
    const File *file = data;
    for (size_t done = 0; done < size;) {
        const ssize_t got = pread(file->fd, (uint8_t *)buffer + done, size - done,
                                  (off_t)(file->origin + offset + done));
        if (got == 0)
            return espfs_fail(error, EBADMSG, "shrank while it was read");
        if (got < 0 && errno != EINTR)
            return espfs_fail(error, errno, "%s", g_strerror(errno));
        done += (size_t)MAX(got, 0);
    }
    return true;
}

EspfsStream *espfs_stream_of_fd(int fd)
{
    File *file = g_new(File, 1);
    *file = (File){.stream = {.read = read_file, .data = file}, .fd = fd};
    struct stat status;
    const off_t origin = lseek(fd, 0, SEEK_CUR);
    if (origin < 0 || fstat(fd, &status) != 0)
        return &file->stream;
    if (S_ISBLK(status.st_mode))
        status.st_size = lseek(fd, 0, SEEK_END);
    if ((S_ISREG(status.st_mode) || S_ISBLK(status.st_mode)) && status.st_size >= origin) {
        file->origin = (uint64_t)origin;
        file->stream.size = (uint64_t)(status.st_size - origin);
        file->stream.read_at = read_file_at;
    }
    return &file->stream;
}

static void close_file(EspfsStream *stream)
{
    close(((const File *)stream)->fd);
}

/* Sets errno. */
static bool copy_rest(EspfsStream *stream, int fd)
{
    size_t size;
    for (uint64_t done = 0;; done += size) {
        const uint8_t *bytes = espfs_stream_peek(stream, 1, &size);
        if (size == 0)
            return true;
        if (!espfs_write_at(fd, bytes, size, done))
            return false;
        espfs_stream_skip(stream, size);
    }
}

EspfsStream *espfs_stream_spool(EspfsStream *stream, GError **error)
{
    const char *directory = espfs_scratch_directory();
    const int fd = espfs_scratch_open(directory);
    if (fd < 0 || !copy_rest(stream, fd)) {
        espfs_fail_errno(error, "copying it to %s", directory);
    } else if (espfs_stream_check(stream, error)) {
        EspfsStream *copy = espfs_stream_of_fd(fd);
        copy->close = close_file;
        return copy;
    }
    if (fd >= 0)
        close(fd);
    return NULL;
}

/* ---- Slices */

typedef struct {
    EspfsStream stream;
    EspfsStream *whole;
    uint64_t left;
} Slice;

static size_t read_slice(EspfsStream *stream, uint8_t *buffer, size_t capacity, GError **error)
{
    Slice *slice = (Slice *)stream;
    if (slice->left == 0)
        return 0;
    const size_t size = espfs_stream_take(slice->whole, buffer, (size_t)MIN(capacity, slice->left));
    if (size == 0 && espfs_stream_check(slice->whole, error))
        espfs_fail(error, EBADMSG, "truncated");
    slice->left -= size;
    return size;
}

EspfsStream *espfs_stream_slice(EspfsStream *whole, uint64_t size)
{
    Slice *slice = g_new(Slice, 1);
    *slice = (Slice){{.read = read_slice}, whole, size};
    return &slice->stream;
}
