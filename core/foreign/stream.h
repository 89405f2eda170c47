/* Bytes that are read once, in order, with as long a look ahead as the reader likes.
 *
 * A stream that fails gives the bytes that it had, and then seems to end. So whoever meets an end,
 * or bytes that make no sense, must ask espfs_stream_check(). Its errors are bare causes. */
#pragma once

#include "core/base/error.h"

#include <stdint.h>

typedef struct EspfsStream EspfsStream;

/* Reads exactly `size` bytes at `offset`. */
typedef bool EspfsReadAt(void *data, void *buffer, size_t size, uint64_t offset, GError **error);

/* To make a kind of stream, embed this as the first member of a struct from g_new(). */
struct EspfsStream {
    /* Gives some bytes, or none at the end. It may give some and fail. */
    size_t (*read)(EspfsStream *stream, uint8_t *buffer, size_t capacity, GError **error);
    void (*close)(EspfsStream *stream); /* may be NULL */

    EspfsReadAt *read_at; /* NULL unless the stream is seekable */
    void *data;           /* for it */
    uint64_t size;        /* of a seekable stream */

    uint64_t position; /* of the first byte that is not consumed */
    GError *failure;
    uint8_t *buffer;
    size_t start, end, capacity; /* of the unconsumed bytes, and of `buffer` */
    bool ended;
};

/* A file or pipe, from its present offset on. `fd` must outlive the stream. */
EspfsStream *espfs_stream_of_fd(int fd);

/* A seekable stream of the `size` bytes that `read_at` gives. */
EspfsStream *espfs_stream_of(EspfsReadAt *read_at, void *data, uint64_t size);

/* The next `size` bytes of `whole`, which must outlive it. Fails if there are fewer. */
EspfsStream *espfs_stream_slice(EspfsStream *whole, uint64_t size);

/* Moves the rest of `stream` to a file without a name in $TMPDIR or /var/tmp, which is seekable. */
EspfsStream *espfs_stream_spool(EspfsStream *stream, GError **error);

void espfs_stream_free(EspfsStream *stream);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsStream, espfs_stream_free)

/* Returns false, with a copy of the cause, if the stream has failed. */
bool espfs_stream_check(const EspfsStream *stream, GError **error);

/* The next *size bytes: at least `wanted`, unless the end comes first. They last until the next
 * call that reads. */
const uint8_t *espfs_stream_peek(EspfsStream *stream, size_t wanted, size_t *size);

/* Consumes `size` bytes, or all that are left. Returns how many. */
uint64_t espfs_stream_skip(EspfsStream *stream, uint64_t size);
void espfs_stream_skip_zeros(EspfsStream *stream);

/* Consumes bytes into `buffer`. Returns how many, which is 0 only at the end. */
size_t espfs_stream_take(EspfsStream *stream, uint8_t *buffer, size_t capacity);

/* These are for seekable streams. Reading beyond the end returns false, but is no failure. */
bool espfs_stream_read_at(EspfsStream *stream, void *buffer, size_t size, uint64_t offset);
void espfs_stream_seek(EspfsStream *stream, uint64_t position);

/* Whether any byte from `start` to `end` is not zero. */
bool espfs_stream_has_data(EspfsStream *stream, uint64_t start, uint64_t end);

/* How many of the bytes are zero before one is not. */
size_t espfs_leading_zeros(const uint8_t *bytes, size_t size);

/* A little-endian number of up to 8 bytes. */
static inline uint64_t espfs_little_endian(const uint8_t *bytes, size_t size)
{
    uint64_t value = 0;
    while (size-- > 0)
        value = value << 8 | bytes[size];
    return value;
}
