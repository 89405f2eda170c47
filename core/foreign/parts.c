#include "core/foreign/parts.h"

#include "core/foreign/decompressor.h"
#include "core/foreign/iso.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

enum {
    MAX_LAYERS = 12,
    HEAD_SIZE = 1 << 16,
    PROGRAM_SIZE = 1 << 20, /* of one that unpacks itself */
    AR_HEADER = 60,
    RPM_LEAD = 96,
    USTAR_MARK = 257, /* where a tar header has it */
};

/* Each stream reads from the one before it. */
typedef struct {
    EspfsStream *stream;
    const char *prefix;
    bool deb;     /* it is among the members of one */
    bool is_file; /* it is given out as one */
} Layer;

typedef enum {
    AWAIT_FIRST,   /* nothing has been found yet */
    AWAIT_PAYLOAD, /* a package has promised an archive */
    AWAIT_NOTHING,
} Await;

struct EspfsParts {
    const EspfsMembersOptions *options;
    EspfsWindow *window;
    Layer layers[MAX_LAYERS];
    size_t depth;
    Await await;
    bool compressed;
    bool deb_has_data;
    char *name; /* of a file in a deb */
    EspfsPart part;
};

EspfsParts *espfs_parts_new(EspfsStream *input, const EspfsMembersOptions *options,
                            EspfsWindow *window)
{
    EspfsParts *parts = g_new(EspfsParts, 1);
    *parts = (EspfsParts){options, window, .layers = {{.stream = input, .prefix = ""}}, .depth = 1};
    return parts;
}

void espfs_parts_free(EspfsParts *parts)
{
    while (parts->depth > 0)
        espfs_stream_free(parts->layers[--parts->depth].stream);
    g_clear_pointer(&parts->part.zip, espfs_zip_free);
    g_free(parts->name);
    g_free(parts);
}

static Layer *top(EspfsParts *parts)
{
    return &parts->layers[parts->depth - 1];
}

/* Takes over `stream`, which is NULL if *error is set. */
static bool push(EspfsParts *parts, EspfsStream *stream, GError **error)
{
    if (!stream)
        return false;
    if (parts->depth == MAX_LAYERS) {
        espfs_stream_free(stream);
        return espfs_fail(error, ENOTSUP, "is compressed too many times over");
    }
    const char *prefix = top(parts)->prefix;
    parts->layers[parts->depth++] = (Layer){.stream = stream, .prefix = prefix};
    return true;
}

static bool decompress(EspfsParts *parts, EspfsFormat format, GError **error)
{
    parts->compressed = true;
    return push(
        parts,
        espfs_decompressor_new(top(parts)->stream, format, parts->window, parts->options->toll),
        error);
}

static bool pop(EspfsParts *parts, GError **error)
{
    g_autoptr(EspfsStream) stream = parts->layers[--parts->depth].stream;
    return espfs_stream_check(stream, error);
}

static bool fail(EspfsParts *parts, const char *cause, GError **error)
{
    return espfs_stream_check(top(parts)->stream, error) && espfs_fail(error, EBADMSG, "%s", cause);
}

static void warn_of_strays(const EspfsParts *parts, uint64_t count, const char *where)
{
    espfs_warn(parts->options->reporter, "%s: %" PRIu64 " %s %s %s left out", parts->options->label,
               count, count == 1 ? "byte" : "bytes", where, count == 1 ? "is" : "are");
}

static void give(EspfsParts *parts, EspfsFormat format)
{
    parts->part.stream = top(parts)->stream;
    parts->part.prefix = top(parts)->prefix;
    parts->part.format = format;
    parts->await = AWAIT_NOTHING;
    top(parts)->is_file = format == ESPFS_FORMAT_NONE;
}

/* ---- Archives */

/* Gives nothing, and does not fail, if there is neither a mark nor a zip. */
static bool give_zip(EspfsParts *parts, bool marked, GError **error)
{
    GError *cause = NULL;
    EspfsZip *zip = parts->part.zip = espfs_zip_read(top(parts)->stream, marked, &cause);
    if (cause) {
        g_propagate_error(error, cause);
        return false;
    }
    if (!zip)
        return true;
    if (zip->strays > 0)
        warn_of_strays(parts, zip->strays, "before or between the members of the zip");
    espfs_stream_seek(top(parts)->stream, zip->start);
    parts->part.survey.end = zip->end;
    give(parts, ESPFS_FORMAT_ZIP);
    return true;
}

