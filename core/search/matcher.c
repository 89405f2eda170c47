/* Each pattern that can match in the content has a lane. A lane has no match that starts between
 * the last `starts.start` and its position. Lanes advance in bounded steps and stay close together,
 * so that they share the text's window. */
#include "core/search/matcher.h"

#include "core/search/line_scan.h"

enum {
    CURSOR_BATCH = 128,
    /* With more than one lead in this many bytes, reading them all is quicker than asking where. */
    DENSE_LEADS = 128,
    /* The worst that an expression does to this much text takes about a tenth of a second. */
    BYTES_PER_POLL = 2048,
};

/* The offsets of one lead. */
typedef struct {
    const EspfsFound *found;
    uint64_t offsets[CURSOR_BATCH];
    size_t next;
    size_t count;
    bool more;
} Cursor;

typedef struct {
    const EspfsPattern *pattern;
    size_t first_cursor;
    size_t cursor_count; /* 0 if the lane scans */
    size_t sure_length;  /* if not 0, the one lead gives the matches, which have this length */
    uint64_t position;
    bool found; /* `match` starts at the position */
    EspfsSpan match;
    bool in_line;       /* `scan` has been begun */
    uint64_t next_line; /* where the line after that one starts */
    EspfsLineScan scan;
} Lane;

struct EspfsMatcher {
    const EspfsPlan *plan;
    bool any_end;
    EspfsText text;
    EspfsRegexRun **runs; /* by pattern, made on first need */
    GArray *lanes;
    GArray *cursors;
    uint64_t from;     /* of the last search */
    uint64_t unpolled; /* bytes passed over since cancellation was last polled */
};

EspfsMatcher *espfs_matcher_new(const EspfsPlan *plan, bool any_end, const EspfsCancel *cancel)
{
    EspfsMatcher *matcher = g_new(EspfsMatcher, 1);
    *matcher = (EspfsMatcher){
        .plan = plan,
        .any_end = any_end,
        .text = {.store = plan->store, .cancel = cancel},
        .runs = g_new0(EspfsRegexRun *, plan->query->count),
        .lanes = g_array_new(FALSE, FALSE, sizeof(Lane)),
        .cursors = g_array_new(FALSE, FALSE, sizeof(Cursor)),
    };
    return matcher;
}

void espfs_matcher_free(EspfsMatcher *matcher)
{
    if (!matcher)
        return;
    for (size_t i = 0; i < matcher->plan->query->count; i++)
        espfs_regex_run_free(matcher->runs[i]);
    g_free(matcher->runs);
    g_array_unref(matcher->lanes);
    g_array_unref(matcher->cursors);
    espfs_text_clear(&matcher->text);
    g_free(matcher);
}

/* With no leads, the lane scans. */
static void add_lane(EspfsMatcher *matcher, uint32_t index, const EspfsLead *leads, size_t count)
{
    const EspfsPattern *pattern = &matcher->plan->query->patterns[index];
    if (pattern->regex && !matcher->runs[index])
        matcher->runs[index] = espfs_regex_run_new(pattern->regex, matcher->text.cancel);
    const Lane lane = {
        .pattern = pattern,
        .first_cursor = matcher->cursors->len,
        .cursor_count = count,
        .sure_length = count == 1 ? leads->sure_length : 0,
        .scan = {.run = matcher->runs[index], .utf8 = pattern->utf8, .any_end = matcher->any_end},
    };
    g_array_append_val(matcher->lanes, lane);
    g_array_set_size(matcher->cursors, (guint)(lane.first_cursor + count));
    for (size_t i = 0; i < count; i++)
        g_array_index(matcher->cursors, Cursor, lane.first_cursor + i).found = leads[i].found;
    if (count == 0)
        espfs_text_expect_scan(&matcher->text);
}

static void rewind_lanes(EspfsMatcher *matcher)
{
    for (guint i = 0; i < matcher->lanes->len; i++) {
        Lane *lane = &g_array_index(matcher->lanes, Lane, i);
        lane->position = 0;
        lane->found = lane->in_line = false;
    }
    for (guint i = 0; i < matcher->cursors->len; i++) {
        Cursor *cursor = &g_array_index(matcher->cursors, Cursor, i);
        cursor->next = cursor->count = 0;
        cursor->more = true;
    }
    matcher->from = 0;
}

