#include "core/store/chunker.h"

#include <nettle/sha2.h>
#include <nettle/version.h>

enum {
    PAGE = 4 << 10,
    SHORTEST_HOLE = 32 << 10,
    SHORTEST_CHUNK = 32 << 10,
    LONG_CHUNK = 96 << 10, /* past this a cut is made far more readily, so that few are forced */
    CUT_BITS = 15,
    LONG_CUT_BITS = 11,
    GEAR_WINDOW = 64,
    LONGEST_LINE = 1 << 10, /* that is kept whole */
};

struct EspfsChunker {
    EspfsChunkSink *sink;
    void *context;
    struct sha256_ctx data_hash;
    struct sha256_ctx hole_hash;
    uint64_t offset; /* bytes taken, among them: */
    uint64_t zeros;  /* the last ones, which may become a hole, */
    size_t filled;   /* and before those the ones in `chunk` */
    EspfsGear gear;
    uint8_t chunk[ESPFS_CHUNK + 1];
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

void espfs_gear_init(EspfsGear *gear)
{
    for (uint64_t byte = 0; byte < G_N_ELEMENTS(gear->values); byte++) {
        const uint64_t spread = (byte + 1) * UINT64_C(0x9e3779b97f4a7c15);
        const uint64_t mixed = (spread ^ spread >> 32) * UINT64_C(0xd6e8feb86659fd93);
        gear->values[byte] = mixed ^ mixed >> 29;
    }
}

EspfsChunker *espfs_chunker_new(void)
{
    EspfsChunker *chunker = g_new(EspfsChunker, 1);
    espfs_gear_init(&chunker->gear);
    return chunker;
}

void espfs_chunker_begin(EspfsChunker *chunker, EspfsChunkSink *sink, void *context)
{
    chunker->sink = sink;
    chunker->context = context;
    chunker->offset = chunker->zeros = chunker->filled = 0;
    sha256_init(&chunker->data_hash);
    sha256_init(&chunker->hole_hash);
}

/* The first place in [first, end) before which the hash has `bits` leading zeros, or `end`. */
static size_t find_cut(const EspfsChunker *chunker, size_t first, size_t end, unsigned bits)
{
    const uint64_t *gear = chunker->gear.values;
    uint64_t hash = 0;
    size_t at = first - GEAR_WINDOW;
    if (first >= end)
        return end;
    for (; at < first; at++)
        hash = 2 * hash + gear[chunker->chunk[at]];
    for (; at < end && hash > UINT64_MAX >> bits; at++)
        hash = 2 * hash + gear[chunker->chunk[at]];
    return at;
}

static size_t next_chunk_size(const EspfsChunker *chunker)
{
    const size_t most = MIN(chunker->filled, ESPFS_CHUNK);
    size_t size = find_cut(chunker, SHORTEST_CHUNK, MIN(most, LONG_CHUNK), CUT_BITS);
    if (size == LONG_CHUNK)
        size = find_cut(chunker, LONG_CHUNK, MIN(most, ESPFS_CHUNK - LONGEST_LINE), LONG_CUT_BITS);
    const uint8_t *newline = memchr(chunker->chunk + size, '\n', MIN(most - size, LONGEST_LINE));
    return newline ? (size_t)(newline + 1 - chunker->chunk) : size;
}

static void emit(EspfsChunker *chunker, bool whole)
{
    const size_t size = chunker->sink && !whole ? next_chunk_size(chunker) : chunker->filled;
    sha256_update(&chunker->data_hash, size, chunker->chunk);
    if (chunker->sink)
        chunker->sink(chunker->context, chunker->chunk, size, whole);
    chunker->filled -= size;
    memmove(chunker->chunk, chunker->chunk + size, chunker->filled);
}

static void end_data(EspfsChunker *chunker)
{
    while (chunker->filled > 0)
        emit(chunker, false);
}

/* Appends zeros if `data` is NULL. */
static void append(EspfsChunker *chunker, const uint8_t *data, size_t size)
{
    for (size_t done = 0, step; done < size; done += step) {
        step = MIN(size - done, sizeof chunker->chunk - chunker->filled);
        if (data)
            memcpy(chunker->chunk + chunker->filled, data + done, step);
        else
            memset(chunker->chunk + chunker->filled, 0, step);
        chunker->filled += step;
        if (chunker->filled == sizeof chunker->chunk)
            emit(chunker, false);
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
        end_data(chunker);
        sha256_update(&chunker->hole_hash, sizeof hole, (const uint8_t *)hole);
        if (chunker->sink)
            chunker->sink(chunker->context, NULL, end - start, false);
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
    if (chunker->filled > 0 && chunker->filled == chunker->offset)
        emit(chunker, true);
    end_data(chunker);
    const EspfsHash holes = finish_hash(&chunker->hole_hash);
    sha256_update(&chunker->data_hash, sizeof holes.bytes, holes.bytes);
    return finish_hash(&chunker->data_hash);
}

size_t espfs_count_newlines(const uint8_t *data, size_t size)
{
    typedef uint8_t Vector __attribute__((vector_size(16)));
    size_t count = 0;

    /* A lane counts up to 31, so that eight of them sum to a byte. */
    while (size >= sizeof(Vector)) {
        Vector sums = {0};
        uint64_t halves[2];
        for (size_t left = MIN(size / sizeof(Vector), 31); left > 0; left--) {
            Vector bytes;
            memcpy(&bytes, data, sizeof bytes);
            sums -= (Vector)(bytes == '\n');
            data += sizeof bytes;
            size -= sizeof bytes;
        }
        memcpy(halves, &sums, sizeof halves);
        for (size_t half = 0; half < 2; half++)
            count += (size_t)(halves[half] * UINT64_C(0x0101010101010101) >> 56);
    }
    for (size_t i = 0; i < size; i++)
        count += data[i] == '\n';
    return count;
}
