#include "core/pack/backlog.h"

#include "core/base/pages.h"
#include "core/base/parallel.h"
#include "core/base/scratch.h"
#include "core/base/write_at.h"
#include "core/pack/entropy.h"

#include <unistd.h>
#include <zstd.h>

enum {
    FIRST_ARENA = 1 << 20,
    SPILL_LEVEL = -1,
    TEXT_MEMORY = 200, /* for each chunk of text, in the tables here and those of grouping */
};

/* A chunk's place is an offset in the arena, or with this bit in the scratch file. */
#define SPILLED (UINT64_C(1) << 63)

typedef struct {
    EspfsSketch sketch;
    uint32_t packed_size; /* in the scratch file */
} Note;

typedef struct {
    EspfsGauge *gauge;
    ZSTD_CCtx *packer;
    ZSTD_DCtx *unpacker;
    uint8_t packed[ZSTD_COMPRESSBOUND(ESPFS_CHUNK)];
    uint8_t text[ESPFS_CHUNK];
} Worker;

struct EspfsBacklog {
    EspfsCatalog *catalog;
    EspfsBacklogSize size;
    EspfsGear gear;
    GArray *notes;

    uint8_t *arena;
    size_t capacity;
    GArray *held;  /* the chunks in the arena, in order, as uint32_t */
    size_t judged; /* so many of them, */
    size_t texts;  /* and so many at the start are known to be text */

    int file; /* or -1 */
    _Atomic uint64_t file_size;
    atomic_int spill_error;

    unsigned threads;
    Worker *workers;
};

EspfsBacklog *espfs_backlog_new(EspfsCatalog *catalog, unsigned threads)
{
    EspfsBacklog *backlog = g_new(EspfsBacklog, 1);
    *backlog = (EspfsBacklog){
        .catalog = catalog,
        .notes = g_array_new(false, true, sizeof(Note)),
        .held = g_array_new(false, false, sizeof(uint32_t)),
        .file = -1,
        .threads = threads,
        .workers = espfs_pages_new(threads, sizeof(Worker)),
    };
    espfs_gear_init(&backlog->gear);
    return backlog;
}

void espfs_backlog_free(EspfsBacklog *backlog)
{
    for (Worker *worker = backlog->workers; worker < backlog->workers + backlog->threads;
         worker++) {
        g_clear_pointer(&worker->gauge, espfs_gauge_free);
        ZSTD_freeCCtx(worker->packer);
        ZSTD_freeDCtx(worker->unpacker);
    }
    espfs_pages_free(backlog->workers);
    if (backlog->file >= 0)
        close(backlog->file);
    g_array_unref(backlog->held);
    espfs_pages_free(backlog->arena);
    g_array_unref(backlog->notes);
    g_free(backlog);
}

const EspfsBacklogSize *espfs_backlog_size(const EspfsBacklog *backlog)
{
    return &backlog->size;
}

static EspfsChunk *held_chunk(const EspfsBacklog *backlog, size_t index)
{
    return espfs_catalog_chunk(backlog->catalog, g_array_index(backlog->held, uint32_t, index));
}

static Note *note_of(const EspfsBacklog *backlog, const EspfsChunk *chunk)
{
    return &g_array_index(backlog->notes, Note, chunk->sketch);
}

void espfs_backlog_put(EspfsBacklog *backlog, uint32_t index, const uint8_t *data)
{
    EspfsChunk *chunk = espfs_catalog_chunk(backlog->catalog, index);
    if (backlog->size.held + chunk->size > backlog->capacity) {
        backlog->capacity = MAX(2 * backlog->capacity, FIRST_ARENA);
        backlog->arena = espfs_pages_resize(backlog->arena, backlog->capacity, 1);
    }
    chunk->state = ESPFS_CHUNK_WAITING;
    chunk->place = backlog->size.held;
    memcpy(backlog->arena + chunk->place, data, chunk->size);
    g_array_append_val(backlog->held, index);
    backlog->size.held += chunk->size;
    backlog->size.unjudged += chunk->size;
}

typedef struct {
    const EspfsBacklog *backlog;
    EspfsSketch *sketches;
} Batch;

static void judge_chunk(void *data, size_t index, unsigned number)
{
    const Batch *batch = data;
    const EspfsBacklog *backlog = batch->backlog;
    Worker *worker = &backlog->workers[number];
    EspfsChunk *chunk = held_chunk(backlog, backlog->judged + index);
    const uint8_t *bytes = backlog->arena + chunk->place;

    if (!worker->gauge)
        worker->gauge = espfs_gauge_new();
    if (chunk->kind != ESPFS_PARSED)
        chunk->kind = espfs_is_incompressible(worker->gauge, bytes, chunk->size) ? ESPFS_STORED
                                                                                 : ESPFS_PARSED;
    if (chunk->kind == ESPFS_PARSED)
        batch->sketches[index] = espfs_sketch(&backlog->gear, bytes, chunk->size);
}

