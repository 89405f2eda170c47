#include "core/foreign/decompressor.h"

#include "core/foreign/feed.h"

#include <errno.h>
#include <string.h>

enum {
    STEP_COST = 256 /* in the toll, or empty frames would be free */
};

typedef struct {
    EspfsStream stream;
    EspfsStream *input;
    EspfsWindow *window;
    EspfsToll toll;
    EspfsFormat format; /* of the frame at hand, or none between two */
    bool begun;

    const EspfsCodec *codec; /* the last one used, or NULL */
    void *state;

    EspfsFeed *filter;    /* for a format that has no codec */
    const uint8_t *block; /* what is left of its last output */
    size_t block_size;
} Decompressor;

static void end_frame(Decompressor *decompressor)
{
    decompressor->format = ESPFS_FORMAT_NONE;
    decompressor->begun = false;
}

static void drop_codec(Decompressor *decompressor)
{
    if (decompressor->codec)
        decompressor->codec->clear(decompressor->state);
    g_clear_pointer(&decompressor->state, g_free);
}

static bool fail_truncated(const Decompressor *decompressor, const char *name, GError **error)
{
    return espfs_stream_check(decompressor->input, error) &&
           espfs_fail(error, EBADMSG, "truncated %s data", name);
}

static bool run_codec(Decompressor *decompressor, EspfsFlow *flow, GError **error)
{
    const EspfsCodec *codec = espfs_codec(decompressor->format);
    if (codec != decompressor->codec) {
        drop_codec(decompressor);
        decompressor->codec = codec;
        decompressor->state = g_malloc0(codec->state_size);
    }
    const size_t wanted = decompressor->begun ? 1 : ESPFS_FORMAT_HEAD;
    flow->in = espfs_stream_peek(decompressor->input, wanted, &flow->in_size);
    if (!decompressor->begun && !codec->begin(decompressor->state, flow, error))
        return false;
    decompressor->begun = true;

    const EspfsFlow before = *flow;
    const EspfsFrameStep step = codec->step(decompressor->state, flow, error);
    espfs_stream_skip(decompressor->input, before.in_size - flow->in_size);
    if (step == ESPFS_FRAME_ENDED)
        end_frame(decompressor);
    else if (step == ESPFS_FRAME_DAMAGED)
        return espfs_fail(error, EBADMSG, "damaged %s data", codec->name);
    else if (step == ESPFS_FRAME_GOES_ON && flow->in == before.in && flow->out == before.out)
        return fail_truncated(decompressor, codec->name, error);
    return step != ESPFS_FRAME_FAILED;
}

static bool skip_frame(Decompressor *decompressor, GError **error)
{
    size_t size;
    const uint8_t *header = espfs_stream_peek(decompressor->input, 8, &size);
    const uint64_t length = 8 + (size >= 8 ? espfs_little_endian(header + 4, 4) : 0);
    end_frame(decompressor);
    return espfs_stream_skip(decompressor->input, length) == length ||
           fail_truncated(decompressor, "zstd or lz4", error);
}

static bool begin_filter(Decompressor *decompressor, GError **error)
{
    EspfsFeed *filter = decompressor->filter =
        espfs_feed_new(decompressor->input, decompressor->format, 0, error);
    if (!filter)
        return false;
    struct archive_entry *whole;
    const int result = filter->lib.archive_read_next_header(filter->reader, &whole);
    return result == ARCHIVE_OK || result == ARCHIVE_EOF || espfs_feed_fail(filter, error);
}

static bool run_filter(Decompressor *decompressor, EspfsFlow *flow, GError **error)
{
    if (!decompressor->filter && !begin_filter(decompressor, error))
        return false;
    EspfsFeed *filter = decompressor->filter;
    if (decompressor->block_size == 0) {
        const void *block = NULL;
        la_int64_t offset;
        const int result = filter->lib.archive_format(filter->reader) == ARCHIVE_FORMAT_EMPTY
                               ? ARCHIVE_EOF
                               : filter->lib.archive_read_data_block(
                                     filter->reader, &block, &decompressor->block_size, &offset);
        if (result == ARCHIVE_EOF) {
            const uint64_t start = filter->start;
            g_clear_pointer(&decompressor->filter, espfs_feed_free);
            end_frame(decompressor);
            return decompressor->input->position > start ||
                   espfs_fail(error, EBADMSG, "damaged compressed data");
        }
        decompressor->block = block;
        return result == ARCHIVE_OK || espfs_feed_fail(filter, error);
    }
    const size_t size = MIN(decompressor->block_size, flow->out_size);
    flow->out = mempcpy(flow->out, decompressor->block, size);
    flow->out_size -= size;
    decompressor->block += size;
    decompressor->block_size -= size;
    return true;
}

static bool find_frame(Decompressor *decompressor, GError **error)
{
    size_t size;
    espfs_stream_skip_zeros(decompressor->input);
    const uint8_t *head = espfs_stream_peek(decompressor->input, ESPFS_FORMAT_HEAD, &size);
    const EspfsFormat format = espfs_format_of(head, size);
    if (espfs_is_compressor(format))
        decompressor->format = format;
    else
        espfs_stream_check(decompressor->input, error);
    return espfs_is_compressor(format);
}

static size_t read_output(EspfsStream *stream, uint8_t *buffer, size_t capacity, GError **error)
{
    Decompressor *decompressor = (Decompressor *)stream;
    const EspfsToll *toll = &decompressor->toll;
    EspfsFlow flow = {.out_size = capacity, .window = decompressor->window};
    flow.out = buffer;
    for (bool going = true; going && flow.out == buffer;) {
        if (decompressor->format == ESPFS_FORMAT_NONE)
            going = find_frame(decompressor, error);
        else if (decompressor->format == ESPFS_FORMAT_SKIPPABLE)
            going = skip_frame(decompressor, error);
        else if (espfs_codec(decompressor->format))
            going = run_codec(decompressor, &flow, error);
        else
            going = run_filter(decompressor, &flow, error);
        going = going && (!toll->pay ||
                          toll->pay(toll->data, MAX(capacity - flow.out_size, STEP_COST), error));
    }
    return capacity - flow.out_size;
}

static void close_decompressor(EspfsStream *stream)
{
    Decompressor *decompressor = (Decompressor *)stream;
    drop_codec(decompressor);
    g_clear_pointer(&decompressor->filter, espfs_feed_free);
}

EspfsStream *espfs_decompressor_new(EspfsStream *input, EspfsFormat format, EspfsWindow *window,
                                    EspfsToll toll)
{
    Decompressor *decompressor = g_new(Decompressor, 1);
    *decompressor = (Decompressor){.stream = {.read = read_output, .close = close_decompressor},
                                   .input = input,
                                   .window = window,
                                   .toll = toll,
                                   .format = format};
    return &decompressor->stream;
}
