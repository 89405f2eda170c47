#include "core/present/line_picker.h"

#include "core/present/excerpts.h"

/* Matches that may span lines are one series through the whole text, each starting at or after the
 * end of the last, wherever the lines are that are asked about. */
typedef struct {
    uint64_t asked; /* the last position asked about */
    uint64_t
        clear; /* a position, no later than any that will be asked about, that is in no match */
    uint64_t resume; /* where to look for the next match */
    bool holds;      /* `match` is the last one found */
    EspfsSpan match;
} Series;

typedef struct {
    EspfsMatcher *matcher;
    EspfsText *text;
    const EspfsLineChoice *selection;
    const EspfsPieceSink *sink;
    uint64_t shown_end; /* the start of the line after the last one shown, or 0 */
    uint64_t owed;      /* lines of context still to follow it */
    bool spans_lines;
    Series series;
    uint64_t column; /* the last one worked out */
} Selector;

/* Goes through the matches that touch a line. */
typedef struct {
    EspfsSpan line;
    uint64_t position;
    uint64_t last_end; /* of the last match, or ESPFS_NOWHERE */
} Walk;

static EspfsSpan line_from(const Selector *selector, uint64_t start)
{
    return (EspfsSpan){start, espfs_text_line_end(selector->text, start)};
}

static uint64_t position_after(EspfsSpan match)
{
    return MAX(match.end, match.start + 1);
}

static bool ends_in_newline(EspfsText *text)
{
    const uint8_t *last = espfs_text_load(text, (EspfsSpan){text->size - 1, text->size});
    return last && *last == '\n';
}

static bool advance_series(Selector *selector)
{
    Series *series = &selector->series;
    const uint64_t last_end = series->holds ? series->match.end : ESPFS_NOWHERE;
    do {
        series->holds =
            series->resume != ESPFS_NOWHERE &&
            espfs_matcher_next(selector->matcher, (EspfsSpan){series->resume, ESPFS_NOWHERE},
                               &series->match);
        /* There is no line after the last newline. */
        if (series->holds && series->match.start == selector->text->size)
            series->holds = !ends_in_newline(selector->text);
        series->resume = series->holds ? position_after(series->match) : ESPFS_NOWHERE;
    } while (series->holds && series->match.end == last_end);
    return series->holds;
}

/* The first match that starts within `starts`, or runs into it from an earlier line. */
static bool next_match(Selector *selector, EspfsSpan starts, EspfsSpan *match)
{
    if (!selector->spans_lines)
        return espfs_matcher_next(selector->matcher, starts, match);
    Series *series = &selector->series;
    if (starts.start < series->asked)
        *series = (Series){.clear = series->clear, .resume = series->clear};
    series->asked = starts.start;
    while (!series->holds || position_after(series->match) <= starts.start)
        if (!advance_series(selector))
            return false;
    *match = series->match;
    return match->start < starts.end;
}

static Walk walk_of(EspfsSpan line)
{
    return (Walk){line, line.start, ESPFS_NOWHERE};
}

/* As in ripgrep, an empty match right at the end of another is none. */
static bool walk_on(Selector *selector, Walk *walk, EspfsSpan *match)
{
    do {
        if (walk->position > walk->line.end ||
            !next_match(selector, (EspfsSpan){walk->position, walk->line.end + 1}, match))
            return false;
        walk->position = position_after(*match);
    } while (match->end == walk->last_end);
    walk->last_end = match->end;
    return true;
}

/* A match from an earlier line keeps the column that it had there. */
static uint64_t column_of(Selector *selector, EspfsSpan line, EspfsSpan match)
{
    if (selector->selection->column && match.start >= line.start)
        selector->column = match.start - line.start + 1;
    return selector->column;
}

static EspfsSpan clip(EspfsSpan match, EspfsSpan line)
{
    return (EspfsSpan){MAX(match.start, line.start), MIN(match.end, line.end)};
}

static uint64_t count_matches(Selector *selector, EspfsSpan line)
{
    uint64_t count = 0;
    Walk walk = walk_of(line);
    for (EspfsSpan match; walk_on(selector, &walk, &match);)
        count += match.start >= line.start;
    return count;
}

static void show_matches(Selector *selector, EspfsSpan line, EspfsPiece *piece)
{
    piece->opens = piece->closes = piece->match = true;
    Walk walk = walk_of(line);
    for (EspfsSpan match; walk_on(selector, &walk, &match);) {
        piece->column = column_of(selector, line, match);
        match = clip(match, line);
        if (match.end > match.start)
            espfs_emit_span(selector->text, match, piece, selector->sink);
    }
}

/* Shows the text from rest->start to the end of `match`, if that is not empty. */
static void show_marked(const Selector *selector, EspfsSpan *rest, EspfsSpan match,
                        EspfsPiece *piece)
{
    match = clip(match, *rest);
    if (match.end == match.start)
        return;
    espfs_emit_span(selector->text, (EspfsSpan){rest->start, match.start}, piece, selector->sink);
    piece->opens = false;
    piece->match = true;
    espfs_emit_span(selector->text, match, piece, selector->sink);
    piece->match = false;
    rest->start = match.end;
}