void espfs_backlog_judge(EspfsBacklog *backlog)
{
    const size_t count = backlog->held->len - backlog->judged;
    g_autofree EspfsSketch *sketches = g_new(EspfsSketch, count);

    espfs_parallel(backlog->threads, count, judge_chunk, &(Batch){backlog, sketches});
    for (size_t i = 0; i < count; i++) {
        EspfsChunk *chunk = held_chunk(backlog, backlog->judged++);
        if (chunk->kind == ESPFS_STORED) {
            backlog->size.stored += chunk->size;
            continue;
        }
        chunk->sketch = backlog->notes->len;
        g_array_append_val(backlog->notes, ((Note){sketches[i], 0}));
        backlog->size.text += chunk->size;
        backlog->size.tables += TEXT_MEMORY;
    }
    backlog->size.unjudged = 0;
}

bool espfs_backlog_store(EspfsBacklog *backlog, EspfsStoredWriter *writer, GError **error)
{
    uint32_t *held = (uint32_t *)backlog->held->data;
    uint64_t freed = 0;

    for (size_t i = backlog->texts; i < backlog->judged; i++) {
        EspfsChunk *chunk = held_chunk(backlog, i);
        uint8_t *bytes = backlog->arena + chunk->place;
        if (chunk->kind == ESPFS_STORED) {
            freed += chunk->size;
            if (!espfs_stored_put(writer, chunk, bytes, error))
                return false;
            continue;
        }
        if (freed > 0)
            memmove(bytes - freed, bytes, chunk->size);
        chunk->place -= freed;
        held[backlog->texts++] = held[i];
    }
    backlog->judged = backlog->texts;
    g_array_set_size(backlog->held, (guint)backlog->texts);
    backlog->size.held -= freed;
    backlog->size.stored = 0;
    return true;
}

void espfs_backlog_trim(EspfsBacklog *backlog)
{
    backlog->capacity = (size_t)backlog->size.held;
    backlog->arena = espfs_pages_resize(backlog->arena, backlog->capacity, 1);
}

/* With checksums, as a byte that the scratch file got wrong would be parsed like any other. */
static ZSTD_CCtx *packer_new(void)
{
    ZSTD_CCtx *packer = ZSTD_createCCtx();
    if (packer) {
        ZSTD_CCtx_setParameter(packer, ZSTD_c_compressionLevel, SPILL_LEVEL);
        ZSTD_CCtx_setParameter(packer, ZSTD_c_checksumFlag, 1);
    }
    return packer;
}

static void spill_chunk(void *data, size_t index, unsigned number)
{
    EspfsBacklog *backlog = data;
    Worker *worker = &backlog->workers[number];
    EspfsChunk *chunk = held_chunk(backlog, index);

    if (!worker->packer)
        worker->packer = packer_new();
    const size_t size = worker->packer
                            ? ZSTD_compress2(worker->packer, worker->packed, sizeof worker->packed,
                                             backlog->arena + chunk->place, chunk->size)
                            : 0;
    if (size == 0 || ZSTD_isError(size))
        backlog->spill_error = ENOMEM;
    if (backlog->spill_error)
        return;

    const uint64_t offset = atomic_fetch_add(&backlog->file_size, size);
    note_of(backlog, chunk)->packed_size = (uint32_t)size;
    chunk->place = SPILLED | offset;
    if (!backlog->spill_error && !espfs_write_at(backlog->file, worker->packed, size, offset))
        backlog->spill_error = errno;
}

static bool scratch_failed(int code, GError **error)
{
    return espfs_fail(error, code, "scratch file in %s: %s", espfs_scratch_directory(),
                      g_strerror(code));
}

bool espfs_backlog_spill(EspfsBacklog *backlog, GError **error)
{
    if (backlog->held->len > 0 && backlog->file < 0) {
        backlog->file = espfs_scratch_open(espfs_scratch_directory());
        if (backlog->file < 0)
            return scratch_failed(errno, error);
    }
    espfs_parallel(backlog->threads, backlog->held->len, spill_chunk, backlog);
    g_array_set_size(backlog->held, 0);
    g_clear_pointer(&backlog->arena, espfs_pages_free);
    backlog->capacity = backlog->judged = backlog->texts = 0;
    backlog->size.held = 0;
    return !backlog->spill_error || scratch_failed(backlog->spill_error, error);
}

const EspfsSketch *espfs_backlog_sketch(const EspfsBacklog *backlog, const EspfsChunk *chunk)
{
    return &note_of(backlog, chunk)->sketch;
}

const uint8_t *espfs_backlog_text(EspfsBacklog *backlog, const EspfsChunk *chunk, unsigned number,
                                  GError **error)
{
    if (!(chunk->place & SPILLED))
        return backlog->arena + chunk->place;

    Worker *worker = &backlog->workers[number];
    const size_t size = note_of(backlog, chunk)->packed_size;
    const ssize_t got = pread(backlog->file, worker->packed, size, (off_t)(chunk->place ^ SPILLED));
    if (got < 0) {
        scratch_failed(errno, error);
        return NULL;
    }
    if (!worker->unpacker)
        worker->unpacker = ZSTD_createDCtx();
    if (worker->unpacker && ZSTD_decompressDCtx(worker->unpacker, worker->text, sizeof worker->text,
                                                worker->packed, (size_t)got) == chunk->size)
        return worker->text;
    scratch_failed(worker->unpacker ? EIO : ENOMEM, error);
    return NULL;
}
