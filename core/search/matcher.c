/* Each pattern that can match in the content has a lane. A lane has no match that starts between
 * the last `starts.start` and its position. Lanes advance in bounded steps and stay close together,
 * so that they share the text's window. */
#include "core/search/matcher.h"

#include "core/search/candidates.h"
#include "core/search/line_scan.h"

enum {
    /* With more than one lead in this many bytes, reading them all is quicker than asking where. */
    DENSE_LEADS = 1500,
    MOST_LITERAL_LANES = 16, /* where one for their set would do */
    /* The worst that an expression does to this much text takes about a tenth of a second. */
    BYTES_PER_POLL = 2048,
};

/* What the lanes of a pattern use, made on first need. */
typedef struct {
    EspfsRegexRun *run;
    EspfsCandidates *candidates;
} Tools;

typedef struct {
    const EspfsPattern *pattern;
    EspfsCandidates *candidates;
    bool scans;
    size_t sure_length; /* if not 0, the one lead gives the matches, which have this length */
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
    Tools *tools; /* by pattern */
    GArray *lanes;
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
        .tools = g_new0(Tools, plan->query->count + 1),
        .lanes = g_array_new(FALSE, FALSE, sizeof(Lane)),
    };
    return matcher;
}

void espfs_matcher_free(EspfsMatcher *matcher)
{
    if (!matcher)
        return;
    for (size_t i = 0; i <= matcher->plan->query->count; i++) {
        espfs_candidates_free(matcher->tools[i].candidates);
        espfs_regex_run_free(matcher->tools[i].run);
    }
    g_free(matcher->tools);
    g_array_unref(matcher->lanes);
    espfs_text_clear(&matcher->text);
    g_free(matcher);
}

/* With no leads, the lane scans. */
static void add_lane(EspfsMatcher *matcher, uint32_t index, const EspfsLead *leads, size_t count)
{
    const EspfsPattern *pattern = &matcher->plan->query->patterns[index];
    Tools *tools = &matcher->tools[index];
    if (!tools->candidates) {
        tools->run =
            pattern->regex ? espfs_regex_run_new(pattern->regex, matcher->text.cancel) : NULL;
        tools->candidates = espfs_candidates_new(matcher->plan, index, tools->run, &matcher->text);
    }
    const Lane lane = {
        .pattern = pattern,
        .candidates = tools->candidates,
        .scans = count == 0,
        .sure_length = count == 1 ? leads->sure_length : 0,
        .scan = {.run = tools->run, .utf8 = pattern->utf8, .any_end = matcher->any_end},
    };
    g_array_append_val(matcher->lanes, lane);
    espfs_candidates_open(lane.candidates, leads, count);
    if (lane.scans && matcher->plan->purpose != ESPFS_FOR_FIRST)
        espfs_text_expect_scan(&matcher->text);
}

static void rewind_lanes(EspfsMatcher *matcher)
{
    for (guint i = 0; i < matcher->lanes->len; i++) {
        Lane *lane = &g_array_index(matcher->lanes, Lane, i);
        lane->position = 0;
        lane->found = lane->in_line = false;
        espfs_candidates_rewind(lane->candidates);
    }
    matcher->from = 0;
}

static bool are_dense(const EspfsLead *leads, size_t count, uint64_t size)
{
    uint64_t room = size / DENSE_LEADS + 1;
    for (size_t i = 0; i < count; room -= leads[i++].count)
        if (leads[i].count > room)
            return true;
    return false;
}

static void add_lanes_by_plan(EspfsMatcher *matcher)
{
    const EspfsPlan *plan = matcher->plan;
    const EspfsPattern *patterns = plan->query->patterns;
    const uint32_t set = (uint32_t)plan->query->count;
    const uint64_t size = matcher->text.size;
    size_t count;
    const EspfsLead *leads = espfs_plan_leads(plan, matcher->text.document.content, &count);
    /* The leads of the literals come first, unless the plan has their set scan. */
    const bool by_set = patterns[set].set && count > 0 && patterns[leads->pattern].literal &&
                        (count > MOST_LITERAL_LANES || are_dense(leads, count, size));

    for (guint i = 0; i < plan->scanned->len; i++)
        add_lane(matcher, g_array_index(plan->scanned, uint32_t, i), NULL, 0);
    if (by_set)
        add_lane(matcher, set, NULL, 0);
    for (size_t first = 0, end = 0; first < count; first = end) {
        while (end < count && leads[end].pattern == leads[first].pattern)
            end++;
        if (!by_set || !patterns[leads[first].pattern].literal)
            add_lane(matcher, leads[first].pattern, leads + first,
                     are_dense(leads + first, end - first, size) ? 0 : end - first);
    }
}