static void show_rest(const Selector *selector, EspfsSpan rest, EspfsPiece *piece)
{
    piece->closes = true;
    espfs_emit_span(selector->text, rest, piece, selector->sink);
}

static void show_text(Selector *selector, EspfsSpan line, EspfsPiece *piece)
{
    const bool marked = selector->selection->show == ESPFS_SHOW_MARKED_LINES;
    Walk walk = walk_of(line);
    EspfsSpan match;
    bool more = (marked || selector->selection->column) && walk_on(selector, &walk, &match);
    if (more)
        piece->column = column_of(selector, line, match);
    for (; more && marked; more = walk_on(selector, &walk, &match))
        show_marked(selector, &line, match, piece);
    show_rest(selector, line, piece);
}

static void show_per_match(Selector *selector, EspfsSpan line, const EspfsPiece *model)
{
    Walk walk = walk_of(line);
    for (EspfsSpan match; walk_on(selector, &walk, &match);) {
        if (match.start < line.start)
            continue;
        EspfsSpan rest = line;
        EspfsPiece piece = *model;
        piece.column = column_of(selector, line, match);
        show_marked(selector, &rest, match, &piece);
        show_rest(selector, rest, &piece);
    }
}

static void show_line(Selector *selector, EspfsSpan line, bool selected)
{
    const EspfsLineChoice *selection = selector->selection;
    EspfsText *text = selector->text;
    if (!text->error && (selector->shown_end == 0 || line.start != selector->shown_end))
        selector->sink->take(selector->sink->data, &(EspfsPiece){.kind = ESPFS_PIECE_GAP},
                             &text->error);
    selector->shown_end = line.end + 1;

    EspfsPiece piece = {
        .line = selection->number ? espfs_text_line_number(text, line.start) : 0,
        .opens = true,
        .selected = selected,
    };
    if (selected == selection->invert) {
        if (selection->show != ESPFS_SHOW_MATCHES)
            show_rest(selector, line, &piece);
    } else if (selection->show == ESPFS_SHOW_MATCHES) {
        show_matches(selector, line, &piece);
    } else if (selection->show == ESPFS_SHOW_LINE_PER_MATCH) {
        show_per_match(selector, line, &piece);
    } else {
        show_text(selector, line, &piece);
    }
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
static bool next_selected(Selector *selector, uint64_t from, uint64_t *offset)
{
    EspfsText *text = selector->text;
    EspfsSpan match;
    if (!selector->selection->invert) {
        if (from >= text->size || !next_match(selector, (EspfsSpan){from, ESPFS_NOWHERE}, &match))
            return false;
        *offset = MAX(match.start, from);
        return true;
    }
    selector->series.clear = from;
    for (*offset = from; *offset < text->size;) {
        const uint64_t next = espfs_text_line_end(text, *offset) + 1;
        if (!next_match(selector, (EspfsSpan){*offset, next}, &match))
            return !text->error;
        *offset = next;
    }
    return false;
}

/* Returns the number of selected lines, and looks at no more of them than it must. */
static uint64_t count_lines(Selector *selector)
{
    const uint64_t most = selector->selection->max_count;
    uint64_t count = 0;
    uint64_t offset;
    for (uint64_t from = 0; count < most && next_selected(selector, from, &offset);)
        if (++count < most)
            from = espfs_text_line_end(selector->text, offset) + 1;
    return count;
}

uint64_t espfs_pick_lines(EspfsMatcher *matcher, EspfsText *text, bool spans_lines,
                          const EspfsLineChoice *selection, const EspfsPieceSink *sink)
{
    Selector selector = {matcher, text, selection, sink, .spans_lines = spans_lines};
    const bool shows = selection->show != ESPFS_SHOW_NOTHING;
    if (!shows && (!selection->count_matches || selection->invert))
        return count_lines(&selector);

    const bool joins = spans_lines && !selection->invert;
    uint64_t count = 0;
    uint64_t matches = 0;
    uint64_t offset;
    for (uint64_t from = 0;
         (count < selection->max_count || joins) && next_selected(&selector, from, &offset);) {
        const uint64_t start = espfs_text_line_start(text, offset, from);
        const EspfsSpan line = {start, espfs_text_line_end(text, offset)};
        if (!joins || count == 0 || start != from) {
            if (count == selection->max_count)
                break;
            count++;
        }
        from = line.end + 1;
        if (!shows) {
            matches += count_matches(&selector, line);
            continue;
        }
        show_after(&selector, line.start);
        show_before(&selector, line.start);
        show_line(&selector, line, true);
        selector.owed = selection->after;
    }
    show_after(&selector, text->size);
    return shows ? count : matches;
}