static bool give_archive(EspfsParts *parts, EspfsFormat format, GError **error)
{
    if (espfs_needs_seeking(format) && !top(parts)->stream->read_at &&
        !push(parts, espfs_stream_spool(top(parts)->stream, error), error))
        return false;
    if (format == ESPFS_FORMAT_ZIP)
        return give_zip(parts, true, error);
    give(parts, format);
    return espfs_survey(top(parts)->stream, format, &parts->part.survey, error);
}

/* ---- Packages */

static uint64_t big_endian32(const uint8_t *bytes)
{
    return GUINT32_SWAP_LE_BE((uint32_t)espfs_little_endian(bytes, 4));
}

/* After the lead come two headers, for signatures and for the package, the first one padded. */
static bool skip_rpm_headers(EspfsParts *parts, GError **error)
{
    EspfsStream *stream = top(parts)->stream;
    espfs_stream_skip(stream, RPM_LEAD);
    for (int i = 0; i < 2; i++) {
        size_t size;
        espfs_stream_skip_zeros(stream);
        const uint8_t *header = espfs_stream_peek(stream, 16, &size);
        if (size < 16 || memcmp(header, "\x8e\xad\xe8\x01", 4) != 0)
            return fail(parts, "truncated or damaged rpm header", error);
        espfs_stream_skip(stream, 16 + 16 * big_endian32(header + 8) + big_endian32(header + 12));
    }
    parts->await = AWAIT_PAYLOAD;
    return true;
}

/* Goes into the next member, and puts its files where `dpkg-deb --raw-extract` would. */
static bool enter_deb_member(EspfsParts *parts, GError **error)
{
    EspfsStream *stream = top(parts)->stream;
    size_t size;
    const char *header = (const char *)espfs_stream_peek(stream, 1, &size);
    espfs_stream_skip(stream, size > 0 && header[0] == '\n'); /* after a member of odd size */
    header = (const char *)espfs_stream_peek(stream, AR_HEADER, &size);
    if (size < AR_HEADER || memcmp(header + 58, "`\n", 2) != 0) {
        top(parts)->deb = false;
        return parts->deb_has_data || fail(parts, "truncated: data.tar is missing", error);
    }
    g_autofree char *name = g_strndup(header, 16);
    name[strcspn(name, " /")] = '\0';
    const uint64_t length = g_ascii_strtoull(header + 48, NULL, 10);
    espfs_stream_skip(stream, AR_HEADER);
    if (!push(parts, espfs_stream_slice(stream, length), error))
        return false;

    const bool data = g_str_has_prefix(name, "data.tar");
    parts->deb_has_data |= data;
    if (data || g_str_has_prefix(name, "control.tar")) {
        top(parts)->prefix = data ? "" : "DEBIAN/";
        parts->await = AWAIT_PAYLOAD;
    } else if (strcmp(name, "debian-binary") == 0) {
        top(parts)->is_file = true;
    } else {
        g_free(parts->name);
        top(parts)->prefix = parts->name = g_strconcat("DEBIAN/", name, NULL);
        give(parts, ESPFS_FORMAT_NONE);
    }
    return true;
}

/* ---- Bytes of no format */

static bool expects_archive(const EspfsParts *parts)
{
    const char *name = parts->options->file_name;
    return !parts->compressed || parts->await != AWAIT_FIRST || !name ||
           espfs_is_named_as_archive(name);
}

/* A tar without members is a few blocks of zeros. So is the start of many a disk image. */
static bool is_empty_tar(const EspfsParts *parts, const uint8_t *head, size_t size)
{
    const size_t zeros = espfs_leading_zeros(head, size);
    if (zeros == 0 || zeros % ESPFS_TAR_BLOCK != 0 || zeros > ESPFS_TAR_RECORD)
        return false;
    return zeros == size ? expects_archive(parts)
                         : espfs_format_of(head + zeros, size - zeros) == ESPFS_FORMAT_TAR;
}

static bool is_uuencoded(const uint8_t *head, size_t size)
{
    return size > 16 && (memcmp(head, "begin ", 6) == 0 || memcmp(head, "begin-base64 ", 13) == 0);
}

