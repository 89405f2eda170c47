#include "core/foreign/decompressor.h"

#include "core/base/scratch.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#define ZLIB_CONST
#include <zlib.h>

enum {
    BUFFER_SIZE = 1 << 17,
    GZIP_WINDOW_BITS = 16 + MAX_WBITS,
};

#define GZIP_MAGIC "\x1f\x8b\x08"
#define ZIP_MAGIC "PK\3\4"
#define SEVEN_ZIP_MAGIC "7z\xbc\xaf\x27\x1c"

#define ZLIB_FUNCTIONS(X) X(inflate) X(inflateEnd) X(inflateInit2_) X(inflateReset)

typedef struct {
    ZLIB_FUNCTIONS(ESPFS_LIBRARY_POINTER)
} Zlib;

struct EspfsDecompressor {
    const EspfsLibarchive *lib;
    Zlib zlib;
    int fd;
    int file;   /* `fd` or that of `copy`, if the reader has it; or -1 */
    FILE *copy; /* of a zip or 7z file that came as a stream */
    const char *failure;
    char *message; /* a failure that had to be formatted */
    bool ended;
    const void *peeked; /* output that is yet to be given */
    la_ssize_t peeked_size;

    struct archive *filters; /* for anything but gzip */
    z_stream gzip;           /* its next_in and avail_in are the unused input in either case */
    bool between_members;    /* of a gzip file */
    uint8_t input[BUFFER_SIZE];
    uint8_t output[BUFFER_SIZE];
};

EspfsDecompressor *espfs_decompressor_new(const EspfsLibarchive *lib, int fd, GError **error)
{
    static const char *const names[] = {ZLIB_FUNCTIONS(ESPFS_LIBRARY_NAME)};
    Zlib zlib;
    if (!espfs_library_load("libz.so.1", names, G_N_ELEMENTS(names), &zlib, error))
        return NULL;
    EspfsDecompressor *decompressor = g_new0(EspfsDecompressor, 1);
    decompressor->zlib = zlib;
    decompressor->lib = lib;
    decompressor->fd = fd;
    decompressor->file = -1;
    return decompressor;
}

void espfs_decompressor_free(EspfsDecompressor *decompressor)
{
    decompressor->lib->archive_read_free(decompressor->filters);
    decompressor->zlib.inflateEnd(&decompressor->gzip);
    g_clear_pointer(&decompressor->copy, fclose);
    g_free(decompressor->message);
    g_free(decompressor);
}

/* Keeps the first cause. Returns what a failed read does. */
static la_ssize_t fail(EspfsDecompressor *decompressor, const char *cause)
{
    if (!decompressor->failure)
        decompressor->failure = cause;
    return -1;
}

/* Reads until there are `wanted` bytes of unused input. Returns false if there are no more. */
static bool fill(EspfsDecompressor *decompressor, size_t wanted)
{
    z_stream *unused = &decompressor->gzip;
    if (unused->avail_in >= wanted)
        return true;
    if (unused->avail_in > 0)
        memmove(decompressor->input, unused->next_in, unused->avail_in);
    unused->next_in = decompressor->input;
    while (unused->avail_in < wanted) {
        const ssize_t got =
            TEMP_FAILURE_RETRY(read(decompressor->fd, decompressor->input + unused->avail_in,
                                    BUFFER_SIZE - unused->avail_in));
        if (got < 0)
            fail(decompressor, g_strerror(errno));
        if (got <= 0)
            return false;
        unused->avail_in += (uInt)got;
    }
    return true;
}

static bool comes_next(EspfsDecompressor *decompressor, const char *magic)
{
    return fill(decompressor, strlen(magic)) &&
           memcmp(decompressor->gzip.next_in, magic, strlen(magic)) == 0;
}

static la_ssize_t read_input(struct archive *reader G_GNUC_UNUSED, void *data, const void **bytes)
{
    EspfsDecompressor *decompressor = data;
    if (!fill(decompressor, 1))
        return decompressor->failure ? -1 : 0;
    const la_ssize_t size = decompressor->gzip.avail_in;
    *bytes = decompressor->gzip.next_in;
    decompressor->gzip.avail_in = 0;
    return size;
}

/* As gzip does, takes members until something else follows. */
static la_ssize_t read_gzip(EspfsDecompressor *decompressor, const void **bytes)
{
    z_stream *gzip = &decompressor->gzip;
    *bytes = gzip->next_out = decompressor->output;
    gzip->avail_out = BUFFER_SIZE;
    while (gzip->avail_out == BUFFER_SIZE) {
        if (decompressor->between_members) {
            if (!comes_next(decompressor, GZIP_MAGIC))
                return decompressor->failure ? -1 : 0;
            decompressor->zlib.inflateReset(gzip);
        }
        if (!fill(decompressor, 1))
            return fail(decompressor, "truncated gzip data");
        const int result = decompressor->zlib.inflate(gzip, Z_NO_FLUSH);
        if (result != Z_OK && result != Z_STREAM_END)
            return fail(decompressor, "damaged gzip data");
        decompressor->between_members = result == Z_STREAM_END;
    }
    return BUFFER_SIZE - gzip->avail_out;
}

