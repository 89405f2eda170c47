#include "core/foreign/feed.h"

#include <errno.h>
#include <stdio.h>

enum {
    BUFFER_SIZE = 1 << 17
};

/* Filters and formats, by what espfs_is_compressor() says. */
static const int codes[] = {
    [ESPFS_FORMAT_LZ4_LEGACY] = ARCHIVE_FILTER_LZ4,
    [ESPFS_FORMAT_LZIP] = ARCHIVE_FILTER_LZIP,
    [ESPFS_FORMAT_COMPRESS] = ARCHIVE_FILTER_COMPRESS,
    [ESPFS_FORMAT_LZOP] = ARCHIVE_FILTER_LZOP,
    [ESPFS_FORMAT_LRZIP] = ARCHIVE_FILTER_LRZIP,
    [ESPFS_FORMAT_GRZIP] = ARCHIVE_FILTER_GRZIP,
    [ESPFS_FORMAT_UUENCODE] = ARCHIVE_FILTER_UU,
    [ESPFS_FORMAT_TAR] = ARCHIVE_FORMAT_TAR,
    [ESPFS_FORMAT_CPIO] = ARCHIVE_FORMAT_CPIO,
    [ESPFS_FORMAT_7Z] = ARCHIVE_FORMAT_7ZIP,
    [ESPFS_FORMAT_RAR] = ARCHIVE_FORMAT_RAR,
    [ESPFS_FORMAT_RAR5] = ARCHIVE_FORMAT_RAR_V5,
    [ESPFS_FORMAT_ISO] = ARCHIVE_FORMAT_ISO9660,
    [ESPFS_FORMAT_CAB] = ARCHIVE_FORMAT_CAB,
    [ESPFS_FORMAT_LHA] = ARCHIVE_FORMAT_LHA,
    [ESPFS_FORMAT_XAR] = ARCHIVE_FORMAT_XAR,
    [ESPFS_FORMAT_AR] = ARCHIVE_FORMAT_AR,
};

void espfs_feed_catch_up(const EspfsFeed *feed)
{
    const la_int64_t used = feed->lib.archive_filter_bytes(feed->reader, -1);
    const uint64_t position = MIN(feed->start + (uint64_t)MAX(used, 0), feed->given);
    if (position > feed->stream->position)
        espfs_stream_skip(feed->stream, position - feed->stream->position);
}

static la_ssize_t give_next(struct archive *reader G_GNUC_UNUSED, void *data, const void **bytes)
{
    EspfsFeed *feed = data;
    espfs_feed_catch_up(feed);
    const size_t held = (size_t)(feed->given - feed->stream->position);
    size_t size;
    *bytes = espfs_stream_peek(feed->stream, held + 1, &size) + held;
    size -= held;
    feed->given += size;
    return size == 0 && feed->stream->failure ? -1 : (la_ssize_t)size;
}

static la_ssize_t give_at(struct archive *reader G_GNUC_UNUSED, void *data, const void **bytes)
{
    EspfsFeed *feed = data;
    const size_t size = (size_t)MIN(feed->end - MIN(feed->given, feed->end), BUFFER_SIZE);
    if (size > 0 && !espfs_stream_read_at(feed->stream, feed->buffer, size, feed->given))
        return -1;
    *bytes = feed->buffer;
    feed->given += size;
    return (la_ssize_t)size;
}

static la_int64_t seek(struct archive *reader G_GNUC_UNUSED, void *data, la_int64_t offset,
                       int whence)
{
    EspfsFeed *feed = data;
    const uint64_t from = whence == SEEK_SET   ? feed->start
                          : whence == SEEK_CUR ? feed->given
                                               : feed->end;
    const uint64_t to = from + (uint64_t)offset;
    if (to < feed->start || to > feed->end)
        return ARCHIVE_FATAL;
    feed->given = to;
    return (la_int64_t)(to - feed->start);
}

static void choose_format(const EspfsFeed *feed, EspfsFormat format)
{
    const EspfsLibarchive *lib = &feed->lib;
    if (espfs_is_compressor(format)) {
        lib->archive_read_support_filter_by_code(feed->reader, codes[format]);
        lib->archive_read_support_format_raw(feed->reader);
        lib->archive_read_support_format_empty(feed->reader);
    } else if (format == ESPFS_FORMAT_ZIP) {
        lib->archive_read_support_format_zip_seekable(feed->reader);
    } else {
        lib->archive_read_support_format_by_code(feed->reader, codes[format]);
    }
}

EspfsFeed *espfs_feed_new(EspfsStream *stream, EspfsFormat format, uint64_t end, GError **error)
{
    EspfsLibarchive lib;
    if (!espfs_libarchive_load(&lib, error))
        return NULL;
    g_autoptr(EspfsFeed) feed = g_new(EspfsFeed, 1);
    *feed = (EspfsFeed){
        .lib = lib,
        .reader = lib.archive_read_new(),
        .stream = stream,
        .start = stream->position,
        .end = end,
        .given = stream->position,
        .buffer = end > 0 ? g_malloc(BUFFER_SIZE) : NULL,
    };
    choose_format(feed, format);
    if (end > 0)
        lib.archive_read_set_seek_callback(feed->reader, seek);
    if (lib.archive_read_open(feed->reader, feed, NULL, end > 0 ? give_at : give_next, NULL) <
        ARCHIVE_WARN) {
        espfs_feed_fail(feed, error);
        return NULL;
    }
    /* Where its filter does not take the input, libarchive would pass that on as it is. */
    if (espfs_is_compressor(format) && lib.archive_filter_count(feed->reader) < 2) {
        espfs_fail(error, EBADMSG, "damaged compressed data");
        return NULL;
    }
    return g_steal_pointer(&feed);
}

void espfs_feed_free(EspfsFeed *feed)
{
    if (feed->end == 0)
        espfs_feed_catch_up(feed);
    feed->lib.archive_read_free(feed->reader);
    g_free(feed->buffer);
    g_free(feed);
}

bool espfs_feed_fail(const EspfsFeed *feed, GError **error)
{
    g_autofree char *cause = g_strdup(espfs_libarchive_cause(&feed->lib, feed->reader));
    return espfs_stream_check(feed->stream, error) &&
           espfs_fail(error, EBADMSG, "%s", g_strchomp(cause));
}