EspfsText *espfs_matcher_open(EspfsMatcher *matcher, const EspfsDocument *document,
                              bool nul_ends_line)
{
    const EspfsPlan *plan = matcher->plan;
    espfs_text_open(&matcher->text, document, nul_ends_line);
    g_array_set_size(matcher->lanes, 0);
    g_array_set_size(matcher->cursors, 0);
    /* The index knows nothing of where things are in a spool. */
    const size_t scans = document->spool ? plan->query->count : plan->scanned->len;
    for (uint32_t i = 0; i < scans; i++)
        add_lane(matcher, document->spool ? i : g_array_index(plan->scanned, uint32_t, i), NULL, 0);

    size_t count = 0;
    const EspfsLead *leads =
        document->spool ? NULL : espfs_plan_leads(plan, document->content, &count);
    for (size_t first = 0, end = 0; first < count; first = end) {
        uint64_t hits = 0;
        for (; end < count && leads[end].pattern == leads[first].pattern; end++)
            hits += leads[end].count;
        add_lane(matcher, leads[first].pattern, leads + first,
                 hits > document->size / DENSE_LEADS ? 0 : end - first);
    }
    rewind_lanes(matcher);
    return &matcher->text;
}

static uint64_t cursor_seek(Cursor *cursor, EspfsText *text, uint64_t from)
{
    const EspfsDocument *document = &text->document;
    from += document->skipped;
    while (cursor->next < cursor->count && cursor->offsets[cursor->next] < from)
        cursor->next++;
    if (cursor->next == cursor->count && cursor->more && !text->error) {
        cursor->next = 0;
        if (!espfs_found_offsets(cursor->found, document->content, from, cursor->offsets,
                                 CURSOR_BATCH, &cursor->count, text->cancel, &text->error))
            cursor->count = 0;
        cursor->more = cursor->count == CURSOR_BATCH;
    }
    return cursor->next < cursor->count ? cursor->offsets[cursor->next] - document->skipped
                                        : ESPFS_NOWHERE;
}

/* Where the first of the lane's factors starts, from its position on. A scan finds one anywhere. */
static uint64_t next_candidate(EspfsMatcher *matcher, const Lane *lane)
{
    uint64_t first = lane->cursor_count > 0 ? ESPFS_NOWHERE : lane->position;
    for (size_t i = 0; i < lane->cursor_count; i++) {
        Cursor *cursor = &g_array_index(matcher->cursors, Cursor, lane->first_cursor + i);
        const uint64_t offset = cursor_seek(cursor, &matcher->text, lane->position);
        first = MIN(first, offset);
    }
    return first < matcher->text.size ? first : ESPFS_NOWHERE;
}

static void confirm_literal(EspfsText *text, Lane *lane, EspfsSpan starts)
{
    const EspfsLiteral *literal = lane->pattern->literal;
    const EspfsSpan span = {
        espfs_step_back(starts.start, ESPFS_UTF8_MAX, 0),
        MIN(text->size, starts.end + espfs_literal_reach(literal) + ESPFS_UTF8_MAX),
    };
    const uint8_t *bytes = espfs_text_load(text, span);
    const EspfsSpan within = {starts.start - span.start, starts.end - span.start};
    lane->position = starts.end;
    lane->found =
        bytes && espfs_literal_find(literal, bytes, span.end - span.start, within, &lane->match);
    lane->match.start += span.start;
    lane->match.end += span.start;
}

static void step_literal(EspfsMatcher *matcher, Lane *lane)
{
    EspfsText *text = &matcher->text;
    const EspfsLiteral *literal = lane->pattern->literal;
    const size_t reach = espfs_literal_reach(literal);
    const size_t nul_count = espfs_literal_nul_count(literal);
    const uint64_t candidate = next_candidate(matcher, lane);
    if (candidate == ESPFS_NOWHERE || (nul_count > 0 && text->nul_ends_line)) {
        lane->position = ESPFS_NOWHERE;
    } else if (lane->cursor_count == 0) {
        uint64_t start = candidate;
        if (nul_count < reach && text->size - start > ESPFS_TEXT_CHUNK)
            start = espfs_step_back(espfs_text_hole_end(text, start), reach, start);
        /* What is loaded is used up first, or each hit would move the window. */
        const uint64_t loaded = espfs_step_back(text->window.end, reach + ESPFS_UTF8_MAX, 0);
        const uint64_t end = MIN(text->size, start + ESPFS_TEXT_CHUNK);
        confirm_literal(text, lane, (EspfsSpan){start, loaded > start ? MIN(loaded, end) : end});
    } else if (lane->sure_length > 0) {
        lane->found = true;
        lane->match = (EspfsSpan){candidate, MIN(candidate + lane->sure_length, text->size)};
    } else {
        const uint64_t start = espfs_step_back(candidate, reach, lane->position);
        confirm_literal(text, lane, (EspfsSpan){start, candidate + 1});
    }
}

