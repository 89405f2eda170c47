#include "core/store/chunker.h"

#include <nettle/sha2.h>
#include <nettle/version.h>

enum {
    PAGE = 4 << 10,
    SHORTEST_HOLE = 32 << 10,
};

struct EspfsChunker {
    EspfsChunkSink *sink;
    void *context;
    struct sha256_ctx data_hash;
    struct sha256_ctx hole_hash;
    uint64_t offset; /* bytes taken, among them: */
    uint64_t zeros;  /* the last ones, which may become a hole, */
    size_t filled;   /* and before those the ones in `chunk` */
    uint8_t chunk[ESPFS_CHUNK];
};

static EspfsHash finish_hash(struct sha256_ctx *state)
{
    uint8_t digest[SHA256_DIGEST_SIZE];
    EspfsHash hash;
#if NETTLE_VERSION_MAJOR < 4
    sha256_digest(state, sizeof digest, digest);
#else
    sha256_digest(state, digest);
#endif
    memcpy(hash.bytes, digest, sizeof hash.bytes);
    return hash;
}

EspfsHash espfs_hash_bytes(const uint8_t *data, size_t size)
{
    struct sha256_ctx state;
    sha256_init(&state);
    sha256_update(&state, size, data);
    return finish_hash(&state);
}

EspfsChunker *espfs_chunker_new(void)
{
    return g_new(EspfsChunker, 1);
}

void espfs_chunker_begin(EspfsChunker *chunker, EspfsChunkSink *sink, void *context)
{
    chunker->sink = sink;
    chunker->context = context;
    chunker->offset = chunker->zeros = chunker->filled = 0;
    sha256_init(&chunker->data_hash);
    sha256_init(&chunker->hole_hash);
}

static void end_chunk(EspfsChunker *chunker)
{
    if (chunker->filled == 0)
        return;
    sha256_update(&chunker->data_hash, chunker->filled, chunker->chunk);
    if (chunker->sink)
        chunker->sink(chunker->context, chunker->chunk, chunker->filled);
    chunker->filled = 0;
}

/* Appends zeros if `data` is NULL. */
static void append(EspfsChunker *chunker, const uint8_t *data, size_t size)
{
    for (size_t done = 0, step; done < size; done += step) {
        step = MIN(size - done, ESPFS_CHUNK - chunker->filled);
        if (data)
            memcpy(chunker->chunk + chunker->filled, data + done, step);
        else
            memset(chunker->chunk + chunker->filled, 0, step);
        chunker->filled += step;
        if (chunker->filled == ESPFS_CHUNK)
            end_chunk(chunker);
    }
}

/* The pending zeros have come to an end. A hole among them can reach to `end`. */
static void settle_zeros(EspfsChunker *chunker, uint64_t end)
{
    const uint64_t first = chunker->offset - chunker->zeros;
    const uint64_t start = (first + PAGE - 1) / PAGE * PAGE;

    if (start + SHORTEST_HOLE <= end) {
        const uint64_t hole[2] = {GUINT64_TO_LE(start), GUINT64_TO_LE(end)};
        append(chunker, NULL, start - first);
        end_chunk(chunker);
        sha256_update(&chunker->hole_hash, sizeof hole, (const uint8_t *)hole);
        if (chunker->sink)
            chunker->sink(chunker->context, NULL, end - start);
        chunker->zeros = chunker->offset - end;
    }
    append(chunker, NULL, chunker->zeros);
    chunker->zeros = 0;
}

void espfs_chunker_zeros(EspfsChunker *chunker, uint64_t count)
{
    chunker->zeros += count;
    chunker->offset += count;
}

void espfs_chunker_data(EspfsChunker *chunker, const uint8_t *data, size_t size)
{
    for (size_t step; size > 0; data += step, size -= step) {
        step = MIN(size, PAGE - chunker->offset % PAGE);
        if (data[0] == 0 && memcmp(data, data + 1, step - 1) == 0) {
            espfs_chunker_zeros(chunker, step);
            continue;
        }
        settle_zeros(chunker, chunker->offset / PAGE * PAGE);
        append(chunker, data, step);
        chunker->offset += step;
    }
}

EspfsHash espfs_chunker_end(EspfsChunker *chunker)
{
    settle_zeros(chunker, chunker->offset);
    end_chunk(chunker);
    const EspfsHash holes = finish_hash(&chunker->hole_hash);
    sha256_update(&chunker->data_hash, sizeof holes.bytes, holes.bytes);
    return finish_hash(&chunker->data_hash);
}

/* Loops of a fixed length, with sums that fit a byte, are what compilers turn into vector code. */
size_t espfs_count_newlines(const uint8_t *data, size_t size)
{
    size_t count = 0;
    for (; size >= 128; data += 128, size -= 128) {
        uint8_t some = 0;
        for (size_t i = 0; i < 128; i++)
            some = (uint8_t)(some + (data[i] == '\n'));
        count += some;
    }
    for (size_t i = 0; i < size; i++)
        count += data[i] == '\n';
    return count;
}