static la_ssize_t read_filtered(EspfsDecompressor *decompressor, const void **bytes)
{
    size_t size = 0;
    la_int64_t offset;
    const int result =
        decompressor->lib->archive_read_data_block(decompressor->filters, bytes, &size, &offset);
    if (result != ARCHIVE_OK && result != ARCHIVE_EOF)
        return fail(decompressor, espfs_libarchive_cause(decompressor->lib, decompressor->filters));
    return (la_ssize_t)size;
}

static la_ssize_t read_output(struct archive *reader G_GNUC_UNUSED, void *data, const void **bytes)
{
    EspfsDecompressor *decompressor = data;
    if (decompressor->failure || decompressor->ended)
        return decompressor->failure ? -1 : 0;
    la_ssize_t size = decompressor->peeked_size;
    *bytes = decompressor->peeked;
    decompressor->peeked_size = 0;
    if (size == 0)
        size = (decompressor->filters ? read_filtered : read_gzip)(decompressor, bytes);
    decompressor->ended = size == 0;
    return size;
}

static bool output_begins_with(EspfsDecompressor *decompressor, const char *magic)
{
    decompressor->peeked_size = read_output(NULL, decompressor, &decompressor->peeked);
    return decompressor->peeked_size >= (la_ssize_t)strlen(magic) &&
           memcmp(decompressor->peeked, magic, strlen(magic)) == 0;
}

static void open_decompressor(EspfsDecompressor *decompressor)
{
    const EspfsLibarchive *lib = decompressor->lib;
    if (!fill(decompressor, 1)) {
        fail(decompressor, "is empty");
    } else if (comes_next(decompressor, GZIP_MAGIC)) {
        if (decompressor->zlib.inflateInit2(&decompressor->gzip, GZIP_WINDOW_BITS) != Z_OK)
            fail(decompressor, g_strerror(ENOMEM));
    } else {
        struct archive *filters = decompressor->filters = lib->archive_read_new();
        struct archive_entry *whole;
        lib->archive_read_support_filter_all(filters);
        lib->archive_read_support_format_raw(filters);
        if (lib->archive_read_open(filters, decompressor, NULL, read_input, NULL) != ARCHIVE_OK ||
            lib->archive_read_next_header(filters, &whole) != ARCHIVE_OK)
            fail(decompressor, espfs_libarchive_cause(lib, filters));
    }
}

static bool copy_output(EspfsDecompressor *decompressor, FILE *copy)
{
    const void *bytes;
    la_ssize_t size;
    while ((size = read_output(NULL, decompressor, &bytes)) > 0)
        if (fwrite(bytes, 1, (size_t)size, copy) != (size_t)size)
            return false;
    return fflush(copy) == 0 && lseek(fileno(copy), 0, SEEK_SET) == 0;
}

static void spool(EspfsDecompressor *decompressor)
{
    const char *directory = espfs_scratch_directory();
    const int fd = espfs_scratch_open(directory);
    if (fd >= 0)
        decompressor->copy = fdopen(fd, "w+");
    if (decompressor->copy && copy_output(decompressor, decompressor->copy))
        decompressor->file = fd;
    else
        fail(decompressor, decompressor->message = g_strdup_printf("copying it to %s: %s",
                                                                   directory, g_strerror(errno)));
}

bool espfs_decompressor_attach(EspfsDecompressor *decompressor, struct archive *reader)
{
    const EspfsLibarchive *lib = decompressor->lib;
    const bool rewindable = lseek(decompressor->fd, 0, SEEK_CUR) == 0;
    open_decompressor(decompressor);
    if (decompressor->failure)
        return false;
    if (rewindable && decompressor->filters &&
        lib->archive_filter_count(decompressor->filters) == 1 &&
        lseek(decompressor->fd, 0, SEEK_SET) == 0)
        decompressor->file = decompressor->fd;
    else if (output_begins_with(decompressor, ZIP_MAGIC) ||
             output_begins_with(decompressor, SEVEN_ZIP_MAGIC))
        spool(decompressor);
    if (decompressor->failure)
        return false;
    if (decompressor->file >= 0)
        return lib->archive_read_open_fd(reader, decompressor->file, BUFFER_SIZE) == ARCHIVE_OK;
    return lib->archive_read_open(reader, decompressor, NULL, read_output, NULL) == ARCHIVE_OK;
}

int espfs_decompressor_file(const EspfsDecompressor *decompressor)
{
    return decompressor->file;
}

bool espfs_decompressor_finish(EspfsDecompressor *decompressor)
{
    const void *bytes;
    while (decompressor->file < 0 && read_output(NULL, decompressor, &bytes) > 0)
        continue;
    return !decompressor->failure;
}

const char *espfs_decompressor_failure(const EspfsDecompressor *decompressor)
{
    return decompressor->failure;
}