static bool refuse(EspfsParts *parts, GError **error)
{
    size_t size;
    const uint8_t *head = espfs_stream_peek(top(parts)->stream, HEAD_SIZE, &size);
    if (parts->await == AWAIT_PAYLOAD && size > 6 && memcmp(head, "07070X", 6) == 0)
        return espfs_fail_unreadable(error, "has rpm's own form of cpio", "rpm2archive");
    if (parts->await == AWAIT_PAYLOAD)
        return fail(parts, "truncated or damaged: the package holds no archive", error);
    if (espfs_has_udf(head, size))
        return espfs_fail_unreadable(error, "is a UDF image", "7z x");
    return fail(parts, size == 0 ? "is empty" : "is no archive or compressed file of a known kind",
                error);
}

/* Looks further, for an archive behind a program or a script. */
static bool look_behind(EspfsParts *parts, GError **error)
{
    EspfsStream *stream = top(parts)->stream;
    if (stream->read_at && !give_zip(parts, false, error))
        return false;
    if (parts->part.stream)
        return true;
    size_t size;
    const uint8_t *head = espfs_stream_peek(stream, PROGRAM_SIZE, &size);
    const size_t program = espfs_find_in_program(head, MIN(size, PROGRAM_SIZE));
    if (program == 0)
        return refuse(parts, error);
    warn_of_strays(parts, espfs_stream_skip(stream, program), "of the program before the archive");
    return true;
}

static bool meet_unknown(EspfsParts *parts, const uint8_t *head, size_t size, GError **error)
{
    EspfsStream *stream = top(parts)->stream;
    const char *file = parts->options->file_name;
    if (parts->await == AWAIT_NOTHING) {
        const uint64_t count = espfs_stream_skip(stream, UINT64_MAX);
        if (count > 0 && !stream->failure)
            warn_of_strays(parts, count, "of no known format at the end");
        return pop(parts, error);
    }
    if (is_empty_tar(parts, head, size)) {
        parts->await = AWAIT_NOTHING;
        return true;
    }
    /* No bytes where an archive was expected are the mark of a writer that has failed. */
    if (parts->await == AWAIT_PAYLOAD || (size == 0 && (stream->failure || expects_archive(parts))))
        return refuse(parts, error);
    if (size >= USTAR_MARK + 8 && (memcmp(head + USTAR_MARK,
                                          "ustar\0"
                                          "00",
                                          8) == 0 ||
                                   memcmp(head + USTAR_MARK, "ustar  ", 8) == 0))
        return fail(parts, "truncated or damaged: the first header of its tar is bad", error);
    if (parts->compressed && file && espfs_is_named_as_archive(file))
        return fail(parts, "is named as an archive, but holds none of a known kind", error);
    if (parts->compressed) {
        give(parts, ESPFS_FORMAT_NONE);
        return true;
    }
    if (!is_uuencoded(head, size))
        return look_behind(parts, error);
    return decompress(parts, ESPFS_FORMAT_UUENCODE, error);
}

/* Gives a part, or gets nearer to one. */
static bool step(EspfsParts *parts, GError **error)
{
    Layer *layer = top(parts);
    if (layer->is_file) {
        espfs_stream_skip(layer->stream, UINT64_MAX);
        return pop(parts, error);
    }
    if (layer->deb)
        return enter_deb_member(parts, error);
    if (parts->await == AWAIT_NOTHING)
        espfs_stream_skip_zeros(layer->stream);

    size_t size;
    const uint8_t *head = espfs_stream_peek(layer->stream, HEAD_SIZE, &size);
    const EspfsFormat format = espfs_format_of(head, size);
    if (format == ESPFS_FORMAT_NONE)
        return meet_unknown(parts, head, size, error);
    if (format == ESPFS_FORMAT_RPM)
        return skip_rpm_headers(parts, error);
    if (format == ESPFS_FORMAT_DEB) {
        espfs_stream_skip(layer->stream, strlen("!<arch>\n"));
        layer->deb = true;
        parts->deb_has_data = false;
        return true;
    }
    return espfs_is_compressor(format) ? decompress(parts, format, error)
                                       : give_archive(parts, format, error);
}

const EspfsPart *espfs_parts_next(EspfsParts *parts, GError **error)
{
    g_clear_pointer(&parts->part.zip, espfs_zip_free);
    parts->part = (EspfsPart){0};
    while (parts->depth > 0 && !parts->part.stream)
        if (!step(parts, error))
            return NULL;
    return &parts->part;
}
