/* Cuts a content into holes and chunks of data, and hashes it. The result follows from the bytes
 * alone, not from how they arrive, and a hole takes no time.
 *
 * A hole is a run of at least 32 KiB of zeros from one multiple of 4 KiB to another, or to the end.
 * Chunks are full except before a hole or the end. */
#pragma once

#include "core/store/contents.h"

enum {
    ESPFS_CHUNK = 8 * ESPFS_LINE_STRIDE
};

/* Takes the next `size` bytes of the content; `data` is NULL for a hole. */
typedef void EspfsChunkSink(void *context, const uint8_t *data, uint64_t size);

typedef struct EspfsChunker EspfsChunker;

/* Free it with g_free(). */
EspfsChunker *espfs_chunker_new(void);

/* Starts a content. `sink` may be NULL. */
void espfs_chunker_begin(EspfsChunker *chunker, EspfsChunkSink *sink, void *context);
void espfs_chunker_zeros(EspfsChunker *chunker, uint64_t count);
void espfs_chunker_data(EspfsChunker *chunker, const uint8_t *data, size_t size);
EspfsHash espfs_chunker_end(EspfsChunker *chunker);

EspfsHash espfs_hash_bytes(const uint8_t *data, size_t size);
size_t espfs_count_newlines(const uint8_t *data, size_t size);
