#include "core/search/text.h"

#include "core/store/chunker.h"

enum {
    LEAST_READ_AHEAD = 256,
    JUMPY_READ_AHEAD = 2 << 10,
    MOST_READ_AHEAD = 256 << 10,
    LINE_GUESS = 96,   /* how far the start of a line is first looked for */
    SHORT_COUNT = 512, /* newlines are counted this far without asking for a mark */
};

void espfs_text_clear(EspfsText *text)
{
    g_clear_error(&text->error);
    g_clear_pointer(&text->buffer, g_free);
    text->capacity = 0;
}

void espfs_text_open(EspfsText *text, const EspfsDocument *document, bool nul_ends_line)
{
    g_clear_error(&text->error);
    text->probe = espfs_store_probe(text->store);
    text->unchecked = false;
    text->document = *document;
    text->size = document->size;
    text->nul_ends_line = nul_ends_line;
    text->window = text->stretch = (EspfsSpan){0};
    text->read_ahead = LEAST_READ_AHEAD;
    text->numbered = false;
    text->counted = (EspfsLineMark){0};
}

bool espfs_text_check(EspfsText *text)
{
    if (text->unchecked && !text->error)
        espfs_probe_end(&text->probe, &text->error);
    text->unchecked = false;
    return !text->error;
}

bool espfs_text_finish(EspfsText *text, GError **error)
{
    if (espfs_text_check(text))
        return true;
    g_propagate_error(error, g_steal_pointer(&text->error));
    return false;
}

bool espfs_blame_file(const char *path, GError **error)
{
    if (error && ((*error)->code == E2BIG || (*error)->code == EBADMSG))
        g_prefix_error(error, "%s: ", path);
    return false;
}

void espfs_text_expect_scan(EspfsText *text)
{
    text->read_ahead = MOST_READ_AHEAD;
}

void espfs_text_expect_jumps(EspfsText *text)
{
    text->read_ahead = MIN(text->read_ahead, JUMPY_READ_AHEAD);
}

uint64_t espfs_text_step_end(const EspfsText *text, uint64_t from, size_t overhang)
{
    const uint64_t end = MIN(text->size, from + CLAMP(from, LEAST_READ_AHEAD, ESPFS_TEXT_CHUNK));
    const uint64_t loaded = text->window.end == text->size
                                ? text->size
                                : espfs_step_back(text->window.end, overhang, 0);
    return loaded > from && text->window.start <= from ? MIN(loaded, from + ESPFS_TEXT_CHUNK) : end;
}

static bool reserve(EspfsText *text, size_t size)
{
    if (text->buffer && size <= text->capacity)
        return true;
    size = MAX(size, ESPFS_TEXT_CHUNK);
    uint8_t *buffer = g_try_realloc(text->buffer, size);
    if (!buffer)
        return espfs_fail(&text->error, ENOMEM, "a line of %zu bytes: out of memory", size);
    text->buffer = buffer;
    text->capacity = size;
    return true;
}

static bool peek(EspfsText *text, uint64_t offset, uint8_t *bytes, size_t size)
{
    const EspfsDocument *document = &text->document;
    if (document->spool)
        return espfs_document_read(text->store, document, offset, bytes, size, &text->error);
    text->unchecked = true;
    return espfs_store_peek(text->store, &text->probe, document->content,
                            offset + document->skipped, bytes, size, &text->error);
}

static bool read_bytes(EspfsText *text, uint64_t offset, uint8_t *bytes, size_t size)
{
    enum {
        UNPOLLED = 4 << 20
    };
    for (size_t done = 0; done < size; done += UNPOLLED)
        if (espfs_cancelled(text->cancel, &text->error) ||
            !peek(text, offset + done, bytes + done, MIN(size - done, UNPOLLED)))
            return false;
    for (size_t i = 0; text->nul_ends_line && i < size; i++)
        bytes[i] = bytes[i] ? bytes[i] : '\n';
    return true;
}

static bool holds(const EspfsText *text, uint64_t offset)
{
    return text->buffer && offset >= text->window.start && offset <= text->window.end;
}

/* Counts the newlines that are about to leave the window, which saves reading them again. */
static void carry_count(EspfsText *text, uint64_t new_start)
{
    EspfsLineMark *counted = &text->counted;
    const uint64_t end = MIN(new_start, text->window.end);
    if (!text->numbered || !holds(text, counted->offset) || counted->offset >= end)
        return;
    counted->newlines += espfs_count_newlines(text->buffer + (counted->offset - text->window.start),
                                              (size_t)(end - counted->offset));
    counted->offset = end;
}

