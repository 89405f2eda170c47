#include "core/present/excerpts.h"

#include "core/present/recording.h"
#include "core/search/region.h"

enum {
    /* Batches start small, as the caller may want only the first lines. As each may go through all
     * segments, the third is already as large as is expected to fill BATCH_MEMORY. */
    FIRST_BATCH = 8,
    SECOND_BATCH = 128,
    LITTLE_TO_READ = 32 << 20, /* bytes, which are not worth parting */
    RECORDING_LIMIT = 16 << 20,
    TOTAL_LIMIT = 96 << 20,
    BATCH_MEMORY = TOTAL_LIMIT / 2,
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
    EspfsRecording recording;
} Excerpt;

struct EspfsExcerpts {
    EspfsStore *store;
    const EspfsPlan *plan;
    const EspfsResultFile *files;
    size_t count;
    EspfsPick *pick;
    void *data;
    unsigned threads;

    GArray *excerpts;
    guint *excerpt_of_file;
    GPtrArray *batch;
    size_t batch_size;
    double yield; /* of the last batch: the bytes recorded for each that was to be read */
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
    excerpt->owner->recorded_bytes -= excerpt->recording.capacity;
    espfs_recording_clear(&excerpt->recording);
    excerpt->state = UNRECORDED;
}

static EspfsSweepItem item_of(const EspfsExcerpts *excerpts, const EspfsResultFile *file)
{
    if (excerpts->plan)
        return espfs_plan_item(excerpts->plan, file->content, file->size);
    return (EspfsSweepItem){file->content, espfs_bytes_for_hits(file->count, file->size)};
}

static bool is_little(const EspfsExcerpts *excerpts)
{
    uint64_t bytes = 0;
    if (excerpts->plan && excerpts->plan->purpose == ESPFS_FOR_FIRST)
        return false;
    for (guint i = 0; i < excerpts->excerpts->len && bytes <= LITTLE_TO_READ; i++)
        bytes += item_of(excerpts, g_array_index(excerpts->excerpts, Excerpt, i).last_file).bytes;
    return bytes <= LITTLE_TO_READ;
}

EspfsExcerpts *espfs_excerpts_new(EspfsStore *store, const EspfsPlan *plan,
                                  const EspfsResultFile *files, size_t count, unsigned threads,
                                  EspfsPick *pick, void *data)
{
    EspfsExcerpts *excerpts = g_new(EspfsExcerpts, 1);
    *excerpts = (EspfsExcerpts){
        .store = store,
        .plan = plan,
        .files = files,
        .count = count,
        .pick = pick,
        .data = data,
        .threads = threads,
        .excerpts = g_array_new(FALSE, FALSE, sizeof(Excerpt)),
        .excerpt_of_file = g_new(guint, count),
        .batch = g_ptr_array_new(),
    };
    g_array_set_clear_func(excerpts->excerpts, drop_recording);
    const size_t distinct = espfs_number_contents(files, count, excerpts->excerpt_of_file);
    g_array_set_size(excerpts->excerpts, (guint)distinct);
    for (size_t i = 0; i < count; i++)
        *excerpt_at(excerpts, i) = (Excerpt){.owner = excerpts, .last_file = &files[i]};
    excerpts->batch_size = is_little(excerpts) ? SIZE_MAX : FIRST_BATCH;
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
    const size_t capacity = excerpt->recording.capacity;
    espfs_recording_add(&excerpt->recording, piece);
    if (excerpt->recording.capacity == capacity)
        return true;
    const size_t growth = excerpt->recording.capacity - capacity;
    const size_t total = atomic_fetch_add(&excerpt->owner->recorded_bytes, growth) + growth;
    return (excerpt->recording.size <= RECORDING_LIMIT && total <= TOTAL_LIMIT) ||
           espfs_fail(error, ENOBUFS, "recording: full");
}

static void record_excerpt(void *data, size_t index, unsigned worker)
{
    EspfsExcerpts *excerpts = data;
    Excerpt *excerpt = excerpts->batch->pdata[index];
    const EspfsPieceSink sink = {record_piece, excerpt, true};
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
    g_autoptr(GArray) items = g_array_new(FALSE, FALSE, sizeof(EspfsSweepItem));
    const size_t before = excerpts->recorded_bytes;
    double bytes = 0;

    g_ptr_array_set_size(excerpts->batch, 0);
    for (size_t i = first; i < excerpts->count && items->len < excerpts->batch_size &&
                           (items->len < FIRST_BATCH || bytes * excerpts->yield < BATCH_MEMORY);
         i++) {
        Excerpt *excerpt = excerpt_at(excerpts, i);
        if (excerpt->state != UNTRIED)
            continue;
        const EspfsSweepItem item = item_of(excerpts, &excerpts->files[i]);
        excerpt->state = QUEUED;
        g_ptr_array_add(excerpts->batch, excerpt);
        g_array_append_val(items, item);
        bytes += (double)item.bytes;
    }
    excerpts->batch_spoilt = false;
    espfs_store_sweep(excerpts->store, (const void *)items->data, items->len, excerpts->threads,
                      record_excerpt, excerpts);
    excerpts->yield = (double)(excerpts->recorded_bytes - before) / (bytes + 1);
    excerpts->batch_size = excerpts->batch_spoilt                ? FIRST_BATCH
                           : excerpts->batch_size == FIRST_BATCH ? SECOND_BATCH
                                                                 : SIZE_MAX;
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

    const bool played = espfs_recording_play(&excerpt->recording, sink, error);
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

void espfs_emit_span(EspfsText *text, EspfsSpan span, EspfsPiece *piece, const EspfsPieceSink *sink)
{
    const bool opens = piece->opens;
    const bool closes = piece->closes;
    do {
        const uint64_t end = MIN(span.end, span.start + ESPFS_TEXT_CHUNK);
        piece->bytes = espfs_text_load(text, (EspfsSpan){span.start, end});
        piece->size = end - span.start;
        piece->offset = span.start;
        piece->closes = closes && end == span.end;
        if (!piece->bytes || (!sink->provisional && !espfs_text_check(text)) ||
            !sink->take(sink->data, piece, &text->error))
            break;
        piece->opens = false;
        piece->resumes = true;
        span.start = end;
    } while (span.start < span.end);
    piece->opens = opens;
    piece->closes = closes;
    piece->resumes = false;
}