/* The end of `line` without a CR, if that is no part of it. */
static uint64_t matched_end(EspfsMatcher *matcher, EspfsSpan line)
{
    if (!(matcher->plan->query->flags & ESPFS_QUERY_CRLF) || line.start == line.end)
        return line.end;
    const uint8_t *last = espfs_text_load(&matcher->text, (EspfsSpan){line.end - 1, line.end});
    return line.end - (last && *last == '\r');
}

/* Returns false if no line is left that could match. To a pattern that spans lines, the whole text
 * is one. */
static bool enter_line(EspfsMatcher *matcher, Lane *lane)
{
    EspfsText *text = &matcher->text;
    const uint64_t floor = lane->in_line ? lane->next_line : 0;
    lane->position = MAX(lane->position, floor);
    const uint64_t candidate = next_candidate(matcher, lane);
    if (candidate == ESPFS_NOWHERE)
        return false;
    EspfsSpan line = {0, text->size};
    lane->next_line = text->size + 1;
    if (!lane->pattern->spans_lines) {
        line.start = espfs_text_line_start(text, candidate, floor);
        line.end = espfs_text_line_end(text, candidate);
        lane->next_line = line.end + 1;
        line.end = matched_end(matcher, line);
    }
    espfs_line_scan_begin(&lane->scan, line);
    lane->position = MAX(lane->position, line.start);
    lane->in_line = true;
    return !text->error;
}

/* Whether the rest of the line at hand could hold a match. */
static bool line_goes_on(EspfsMatcher *matcher, const Lane *lane)
{
    return lane->in_line && lane->position <= lane->scan.line.end &&
           (lane->cursor_count == 0 || next_candidate(matcher, lane) <= lane->scan.line.end);
}

static void step_regex(EspfsMatcher *matcher, Lane *lane)
{
    EspfsText *text = &matcher->text;
    const EspfsSpan *line = &lane->scan.line;
    if (!line_goes_on(matcher, lane) && !enter_line(matcher, lane)) {
        lane->position = ESPFS_NOWHERE;
        return;
    }
    lane->found = lane->position <= line->end &&
                  espfs_line_scan_step(&lane->scan, text, &lane->position, &lane->match);
    /* A hole is then a series of empty lines, and this was one of them. */
    if (!lane->found && text->nul_ends_line && line->start == line->end)
        lane->position = espfs_text_hole_end(text, lane->position);
}

/* Steps until the lane has found a match, or has come to `horizon`. */
static void advance(EspfsMatcher *matcher, Lane *lane, uint64_t horizon)
{
    EspfsText *text = &matcher->text;
    while (!lane->found && lane->position < horizon && !text->error) {
        const uint64_t before = lane->position;
        if (lane->pattern->literal)
            step_literal(matcher, lane);
        else
            step_regex(matcher, lane);
        if (lane->found)
            lane->position = lane->match.start;
        matcher->unpolled += 1 + MIN(lane->position - before, BYTES_PER_POLL);
        if (matcher->unpolled >= BYTES_PER_POLL && !text->error) {
            matcher->unpolled = 0;
            espfs_cancelled(text->cancel, &text->error);
        }
    }
}

/* At one position, a lane that may yet find a match comes first, and then the longest match. */
static bool comes_before(const Lane *lane, const Lane *other)
{
    if (lane->position != other->position)
        return lane->position < other->position;
    return other->found && (!lane->found || lane->match.end > other->match.end);
}

bool espfs_matcher_next(EspfsMatcher *matcher, EspfsSpan starts, EspfsSpan *match)
{
    if (starts.start < matcher->from)
        rewind_lanes(matcher);
    matcher->from = starts.start;

    for (uint64_t hindmost = starts.start; hindmost < starts.end;) {
        const uint64_t horizon = hindmost + MIN(starts.end - hindmost, ESPFS_TEXT_CHUNK);
        const Lane *first = NULL;
        for (guint i = 0; i < matcher->lanes->len; i++) {
            Lane *lane = &g_array_index(matcher->lanes, Lane, i);
            if (lane->position < starts.start) {
                lane->position = starts.start;
                lane->found = false;
            }
            advance(matcher, lane, horizon);
            if (!first || comes_before(lane, first))
                first = lane;
        }
        if (!first || matcher->text.error)
            return false;
        if (first->found) {
            *match = first->match;
            return match->start < starts.end;
        }
        hindmost = first->position;
    }
    return false;
}