/* Reading ahead grows while loads follow one another closely, and falls back when they do not. */
static bool move_window(EspfsText *text, EspfsSpan span)
{
    const EspfsSpan old = text->window;
    carry_count(text, span.start);
    if (old.end > 0 && span.start > old.end + text->read_ahead)
        text->read_ahead = LEAST_READ_AHEAD;
    else if (old.end > 0 && span.start >= old.start)
        text->read_ahead = MIN(2 * text->read_ahead, MOST_READ_AHEAD);
    span.end = MIN(text->size, span.end + text->read_ahead);
    if (!reserve(text, span.end - span.start))
        return false;

    size_t kept = 0;
    if (span.start >= old.start && span.start < old.end) {
        kept = old.end - span.start;
        memmove(text->buffer, text->buffer + (span.start - old.start), kept);
    }
    text->window = span;
    return read_bytes(text, span.start + kept, text->buffer + kept, span.end - span.start - kept);
}

const uint8_t *espfs_text_load(EspfsText *text, EspfsSpan span)
{
    if (text->error)
        return NULL;
    const bool held =
        text->buffer && span.start >= text->window.start && span.end <= text->window.end;
    if (!held && !move_window(text, span))
        return NULL;
    return text->buffer + (span.start - text->window.start);
}

uint64_t espfs_text_hole_end(EspfsText *text, uint64_t offset)
{
    const EspfsDocument *document = &text->document;
    if (text->error || offset >= text->size || document->spool)
        return offset;
    if (offset < text->stretch.start || offset >= text->stretch.end) {
        text->stretch.start = offset;
        if (!espfs_store_span(text->store, document->content, offset + document->skipped,
                              &text->stretch_is_hole, &text->stretch.end, &text->error))
            return offset;
        text->stretch.end -= document->skipped;
    }
    return text->stretch_is_hole ? text->stretch.end : offset;
}

uint64_t espfs_text_line_start(EspfsText *text, uint64_t offset, uint64_t floor)
{
    uint64_t reach = LINE_GUESS;
    while (offset > floor) {
        uint64_t start = espfs_step_back(offset, reach, floor);
        if (reach >= ESPFS_TEXT_CHUNK && !text->nul_ends_line &&
            espfs_text_hole_end(text, start) >= offset) {
            offset = start;
            reach *= 2;
            continue;
        }
        if (reach > MOST_READ_AHEAD) {
            reach /= 2;
            continue;
        }
        if (offset > text->window.start && offset <= text->window.end)
            start = MAX(floor, text->window.start);
        const uint8_t *bytes = espfs_text_load(text, (EspfsSpan){start, offset});
        if (!bytes)
            break;
        const uint8_t *newline = memrchr(bytes, '\n', offset - start);
        if (newline)
            return start + (uint64_t)(newline - bytes) + 1;
        offset = start;
        reach *= 2;
    }
    return floor;
}

uint64_t espfs_text_line_end(EspfsText *text, uint64_t offset)
{
    const uint64_t first = offset;
    while (offset < text->size) {
        const uint8_t *bytes = espfs_text_load(text, (EspfsSpan){offset, offset + 1});
        if (!bytes)
            break;
        const uint8_t *newline = memchr(bytes, '\n', text->window.end - offset);
        if (newline)
            return offset + (uint64_t)(newline - bytes);
        offset = text->window.end;
        if (offset - first >= ESPFS_TEXT_CHUNK && !text->nul_ends_line)
            offset = espfs_text_hole_end(text, offset);
    }
    return text->size;
}

static uint64_t count_newlines(EspfsText *text, uint64_t start, uint64_t end)
{
    uint64_t count = 0;
    for (; start < end; start += ESPFS_TEXT_CHUNK) {
        const size_t size = (size_t)MIN(end - start, ESPFS_TEXT_CHUNK);
        const uint8_t *at = espfs_text_load(text, (EspfsSpan){start, start + size});
        if (!at)
            break;
        count += espfs_count_newlines(at, size);
    }
    return count;
}

static uint64_t distance(uint64_t first, uint64_t second)
{
    return MAX(first, second) - MIN(first, second);
}

uint64_t espfs_text_line_number(EspfsText *text, uint64_t offset)
{
    EspfsLineMark mark = text->counted;
    const EspfsDocument *document = &text->document;
    const uint32_t half_gap = espfs_store_line_stride(text->store) / 2;
    const bool loaded = holds(text, mark.offset) && holds(text, offset);
    text->numbered = true;
    if (!text->error && !document->spool && !loaded &&
        distance(mark.offset, offset) > SHORT_COUNT) {
        EspfsLineMark near =
            espfs_store_line_mark(text->store, &text->probe, document->content,
                                  MIN(offset + half_gap, text->size - 1) + document->skipped);
        text->unchecked = true;
        near.offset = espfs_step_back(near.offset, document->skipped, 0);
        if (distance(near.offset, offset) < distance(mark.offset, offset))
            mark = near;
    }
    const uint64_t newlines = mark.newlines + count_newlines(text, mark.offset, offset) -
                              count_newlines(text, offset, mark.offset);
    text->counted = (EspfsLineMark){offset, newlines};
    return newlines + 1;
}
