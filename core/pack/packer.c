/* The packer's first half, on the caller's thread: reads each content, hashes it, and holds its
 * chunks back until the hash shows that it is new. New chunks fill a batch while the segmenter, on
 * a thread of its own, works on the batch before. */
#include "core/pack/packer.h"

#include "core/pack/import.h"

#include <errno.h>

enum {
    PROCESS_MEMORY = 12 << 20, /* code, libraries, stacks and small buffers */
    CONTENT_MEMORY = 80,       /* for each, in the tables here */
    CHUNK_OVERHEAD = 512,      /* what a chunk weighs in a batch besides its data */
    LARGEST_BATCH = 16 << 20,
    LARGEST_HOLD = 64 << 20,
};

typedef struct {
    GArray *chunks;
    uint64_t weight;
} Batch;

struct EspfsPacker {
    EspfsOutput *output;
    EspfsCatalog catalog;
    EspfsSegmenter *segmenter;
    EspfsSegmenterOptions options;
    uint64_t hold_limit;
    uint64_t memory;   /* less what buffers and threads take */
    uint64_t reserved; /* by the caller */
    uint64_t granted;  /* what the segmenter was last told that it may take */

    GArray *hashes;       /* by content */
    uint32_t *by_hash;    /* open addressing: a content plus 1, or 0 */
    size_t by_hash_slots; /* a power of 2 */
    GHashTable *large_sizes;

    Batch held; /* of the content being read */
    Batch filling;
    uint32_t content; /* being read, once it has a number; else ESPFS_NO_CONTENT */

    /* While `busy`, these, the catalog, the segmenter and the output are the thread's. */
    Batch working;
    GError *working_error;
    pthread_t thread;
    bool busy;

    GError *error;
    EspfsChunker *chunker;
    uint8_t buffer[ESPFS_CHUNK];
};

static void clear_chunk(void *chunk)
{
    g_free(((EspfsChunk *)chunk)->data);
}

static void batch_init(Batch *batch)
{
    batch->chunks = g_array_new(false, false, sizeof(EspfsChunk));
    g_array_set_clear_func(batch->chunks, clear_chunk);
}

static void batch_add(Batch *batch, EspfsChunk chunk)
{
    g_array_append_val(batch->chunks, chunk);
    batch->weight += CHUNK_OVERHEAD + (chunk.data ? chunk.size : 0);
}

static void batch_empty(Batch *batch)
{
    g_array_set_size(batch->chunks, 0);
    batch->weight = 0;
}

EspfsPacker *espfs_packer_new(EspfsOutput *output, const EspfsPackerOptions *options)
{
    EspfsPacker *packer = g_new0(EspfsPacker, 1);
    /* The threads' share is fixed, or their number would decide where segments end. */
    const uint64_t thread_memory =
        MAX(options->memory / 16, 2 * (uint64_t)ESPFS_SEGMENTER_THREAD_MEMORY);
    const uint64_t batch_size = CLAMP(options->memory / 256, 2 * ESPFS_CHUNK, LARGEST_BATCH);

    packer->options = (EspfsSegmenterOptions){
        .threads = (unsigned)MIN(options->threads, thread_memory / ESPFS_SEGMENTER_THREAD_MEMORY),
        .batch_size = options->segment_rules ? ESPFS_CHUNK : batch_size,
        .segment_rules = options->segment_rules,
    };
    packer->hold_limit = MIN(options->memory / 32, LARGEST_HOLD);
    packer->memory =
        options->memory - PROCESS_MEMORY - thread_memory - packer->hold_limit - 4 * batch_size;
    packer->granted = packer->memory;
    packer->output = output;
    espfs_catalog_init(&packer->catalog);
    packer->segmenter = espfs_segmenter_new(output, &packer->catalog, &packer->options);
    packer->hashes = g_array_new(false, true, sizeof(EspfsHash));
    packer->by_hash_slots = 1024;
    packer->by_hash = g_new0(uint32_t, packer->by_hash_slots);
    packer->large_sizes = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    packer->chunker = espfs_chunker_new();
    batch_init(&packer->held);
    batch_init(&packer->filling);
    batch_init(&packer->working);
    return packer;
}

static void wait_for_segmenter(EspfsPacker *packer)
{
    if (packer->busy)
        pthread_join(packer->thread, NULL);
    packer->busy = false;
    if (packer->working_error)
        packer->error = g_steal_pointer(&packer->working_error);
    batch_empty(&packer->working);
}

void espfs_packer_free(EspfsPacker *packer)
{
    if (!packer)
        return;
    wait_for_segmenter(packer);
    g_clear_error(&packer->error);
    g_array_unref(packer->working.chunks);
    g_array_unref(packer->filling.chunks);
    g_array_unref(packer->held.chunks);
    g_free(packer->chunker);
    g_hash_table_unref(packer->large_sizes);
    g_free(packer->by_hash);
    g_array_unref(packer->hashes);
    espfs_segmenter_free(packer->segmenter);
    espfs_catalog_clear(&packer->catalog);
    g_free(packer);
}

