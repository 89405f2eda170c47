/* The decompressed bytes of a stream.
 *
 * libarchive could decompress for its own readers, but it stops at the last member, which may be
 * before the compressor's checksum, never checks that of gzip, and knows only the usual framings.
 */
#pragma once

#include "core/foreign/codecs.h"
#include "core/foreign/stream.h"

/* Is told of the work that is done, in bytes of output, and may end it by failing. */
typedef struct {
    bool (*pay)(void *data, uint64_t bytes, GError **error); /* or NULL */
    void *data;
} EspfsToll;

/* `input` is at a frame of `format`. Takes frames of any compressor, and zeros between them, until
 * something else follows, and leaves `input` there. It and `window` must outlive the stream. */
EspfsStream *espfs_decompressor_new(EspfsStream *input, EspfsFormat format, EspfsWindow *window,
                                    EspfsToll toll);
