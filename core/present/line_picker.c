#include "core/present/line_picker.h"

#include "core/present/excerpts.h"

typedef struct {
    EspfsMatcher *matcher;
    EspfsText *text;
    const EspfsLineChoice *selection;
    const EspfsPieceSink *sink;
    uint64_t shown_end; /* the start of the line after the last one shown, or 0 */
    uint64_t owed;      /* lines of context still to follow it */
} Selector;

static EspfsSpan line_from(const Selector *selector, uint64_t start)
{
    return (EspfsSpan){start, espfs_text_line_end(selector->text, start)};
}

static bool next_visible_match(const Selector *selector, EspfsSpan starts, EspfsSpan *match)
{
    for (; espfs_matcher_next(selector->matcher, starts, match); starts.start = match->start + 1)
        if (match->end > match->start)
            return true;
    return false;
}

static void show_matches(const Selector *selector, EspfsSpan line, EspfsPiece piece)
{
    piece.opens = piece.closes = piece.match = true;
    for (EspfsSpan match; next_visible_match(selector, line, &match); line.start = match.end)
        espfs_emit_span(selector->text, match, piece, selector->sink);
}

static void show_text(const Selector *selector, EspfsSpan line, bool marked, EspfsPiece piece)
{
    piece.opens = true;
    for (EspfsSpan match; marked && next_visible_match(selector, line, &match);
         line.start = match.end) {
        espfs_emit_span(selector->text, (EspfsSpan){line.start, match.start}, piece,
                        selector->sink);
        piece.opens = false;
        piece.match = true;
        espfs_emit_span(selector->text, match, piece, selector->sink);
        piece.match = false;
    }
    piece.closes = true;
    espfs_emit_span(selector->text, line, piece, selector->sink);
}

static void show_line(Selector *selector, EspfsSpan line, bool selected)
{
    const EspfsLineChoice *selection = selector->selection;
    EspfsText *text = selector->text;
    if (!text->error && (selector->shown_end == 0 || line.start != selector->shown_end))
        selector->sink->take(selector->sink->data, &(EspfsPiece){.gap = true}, &text->error);
    selector->shown_end = line.end + 1;

    const EspfsPiece piece = {
        .line = selection->number ? espfs_text_line_number(text, line.start) : 0,
        .selected = selected,
    };
    const bool matches = selected != selection->invert;
    if (selection->show != ESPFS_SHOW_MATCHES)
        show_text(selector, line, matches && selection->show == ESPFS_SHOW_MARKED_LINES, piece);
    else if (matches)
        show_matches(selector, line, piece);
}

/* Shows the context that is owed, as far as it starts before `end`. */
static void show_after(Selector *selector, uint64_t end)
{
    for (; selector->owed > 0 && selector->shown_end < end && !selector->text->error;
         selector->owed--)
        show_line(selector, line_from(selector, selector->shown_end), false);
}

static void show_before(Selector *selector, uint64_t end)
{
    uint64_t start = end;
    for (uint64_t i = 0; i < selector->selection->before && start > selector->shown_end; i++)
        start = espfs_text_line_start(selector->text, start - 1, selector->shown_end);
    for (; start < end && !selector->text->error; start = selector->shown_end)
        show_line(selector, line_from(selector, start), false);
}

/* `from` is the start of a line. Gives an offset in the next line to select. */
static bool next_selected(const Selector *selector, uint64_t from, uint64_t *offset)
{
    EspfsText *text = selector->text;
    EspfsSpan match;
    if (!selector->selection->invert) {
        if (from >= text->size ||
            !espfs_matcher_next(selector->matcher, (EspfsSpan){from, ESPFS_NOWHERE}, &match))
            return false;
        *offset = match.start;
        return true;
    }
    for (*offset = from; *offset < text->size;) {
        const uint64_t next = espfs_text_line_end(text, *offset) + 1;
        if (!espfs_matcher_next(selector->matcher, (EspfsSpan){*offset, next}, &match))
            return !text->error;
        *offset = next;
    }
    return false;
}

uint64_t espfs_pick_lines(EspfsMatcher *matcher, EspfsText *text, const EspfsLineChoice *selection,
                          const EspfsPieceSink *sink)
{
    Selector selector = {.matcher = matcher, .text = text, .selection = selection, .sink = sink};
    uint64_t count = 0;
    uint64_t offset;
    for (uint64_t from = 0;
         count < selection->max_count && next_selected(&selector, from, &offset);) {
        count++;
        if (selection->show == ESPFS_SHOW_NOTHING) {
            if (count < selection->max_count)
                from = espfs_text_line_end(text, offset) + 1;
            continue;
        }
        const uint64_t start = espfs_text_line_start(text, offset, from);
        const EspfsSpan line = {start, espfs_text_line_end(text, offset)};
        show_after(&selector, line.start);
        show_before(&selector, line.start);
        show_line(&selector, line, true);
        selector.owed = selection->after;
        from = line.end + 1;
    }
    show_after(&selector, text->size);
    return count;
}