static bool is_sound(const EspfsPacker *packer, GError **error)
{
    if (packer->error)
        g_propagate_error(error, g_error_copy(packer->error));
    return !packer->error;
}

static uint64_t memory_left(const EspfsPacker *packer)
{
    const uint64_t taken = packer->reserved + (uint64_t)packer->hashes->len * CONTENT_MEMORY;
    return packer->memory - MIN(taken, packer->memory);
}

static void *run_segmenter(void *data)
{
    EspfsPacker *packer = data;
    const GArray *chunks = packer->working.chunks;
    espfs_segmenter_add(packer->segmenter, (const void *)chunks->data, chunks->len, packer->granted,
                        &packer->working_error);
    return NULL;
}

static void hand_over_batch(EspfsPacker *packer)
{
    wait_for_segmenter(packer);
    const Batch empty = packer->working;
    packer->working = packer->filling;
    packer->filling = empty;
    packer->granted = memory_left(packer);
    if (packer->error || packer->working.chunks->len == 0)
        return;
    packer->busy = packer->options.threads > 1 &&
                   pthread_create(&packer->thread, NULL, run_segmenter, packer) == 0;
    if (!packer->busy)
        run_segmenter(packer);
}

static uint32_t *hash_slot(const EspfsPacker *packer, const EspfsHash *hash)
{
    for (size_t slot = espfs_load64(hash->bytes);; slot++) {
        uint32_t *entry = &packer->by_hash[slot & (packer->by_hash_slots - 1)];
        if (*entry == 0 ||
            memcmp(&g_array_index(packer->hashes, EspfsHash, *entry - 1), hash, sizeof *hash) == 0)
            return entry;
    }
}

/* Makes a content known by its hash, and if it is too large to be held, by its size. */
static void register_content(EspfsPacker *packer, uint32_t content, const EspfsHash *hash,
                             uint64_t size)
{
    while (packer->hashes->len > packer->by_hash_slots / 2) {
        g_autofree uint32_t *old = packer->by_hash;
        packer->by_hash_slots *= 2;
        packer->by_hash = g_new0(uint32_t, packer->by_hash_slots);
        for (size_t i = 0; i < packer->by_hash_slots / 2; i++)
            if (old[i])
                *hash_slot(packer, &g_array_index(packer->hashes, EspfsHash, old[i] - 1)) = old[i];
    }
    g_array_index(packer->hashes, EspfsHash, content) = *hash;
    *hash_slot(packer, hash) = content + 1;
    if (size > packer->hold_limit / 2)
        g_hash_table_add(packer->large_sizes, g_memdup2(&size, sizeof size));
}

static uint32_t new_content(EspfsPacker *packer)
{
    g_array_set_size(packer->hashes, packer->hashes->len + 1);
    return packer->hashes->len - 1;
}

/* Gives the content being read a number, if it has none, and passes its held chunks on. */
static void release_held(EspfsPacker *packer, bool whole)
{
    if (packer->content == ESPFS_NO_CONTENT)
        packer->content = new_content(packer);
    for (size_t i = 0; i < packer->held.chunks->len; i++) {
        EspfsChunk *held = &g_array_index(packer->held.chunks, EspfsChunk, i);
        batch_add(&packer->filling,
                  (EspfsChunk){g_steal_pointer(&held->data), held->size, packer->content, whole});
        if (packer->filling.weight + ESPFS_CHUNK > packer->options.batch_size)
            hand_over_batch(packer);
    }
    batch_empty(&packer->held);
}

static void take_chunk(void *context, const uint8_t *data, uint64_t size)
{
    EspfsPacker *packer = context;
    batch_add(&packer->held,
              (EspfsChunk){.data = data ? g_memdup2(data, size) : NULL, .size = size});
    if (packer->content != ESPFS_NO_CONTENT || packer->held.weight > packer->hold_limit)
        release_held(packer, false);
}

/* Reads a source to its end, into `sink` unless that is NULL. */
static bool read_source(EspfsPacker *packer, EspfsSource *source, EspfsChunkSink *sink,
                        EspfsHash *hash, uint64_t *total, GError **error)
{
    espfs_chunker_begin(packer->chunker, sink, packer);
    for (*total = 0; is_sound(packer, error);) {
        uint64_t zeros = 0;
        size_t size = 0;
        if (!source->read(source, packer->buffer, sizeof packer->buffer, &zeros, &size, error))
            return false;
        if (zeros == 0 && size == 0) {
            *hash = espfs_chunker_end(packer->chunker);
            return true;
        }
        if (zeros > ESPFS_MAX_CONTENT_SIZE - *total ||
            size > ESPFS_MAX_CONTENT_SIZE - *total - zeros)
            return espfs_fail(error, EFBIG, "input: a file of 2^63 bytes or more");
        espfs_chunker_zeros(packer->chunker, zeros);
        espfs_chunker_data(packer->chunker, packer->buffer, size);
        *total += zeros + size;
    }
    return false;
}

