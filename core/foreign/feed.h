/* A reader of libarchive for one format, fed from a stream.
 *
 * Left to itself libarchive guesses the format, and reads ahead without giving back. Here it is
 * told the format, and the stream keeps all that libarchive has seen but not used. */
#pragma once

#include "core/foreign/format.h"
#include "core/foreign/libarchive.h"
#include "core/foreign/stream.h"

typedef struct {
    EspfsLibarchive lib;
    struct archive *reader;

    EspfsStream *stream;
    uint64_t start;  /* where the stream was */
    uint64_t end;    /* of what the reader may seek in, or 0 */
    uint64_t given;  /* where the reader's next bytes come from */
    uint8_t *buffer; /* if it may seek */
} EspfsFeed;

/* Opens the reader where `stream` is. If `end` is not 0, the stream is seekable, and the reader
 * gets the bytes up to there as a file of its own. A compressor's output is a sole member. */
EspfsFeed *espfs_feed_new(EspfsStream *stream, EspfsFormat format, uint64_t end, GError **error);

/* Leaves the stream after the last byte that the reader has used, unless it could seek. */
void espfs_feed_free(EspfsFeed *feed);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsFeed, espfs_feed_free)

/* Brings the stream of a reader that cannot seek up to the first byte that it has not used. */
void espfs_feed_catch_up(const EspfsFeed *feed);

/* Sets the cause of the reader's failure: the stream's, or else its own. Returns false. */
bool espfs_feed_fail(const EspfsFeed *feed, GError **error);
