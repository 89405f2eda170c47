/* The decompressed bytes of a stream.
 *
 * libarchive could decompress for its own readers, but it stops at the last member, which may be
 * before the compressor's checksum, never checks that of gzip, and knows only the usual framings.
 */
#pragma once

#include "core/foreign/codecs.h"
#include "core/foreign/stream.h"

/* `input` is at a frame of `format`. Takes frames of any compressor, and zeros between them, until
 * something else follows, and leaves `input` there. It and `window` must outlive the stream. */
EspfsStream *espfs_decompressor_new(EspfsStream *input, EspfsFormat format, EspfsWindow *window);
