#include "core/present/view.h"

#include "core/base/append.h"
#include "core/base/parallel.h"
#include "core/present/excerpts.h"

enum {
    FLUSH_SIZE = 60 << 10,
    PAGE = 1024,              /* offsets asked for at once */
    CACHED_OFFSETS = 1 << 20, /* kept for the other files that have the same content */
};

typedef struct {
    const EspfsResult *result;
    const EspfsSink *sink;
    const EspfsCancel *cancel;
    GString *out;
    const EspfsResultFile *file; /* the one at hand */
    GString *path;               /* of that, or of its document at hand, quoted */
    GHashTable *pages;           /* from a content to all its offsets, where those fit a page */
    size_t cached;
    unsigned threads;
    EspfsText *texts; /* by worker */
} Writer;

/* One file whose lines are being picked. */
typedef struct {
    const Writer *writer;
    const EspfsResultFile *file;
    EspfsText *text;
    const EspfsPieceSink *sink;
    uint64_t start; /* of the next document in the file's text */
} Picking;

static bool needs_escape(char byte)
{
    return g_ascii_iscntrl(byte) || byte == '"' || byte == '\\';
}

void espfs_quote_path(GString *out, const char *path)
{
    static const char named[] = "\a\b\t\n\v\f\r\"\\";
    static const char names[] = "abtnvfr\"\\";
    const char *at = path;
    while (*at && !needs_escape(*at))
        at++;
    if (!*at) {
        g_string_append_len(out, path, at - path);
        return;
    }
    g_string_append_c(out, '"');
    for (at = path; *at; at++) {
        const char *known = strchr(named, *at);
        if (known)
            g_string_append_printf(out, "\\%c", names[known - named]);
        else
            g_string_append_printf(out, needs_escape(*at) ? "\\%03o" : "%c", *at);
    }
    g_string_append_c(out, '"');
}

static bool flush(Writer *writer, size_t least, GError **error)
{
    if (writer->out->len < least)
        return true;
    const bool written =
        !espfs_cancelled(writer->cancel, error) &&
        writer->sink->write(writer->sink->data, writer->out->str, writer->out->len, error);
    g_string_truncate(writer->out, 0);
    return written;
}

static void append_place(Writer *writer, uint64_t number, char end)
{
    espfs_append(writer->out, writer->path->str, writer->path->len);
    g_string_append_c(writer->out, ':');
    espfs_append_number(writer->out, number);
    g_string_append_c(writer->out, end);
}

static void name_document(Writer *writer, const char *member, size_t size)
{
    g_autoptr(GString) path =
        g_string_append_len(g_string_new(writer->file->path), member, (gssize)size);
    espfs_quote_path(g_string_truncate(writer->path, 0), path->str);
}

static bool write_page(Writer *writer, const uint64_t *offsets, size_t count, GError **error)
{
    EspfsResultPart part = {0};
    for (size_t i = 0; i < count; i++) {
        if (offsets[i] >= part.end) {
            espfs_result_part(writer->result, writer->file, offsets[i], &part);
            if (*part.member)
                name_document(writer, part.member, strlen(part.member));
        }
        append_place(writer, offsets[i] - part.start, '\n');
        if (!flush(writer, FLUSH_SIZE, error))
            return false;
    }
    return true;
}

static bool write_offsets(Writer *writer, const EspfsResultFile *file, GError **error)
{
    void *key = GUINT_TO_POINTER(file->content);
    const uint64_t *known = g_hash_table_lookup(writer->pages, key);
    if (known)
        return write_page(writer, known, file->count, error);

    uint64_t offsets[PAGE];
    size_t count = PAGE;
    for (uint64_t from = 0; count == PAGE; from = count > 0 ? offsets[count - 1] + 1 : 0)
        if (!espfs_result_offsets(writer->result, file, from, offsets, PAGE, &count, writer->cancel,
                                  error) ||
            !write_page(writer, offsets, count, error))
            return false;
    if (count == file->count && writer->cached < CACHED_OFFSETS) {
        g_hash_table_insert(writer->pages, key, g_memdup2(offsets, count * sizeof *offsets));
        writer->cached += count + 8;
    }
    return true;
}

/* Gives the line that holds `offset`, unless that is before *from, and moves *from past it. */
static void pick_line(EspfsText *text, uint64_t offset, uint64_t *from, const EspfsPieceSink *sink)
{
    if (offset < *from || offset >= text->size)
        return;
    const uint64_t start = espfs_text_line_start(text, offset, *from);
    EspfsPiece piece = {
        .line = espfs_text_line_number(text, start),
        .opens = true,
        .closes = true,
    };
    const EspfsSpan line = {start, espfs_text_line_end(text, offset)};
    espfs_emit_span(text, line, &piece, sink);
    *from = line.end + 1;
}

