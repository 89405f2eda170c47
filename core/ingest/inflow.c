#include "core/ingest/inflow.h"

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

struct EspfsInflow {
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

EspfsInflow *espfs_inflow_new(const EspfsLibarchive *lib, int fd, GError **error)
{
    static const char *const names[] = {ZLIB_FUNCTIONS(ESPFS_LIBRARY_NAME)};
    Zlib zlib;
    if (!espfs_library_load("libz.so.1", names, G_N_ELEMENTS(names), &zlib, error))
        return NULL;
    EspfsInflow *inflow = g_new0(EspfsInflow, 1);
    inflow->zlib = zlib;
    inflow->lib = lib;
    inflow->fd = fd;
    inflow->file = -1;
    return inflow;
}

void espfs_inflow_free(EspfsInflow *inflow)
{
    inflow->lib->archive_read_free(inflow->filters);
    inflow->zlib.inflateEnd(&inflow->gzip);
    g_clear_pointer(&inflow->copy, fclose);
    g_free(inflow->message);
    g_free(inflow);
}

/* Keeps the first cause. Returns what a failed read does. */
static la_ssize_t fail(EspfsInflow *inflow, const char *cause)
{
    if (!inflow->failure)
        inflow->failure = cause;
    return -1;
}

/* Reads until there are `wanted` bytes of unused input. Returns false if there are no more. */
static bool fill(EspfsInflow *inflow, size_t wanted)
{
    z_stream *unused = &inflow->gzip;
    if (unused->avail_in >= wanted)
        return true;
    if (unused->avail_in > 0)
        memmove(inflow->input, unused->next_in, unused->avail_in);
    unused->next_in = inflow->input;
    while (unused->avail_in < wanted) {
        const ssize_t got = TEMP_FAILURE_RETRY(
            read(inflow->fd, inflow->input + unused->avail_in, BUFFER_SIZE - unused->avail_in));
        if (got < 0)
            fail(inflow, g_strerror(errno));
        if (got <= 0)
            return false;
        unused->avail_in += (uInt)got;
    }
    return true;
}

static bool comes_next(EspfsInflow *inflow, const char *magic)
{
    return fill(inflow, strlen(magic)) && memcmp(inflow->gzip.next_in, magic, strlen(magic)) == 0;
}

static la_ssize_t read_input(struct archive *reader G_GNUC_UNUSED, void *data, const void **bytes)
{
    EspfsInflow *inflow = data;
    if (!fill(inflow, 1))
        return inflow->failure ? -1 : 0;
    const la_ssize_t size = inflow->gzip.avail_in;
    *bytes = inflow->gzip.next_in;
    inflow->gzip.avail_in = 0;
    return size;
}

/* As gzip does, takes members until something else follows. */
static la_ssize_t read_gzip(EspfsInflow *inflow, const void **bytes)
{
    z_stream *gzip = &inflow->gzip;
    *bytes = gzip->next_out = inflow->output;
    gzip->avail_out = BUFFER_SIZE;
    while (gzip->avail_out == BUFFER_SIZE) {
        if (inflow->between_members) {
            if (!comes_next(inflow, GZIP_MAGIC))
                return inflow->failure ? -1 : 0;
            inflow->zlib.inflateReset(gzip);
        }
        if (!fill(inflow, 1))
            return fail(inflow, "truncated gzip data");
        const int result = inflow->zlib.inflate(gzip, Z_NO_FLUSH);
        if (result != Z_OK && result != Z_STREAM_END)
            return fail(inflow, "damaged gzip data");
        inflow->between_members = result == Z_STREAM_END;
    }
    return BUFFER_SIZE - gzip->avail_out;
}

static la_ssize_t read_filtered(EspfsInflow *inflow, const void **bytes)
{
    size_t size = 0;
    la_int64_t offset;
    const int result = inflow->lib->archive_read_data_block(inflow->filters, bytes, &size, &offset);
    if (result != ARCHIVE_OK && result != ARCHIVE_EOF)
        return fail(inflow, espfs_libarchive_cause(inflow->lib, inflow->filters));
    return (la_ssize_t)size;
}

static la_ssize_t read_output(struct archive *reader G_GNUC_UNUSED, void *data, const void **bytes)
{
    EspfsInflow *inflow = data;
    if (inflow->failure || inflow->ended)
        return inflow->failure ? -1 : 0;
    la_ssize_t size = inflow->peeked_size;
    *bytes = inflow->peeked;
    inflow->peeked_size = 0;
    if (size == 0)
        size = (inflow->filters ? read_filtered : read_gzip)(inflow, bytes);
    inflow->ended = size == 0;
    return size;
}

static bool output_begins_with(EspfsInflow *inflow, const char *magic)
{
    inflow->peeked_size = read_output(NULL, inflow, &inflow->peeked);
    return inflow->peeked_size >= (la_ssize_t)strlen(magic) &&
           memcmp(inflow->peeked, magic, strlen(magic)) == 0;
}

static void open_decompressor(EspfsInflow *inflow)
{
    const EspfsLibarchive *lib = inflow->lib;
    if (!fill(inflow, 1)) {
        fail(inflow, "is empty");
    } else if (comes_next(inflow, GZIP_MAGIC)) {
        if (inflow->zlib.inflateInit2(&inflow->gzip, GZIP_WINDOW_BITS) != Z_OK)
            fail(inflow, g_strerror(ENOMEM));
    } else {
        struct archive *filters = inflow->filters = lib->archive_read_new();
        struct archive_entry *whole;
        lib->archive_read_support_filter_all(filters);
        lib->archive_read_support_format_raw(filters);
        if (lib->archive_read_open(filters, inflow, NULL, read_input, NULL) != ARCHIVE_OK ||
            lib->archive_read_next_header(filters, &whole) != ARCHIVE_OK)
            fail(inflow, espfs_libarchive_cause(lib, filters));
    }
}

static bool copy_output(EspfsInflow *inflow, FILE *copy)
{
    const void *bytes;
    la_ssize_t size;
    while ((size = read_output(NULL, inflow, &bytes)) > 0)
        if (fwrite(bytes, 1, (size_t)size, copy) != (size_t)size)
            return false;
    return fflush(copy) == 0 && lseek(fileno(copy), 0, SEEK_SET) == 0;
}

static void spool(EspfsInflow *inflow)
{
    const char *directory = g_getenv("TMPDIR");
    if (!directory || !*directory)
        directory = "/var/tmp";
    g_autofree char *path = g_build_filename(directory, "espfs-XXXXXX", NULL);
    const int fd = mkostemp(path, O_CLOEXEC);
    if (fd >= 0) {
        unlink(path);
        inflow->copy = fdopen(fd, "w+");
    }
    if (inflow->copy && copy_output(inflow, inflow->copy))
        inflow->file = fd;
    else
        fail(inflow, inflow->message =
                         g_strdup_printf("copying it to %s: %s", directory, g_strerror(errno)));
}

bool espfs_inflow_attach(EspfsInflow *inflow, struct archive *reader)
{
    const EspfsLibarchive *lib = inflow->lib;
    const bool rewindable = lseek(inflow->fd, 0, SEEK_CUR) == 0;
    open_decompressor(inflow);
    if (inflow->failure)
        return false;
    if (rewindable && inflow->filters && lib->archive_filter_count(inflow->filters) == 1 &&
        lseek(inflow->fd, 0, SEEK_SET) == 0)
        inflow->file = inflow->fd;
    else if (output_begins_with(inflow, ZIP_MAGIC) || output_begins_with(inflow, SEVEN_ZIP_MAGIC))
        spool(inflow);
    if (inflow->failure)
        return false;
    if (inflow->file >= 0)
        return lib->archive_read_open_fd(reader, inflow->file, BUFFER_SIZE) == ARCHIVE_OK;
    return lib->archive_read_open(reader, inflow, NULL, read_output, NULL) == ARCHIVE_OK;
}

int espfs_inflow_file(const EspfsInflow *inflow)
{
    return inflow->file;
}

bool espfs_inflow_finish(EspfsInflow *inflow)
{
    const void *bytes;
    while (inflow->file < 0 && read_output(NULL, inflow, &bytes) > 0)
        continue;
    return !inflow->failure;
}

const char *espfs_inflow_failure(const EspfsInflow *inflow)
{
    return inflow->failure;
}
