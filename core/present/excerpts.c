#include "core/present/excerpts.h"

#include "core/base/parallel.h"
#include "core/search/region.h"

enum {
    /* Batches start small, as the caller may want only the first line. */
    FIRST_BATCH = 8,
    LARGEST_BATCH = 1024,
    RECORDING_LIMIT = 8 << 20,
    TOTAL_LIMIT = 32 << 20,
};

typedef enum {
    UNTRIED,
    QUEUED,
    RECORDED,
    UNRECORDED,
} State;

typedef struct {
    EspfsExcerpts *owner;
    const EspfsResultFile *last_file;
    State state;
    GString *recording; /* each EspfsPiece followed by its bytes; NULL if there are none */
} Excerpt;

struct EspfsExcerpts {
    const EspfsResultFile *files;
    size_t count;
    EspfsPick *pick;
    void *data;
    unsigned threads;

    GArray *excerpts;
    guint *excerpt_of_file;
    GPtrArray *batch;
    size_t batch_size;
    atomic_size_t recorded_bytes;
    atomic_bool batch_spoilt;
};

static Excerpt *excerpt_at(const EspfsExcerpts *excerpts, size_t index)
{
    return &g_array_index(excerpts->excerpts, Excerpt, excerpts->excerpt_of_file[index]);
}

static void drop_recording(void *data)
{
    Excerpt *excerpt = data;
    if (excerpt->recording) {
        excerpt->owner->recorded_bytes -= excerpt->recording->len;
        g_string_free(g_steal_pointer(&excerpt->recording), TRUE);
    }
    excerpt->state = UNRECORDED;
}

EspfsExcerpts *espfs_excerpts_new(const EspfsResultFile *files, size_t count, unsigned threads,
                                  EspfsPick *pick, void *data)
{
    EspfsExcerpts *excerpts = g_new(EspfsExcerpts, 1);
    *excerpts = (EspfsExcerpts){
        .files = files,
        .count = count,
        .pick = pick,
        .data = data,
        .threads = threads,
        .excerpts = g_array_new(FALSE, FALSE, sizeof(Excerpt)),
        .excerpt_of_file = g_new(guint, count),
        .batch = g_ptr_array_new(),
        .batch_size = FIRST_BATCH,
    };
    g_array_set_clear_func(excerpts->excerpts, drop_recording);
    const size_t distinct = espfs_number_contents(files, count, excerpts->excerpt_of_file);
    g_array_set_size(excerpts->excerpts, (guint)distinct);
    for (size_t i = 0; i < count; i++)
        *excerpt_at(excerpts, i) = (Excerpt){.owner = excerpts, .last_file = &files[i]};
    return excerpts;
}

void espfs_excerpts_free(EspfsExcerpts *excerpts)
{
    if (!excerpts)
        return;
    g_array_unref(excerpts->excerpts);
    g_free(excerpts->excerpt_of_file);
    g_ptr_array_unref(excerpts->batch);
    g_free(excerpts);
}

static bool record_piece(void *data, const EspfsPiece *piece, GError **error)
{
    Excerpt *excerpt = data;
    if (!excerpt->recording)
        excerpt->recording = g_string_new(NULL);
    if (excerpt->recording->len > RECORDING_LIMIT || excerpt->owner->recorded_bytes > TOTAL_LIMIT)
        return espfs_fail(error, ENOBUFS, "recording: full");
    g_string_append_len(excerpt->recording, (const char *)piece, sizeof *piece);
    if (piece->size > 0)
        g_string_append_len(excerpt->recording, (const char *)piece->bytes, (gssize)piece->size);
    excerpt->owner->recorded_bytes += sizeof *piece + piece->size;
    return true;
}

static void record_excerpt(void *data, size_t index, unsigned worker)
{
    EspfsExcerpts *excerpts = data;
    Excerpt *excerpt = excerpts->batch->pdata[index];
    const EspfsPieceSink sink = {record_piece, excerpt};
    if (excerpts->batch_spoilt && index > 0) {
        excerpt->state = UNTRIED;
    } else if (excerpts->pick(excerpts->data, worker, excerpt->last_file, &sink, NULL)) {
        excerpt->state = RECORDED;
    } else {
        drop_recording(excerpt);
        excerpts->batch_spoilt = true;
    }
}

static void record_batch(EspfsExcerpts *excerpts, size_t first)
{
    g_ptr_array_set_size(excerpts->batch, 0);
    for (size_t i = first; i < excerpts->count && excerpts->batch->len < excerpts->batch_size;
         i++) {
        Excerpt *excerpt = excerpt_at(excerpts, i);
        if (excerpt->state == UNTRIED) {
            excerpt->state = QUEUED;
            g_ptr_array_add(excerpts->batch, excerpt);
        }
    }
    excerpts->batch_spoilt = false;
    espfs_parallel(excerpts->threads, excerpts->batch->len, record_excerpt, excerpts);
    excerpts->batch_size =
        excerpts->batch_spoilt ? FIRST_BATCH : MIN(4 * excerpts->batch_size, LARGEST_BATCH);
}

static bool replay(const GString *recording, const EspfsPieceSink *sink, GError **error)
{
    for (size_t at = 0; recording && at < recording->len;) {
        EspfsPiece piece;
        memcpy(&piece, recording->str + at, sizeof piece);
        piece.bytes = (const uint8_t *)recording->str + at + sizeof piece;
        at += sizeof piece + piece.size;
        if (!sink->take(sink->data, &piece, error))
            return false;
    }
    return true;
}

bool espfs_excerpts_play(EspfsExcerpts *excerpts, size_t index, const EspfsPieceSink *sink,
                         GError **error)
{
    const EspfsResultFile *file = &excerpts->files[index];
    Excerpt *excerpt = excerpt_at(excerpts, index);
    if (excerpt->state == UNTRIED)
        record_batch(excerpts, index);
    if (excerpt->state != RECORDED)
        return excerpts->pick(excerpts->data, 0, file, sink, error);

    const bool played = replay(excerpt->recording, sink, error);
    if (file == excerpt->last_file)
        drop_recording(excerpt);
    return played;
}

bool espfs_emit_note(EspfsPieceKind kind, const char *text, const EspfsPieceSink *sink,
                     GError **error)
{
    const EspfsPiece piece = {.kind = kind, .bytes = (const uint8_t *)text, .size = strlen(text)};
    return sink->take(sink->data, &piece, error);
}

void espfs_emit_span(EspfsText *text, EspfsSpan span, EspfsPiece model, const EspfsPieceSink *sink)
{
    EspfsPiece piece = model;
    do {
        const uint64_t end = MIN(span.end, span.start + ESPFS_TEXT_CHUNK);
        piece.bytes = espfs_text_load(text, (EspfsSpan){span.start, end});
        piece.size = end - span.start;
        piece.offset = span.start;
        piece.closes = model.closes && end == span.end;
        if (!piece.bytes || !sink->take(sink->data, &piece, &text->error))
            return;
        piece.opens = false;
        piece.resumes = true;
        span.start = end;
    } while (span.start < span.end);
}
