/* Cuts a content into holes and chunks of data, and hashes it. The result follows from the bytes
 * alone, not from how they arrive, and a hole takes no time.
 *
 * A hole is a run of at least 32 KiB of zeros from one multiple of 4 KiB to another, or to the end.
 * A content of up to ESPFS_CHUNK bytes without one is one chunk. Any other data is cut where a
 * rolling hash says so, about every 60 KiB, and after a newline if one is near. So an edit changes
 * one chunk, even if it moves all that follows. */
#pragma once

#include "core/store/contents.h"

/* Takes the next `size` bytes of the content; `data` is NULL for a hole. If `whole` is set they are
 * all of it, and last until the next content is begun. */
typedef void EspfsChunkSink(void *context, const uint8_t *data, uint64_t size, bool whole);

typedef struct EspfsChunker EspfsChunker;

/* Free it with g_free(). */
EspfsChunker *espfs_chunker_new(void);

/* Starts a content. `sink` may be NULL. */
void espfs_chunker_begin(EspfsChunker *chunker, EspfsChunkSink *sink, void *context);
void espfs_chunker_zeros(EspfsChunker *chunker, uint64_t count);
void espfs_chunker_data(EspfsChunker *chunker, const uint8_t *data, size_t size);
EspfsHash espfs_chunker_end(EspfsChunker *chunker);

/* What a rolling hash adds for each byte. */
typedef struct {
    uint64_t values[256];
} EspfsGear;

void espfs_gear_init(EspfsGear *gear);

EspfsHash espfs_hash_bytes(const uint8_t *data, size_t size);
size_t espfs_count_newlines(const uint8_t *data, size_t size);