EspfsText *espfs_matcher_open(EspfsMatcher *matcher, const EspfsDocument *document,
                              bool nul_ends_line)
{
    const EspfsQuery *query = matcher->plan->query;
    const bool has_set = query->patterns[query->count].set;

    espfs_text_open(&matcher->text, document, nul_ends_line);
    g_array_set_size(matcher->lanes, 0);
    matcher->from = 0;
    if (!document->spool)
        add_lanes_by_plan(matcher);
    /* The index knows nothing of where things are in a spool. */
    for (uint32_t i = 0; document->spool && i < query->count + has_set; i++)
        if (!has_set || !query->patterns[i].literal)
            add_lane(matcher, i, NULL, 0);
    return &matcher->text;
}

static uint64_t next_candidate(const Lane *lane)
{
    return espfs_candidates_next(lane->candidates, lane->position);
}

static size_t reach_of(const EspfsPattern *pattern)
{
    return pattern->set ? espfs_literal_set_reach(pattern->set)
                        : espfs_literal_reach(pattern->literal);
}

static void confirm_literal(EspfsText *text, Lane *lane, EspfsSpan starts)
{
    const EspfsPattern *pattern = lane->pattern;
    const EspfsSpan span = {
        espfs_step_back(starts.start, ESPFS_UTF8_MAX, 0),
        MIN(text->size, starts.end + reach_of(pattern) + ESPFS_UTF8_MAX),
    };
    const uint8_t *bytes = espfs_text_load(text, span);
    const size_t size = span.end - span.start;
    const EspfsSpan within = {starts.start - span.start, starts.end - span.start};
    lane->position = starts.end;
    lane->found =
        bytes &&
        (pattern->set ? espfs_literal_set_find(pattern->set, bytes, size, within, &lane->match)
                      : espfs_literal_find(pattern->literal, bytes, size, within, &lane->match));
    lane->match.start += span.start;
    lane->match.end += span.start;
}

/* For a literal, or a set of them. */
static void step_literal(EspfsMatcher *matcher, Lane *lane)
{
    EspfsText *text = &matcher->text;
    const EspfsLiteral *literal = lane->pattern->literal;
    const size_t reach = reach_of(lane->pattern);
    const size_t nul_count = literal ? espfs_literal_nul_count(literal) : 0;
    const uint64_t candidate = next_candidate(lane);
    if (candidate == ESPFS_NOWHERE || (nul_count > 0 && text->nul_ends_line)) {
        lane->position = ESPFS_NOWHERE;
    } else if (lane->scans) {
        const bool matches_zeros =
            literal ? nul_count == reach : espfs_literal_set_matches_zeros(lane->pattern->set);
        uint64_t start = candidate;
        if (!matches_zeros && text->size - start > ESPFS_TEXT_CHUNK)
            start = espfs_step_back(espfs_text_hole_end(text, start), reach, start);
        confirm_literal(
            text, lane,
            (EspfsSpan){start, espfs_text_step_end(text, start, reach + ESPFS_UTF8_MAX)});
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
    const uint64_t candidate = next_candidate(lane);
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
static bool line_goes_on(const Lane *lane)
{
    return lane->in_line && lane->position <= lane->scan.line.end &&
           (lane->scans || next_candidate(lane) <= lane->scan.line.end);
}

static void step_regex(EspfsMatcher *matcher, Lane *lane)
{
    EspfsText *text = &matcher->text;
    const EspfsSpan *line = &lane->scan.line;
    if (!line_goes_on(lane) && !enter_line(matcher, lane)) {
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
        if (!lane->pattern->regex)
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