static void pick_document_lines(const Picking *picking, uint64_t start)
{
    const Writer *writer = picking->writer;
    EspfsText *text = picking->text;
    uint64_t offsets[PAGE];
    size_t found = PAGE;
    for (uint64_t from = 0; found == PAGE && from < text->size && !text->error;) {
        const uint64_t asked = from;
        if (!espfs_result_offsets(writer->result, picking->file, start + from, offsets, PAGE,
                                  &found, writer->cancel, &text->error))
            break;
        for (size_t i = 0; i < found; i++)
            pick_line(text, offsets[i] - start, &from, picking->sink);
        if (from == asked)
            break;
    }
}

static bool pick_document(void *data, const EspfsDocument *document, GError **error)
{
    Picking *picking = data;
    const EspfsPieceSink *sink = picking->sink;
    if (document->failure)
        return espfs_fail(error, EBADMSG, "%s", document->failure);
    const uint64_t start = picking->start;
    picking->start += document->size;
    EspfsResultPart part;
    if (!espfs_result_part(picking->writer->result, picking->file, start, &part) ||
        part.start >= picking->start)
        return true;
    if (document->member && !espfs_emit_note(ESPFS_PIECE_MEMBER, document->member, sink, error))
        return false;
    if (document->binary)
        return sink->take(sink->data, &(EspfsPiece){.kind = ESPFS_PIECE_END, .withheld = true},
                          error);
    espfs_text_open(picking->text, document, false);
    pick_document_lines(picking, start);
    return espfs_text_finish(picking->text, error);
}

static bool pick_lines(void *data, unsigned worker, const EspfsResultFile *file,
                       const EspfsPieceSink *sink, GError **error)
{
    const Writer *writer = data;
    Picking picking = {writer, file, &writer->texts[worker], sink, 0};
    return espfs_result_documents(writer->result, file,
                                  &(EspfsDocumentSink){pick_document, &picking}, writer->cancel,
                                  error) ||
           espfs_blame_file(file->path, error);
}

static bool write_piece(void *data, const EspfsPiece *piece, GError **error)
{
    Writer *writer = data;
    if (piece->kind == ESPFS_PIECE_MEMBER)
        name_document(writer, (const char *)piece->bytes, piece->size);
    if (piece->withheld)
        g_string_append_printf(writer->out, "Binary file %s matches\n", writer->path->str);
    if (piece->opens)
        append_place(writer, piece->line, ':');
    if (piece->kind == ESPFS_PIECE_TEXT)
        espfs_append(writer->out, piece->bytes, piece->size);
    if (piece->closes)
        g_string_append_c(writer->out, '\n');
    return flush(writer, FLUSH_SIZE, error);
}

static bool write_files(Writer *writer, EspfsView view, GError **error)
{
    size_t count;
    const EspfsResultFile *files = espfs_result_files(writer->result, &count);
    g_autoptr(EspfsExcerpts) excerpts =
        view == ESPFS_VIEW_LINES
            ? espfs_excerpts_new(espfs_result_archive(writer->result)->store, NULL, files, count,
                                 writer->threads, pick_lines, writer)
            : NULL;
    const EspfsPieceSink sink = {write_piece, writer, false};

    for (size_t i = 0; i < count; i++) {
        writer->file = &files[i];
        espfs_quote_path(g_string_truncate(writer->path, 0), files[i].path);
        bool written = true;
        if (view == ESPFS_VIEW_OFFSETS)
            written = write_offsets(writer, &files[i], error);
        else if (view == ESPFS_VIEW_FILES)
            g_string_append_c(g_string_append(writer->out, writer->path->str), '\n');
        else if (view == ESPFS_VIEW_FILES0)
            g_string_append_c(g_string_append(writer->out, files[i].path), '\0');
        else
            written = espfs_excerpts_play(excerpts, i, &sink, error);
        if (!written || !flush(writer, FLUSH_SIZE, error))
            return false;
    }
    return true;
}

bool espfs_view_write(const EspfsResult *result, EspfsView view, const EspfsSink *sink,
                      const EspfsCancel *cancel, GError **error)
{
    g_autoptr(GString) out = g_string_new(NULL);
    Writer writer = {.result = result, .sink = sink, .cancel = cancel, .out = out};
    if (view == ESPFS_VIEW_COUNT) {
        espfs_append_number(out, espfs_result_count(result));
        g_string_append_c(out, '\n');
        return flush(&writer, 1, error);
    }

    g_autoptr(GString) path = g_string_new(NULL);
    g_autoptr(GHashTable) pages = g_hash_table_new_full(NULL, NULL, NULL, g_free);
    const unsigned threads = espfs_processors();
    g_autofree EspfsText *texts = g_new(EspfsText, threads);
    for (unsigned i = 0; i < threads; i++)
        texts[i] = (EspfsText){.store = espfs_result_archive(result)->store, .cancel = cancel};
    writer.path = path;
    writer.pages = pages;
    writer.threads = threads;
    writer.texts = texts;
    const bool written = write_files(&writer, view, error) && flush(&writer, 1, error);
    for (unsigned i = 0; i < threads; i++)
        espfs_text_clear(&texts[i]);
    return written;
}