bool espfs_packer_add(EspfsPacker *packer, EspfsSource *source, uint32_t *content, GError **error)
{
    EspfsHash hash;
    uint64_t size;

    if (packer->hashes->len >= ESPFS_MAX_CONTENTS)
        return espfs_fail(error, EFBIG, "input: more distinct files than an archive can hold");
    if (source->rewind && g_hash_table_contains(packer->large_sizes, &source->expected_size)) {
        if (!read_source(packer, source, NULL, &hash, &size, error))
            return false;
        *content = *hash_slot(packer, &hash) - 1;
        if (*content != ESPFS_NO_CONTENT)
            return true;
        if (!source->rewind(source, error))
            return false;
    }

    /* If a content has been passed on and then fails, or turns out to be known, its number is never
     * given out, and so espfs_packer_finish() is not asked to keep it. */
    packer->content = ESPFS_NO_CONTENT;
    batch_empty(&packer->held);
    if (!read_source(packer, source, take_chunk, &hash, &size, error))
        return false;
    *content = *hash_slot(packer, &hash) - 1;
    if (*content == ESPFS_NO_CONTENT) {
        release_held(packer, packer->held.chunks->len == 1);
        *content = packer->content;
        register_content(packer, *content, &hash, size);
    }
    return is_sound(packer, error);
}

bool espfs_packer_add_bytes(EspfsPacker *packer, const void *bytes, size_t size, uint32_t *content,
                            GError **error)
{
    EspfsMemorySource memory = espfs_memory_source(bytes, size);
    return espfs_packer_add(packer, &memory.source, content, error);
}

/* Reads and parses again the contents that are to be kept and have no number yet. */
static bool add_anew(EspfsPacker *packer, const EspfsContainer *container, const bool *keep,
                     uint32_t *numbers, GError **error)
{
    const uint64_t cache_size = packer->hold_limit;
    g_autoptr(EspfsStore) store = espfs_store_open(container, cache_size, error);
    bool ok = store != NULL;

    packer->memory -= cache_size;
    for (uint32_t content = 0; ok && content < store->contents; content++) {
        EspfsStoreSource old;
        if (keep[content] && numbers[content] == ESPFS_NO_CONTENT)
            ok = espfs_store_source(&old, store, content, error) &&
                 espfs_packer_add(packer, &old.source, &numbers[content], error);
    }
    packer->memory += cache_size;
    espfs_map_release(container->map);
    return ok;
}

bool espfs_packer_import(EspfsPacker *packer, EspfsStore *store, const bool *keep,
                         uint32_t *numbers, GError **error)
{
    const uint64_t tables = (uint64_t)store->contents * CONTENT_MEMORY;
    const uint64_t memory = memory_left(packer) - MIN(tables, memory_left(packer));
    g_autofree bool *carry = g_memdup2(keep, store->contents);
    EspfsProbe probe = espfs_probe_begin(store->container->map);

    if (!espfs_import_plan(store, packer->segmenter, memory, carry, error))
        return false;
    for (uint32_t content = 0; content < store->contents && !probe.fault; content++) {
        numbers[content] = carry[content] ? new_content(packer) : ESPFS_NO_CONTENT;
        if (carry[content]) {
            const EspfsHash hash = espfs_store_hash(store, &probe, content);
            register_content(packer, numbers[content], &hash,
                             espfs_store_info(store, &probe, content).size);
        }
    }
    return espfs_probe_end(&probe, error) &&
           espfs_import(store, numbers, &packer->catalog, packer->segmenter, packer->output, memory,
                        error) &&
           add_anew(packer, store->container, keep, numbers, error);
}

bool espfs_packer_reserve(EspfsPacker *packer, uint64_t bytes, GError **error)
{
    packer->reserved = bytes;
    /* A small rise can wait for the next batch, which counts it in. */
    if (memory_left(packer) + packer->hold_limit >= packer->granted)
        return true;
    hand_over_batch(packer);
    wait_for_segmenter(packer);
    return is_sound(packer, error) &&
           espfs_segmenter_make_room(packer->segmenter, packer->granted, error);
}

uint32_t espfs_packer_count(const EspfsPacker *packer)
{
    return packer->hashes->len;
}

bool espfs_packer_finish(EspfsPacker *packer, const bool *keep, uint32_t *numbers, GError **error)
{
    hand_over_batch(packer);
    wait_for_segmenter(packer);
    return is_sound(packer, error) && espfs_segmenter_seal(packer->segmenter, keep, error) &&
           espfs_catalog_write(&packer->catalog, (const void *)packer->hashes->data,
                               packer->hashes->len, keep, numbers, packer->output, error);
}
