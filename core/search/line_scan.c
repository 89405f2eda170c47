/* A line is matched as a series of subjects. Mostly there is one, the whole line. But:
 *
 *  - In UTF-8, a byte that belongs to no character ends a subject, and the next starts after it.
 *  - A long line is cut into pieces. Each starts a margin before the position, for lookbehinds, and
 *    PCRE2's partial matching tells if an attempt needed more than the piece.
 *  - An attempt that fails with only zeros in sight fails wherever it sees the same, so one attempt
 *    stands for all of a hole. */
#include "core/search/line_scan.h"

#include "core/pattern/utf8.h"

enum {
    MARGIN = 256 << 10, /* PCRE2 looks behind by at most 65,535 characters */
    FIRST_PIECE = 4 << 20,
    LARGEST_PIECE = 512 << 20,
};

void espfs_line_scan_begin(EspfsLineScan *scan, EspfsSpan line)
{
    scan->line = line;
    scan->valid_from = line.start;
    scan->has_subject = false;
    scan->piece = FIRST_PIECE;
}

/* Narrows the subject, whose bytes are given, to the whole characters around `position`. */
static void keep_characters(EspfsLineScan *scan, const uint8_t *bytes, uint64_t position)
{
    const EspfsSpan loaded = scan->subject;
    for (uint64_t start = loaded.start;;) {
        const uint64_t end =
            start + espfs_utf8_valid_prefix(bytes + (start - loaded.start), loaded.end - start);
        if (end >= position) {
            scan->subject = (EspfsSpan){start, end};
            scan->cut &= loaded.end - end < ESPFS_UTF8_MAX;
            return;
        }
        start = scan->valid_from = end + 1;
    }
}

static void choose_subject(EspfsLineScan *scan, EspfsText *text, uint64_t position, uint64_t piece)
{
    /* After a stray byte the rest of the piece is still loaded, and serves again. */
    const bool loaded = scan->has_subject && !scan->cut && text->window.end > position + MARGIN;
    const uint64_t end = loaded ? MIN(text->window.end, position + piece) : position + piece;
    scan->subject.start = espfs_step_back(position, MARGIN, scan->valid_from);
    scan->subject.end = MIN(end, scan->line.end);
    scan->cut = scan->subject.end < scan->line.end;
    scan->has_subject = true;
    const uint8_t *bytes = espfs_text_load(text, scan->subject);
    if (bytes && scan->utf8)
        keep_characters(scan, bytes, position);
}

static EspfsMatchOutcome match_subject(EspfsLineScan *scan, EspfsText *text, uint64_t position,
                                       EspfsSpan *match)
{
    const EspfsSubject subject = {
        .bytes = espfs_text_load(text, scan->subject),
        .size = scan->subject.end - scan->subject.start,
        .starts_line = scan->subject.start == scan->line.start,
        .ends_line = scan->subject.end == scan->line.end,
        .continues = scan->cut,
    };
    if (!subject.bytes)
        return ESPFS_MATCH_FAILED;
    size_t from = position - scan->subject.start;
    while (scan->utf8 && from < subject.size && espfs_utf8_continues(subject.bytes[from]))
        from++;

    *match = (EspfsSpan){subject.size, subject.size};
    const EspfsMatchOutcome outcome =
        espfs_regex_run_find(scan->run, &subject, from, scan->any_end, match, &text->error);
    match->start += scan->subject.start;
    match->end += scan->subject.start;
    return outcome;
}

/* The last position that sees a margin of zeros to either side, if `position` does; else 0. */
static uint64_t deep_hole_end(const EspfsLineScan *scan, EspfsText *text, uint64_t position)
{
    if (position - scan->line.start < MARGIN)
        return 0;
    const uint64_t end = espfs_text_hole_end(text, position - MARGIN);
    return end > position + MARGIN && scan->piece == FIRST_PIECE ? end - MARGIN : 0;
}

static void widen_piece(EspfsLineScan *scan, EspfsText *text)
{
    if (scan->piece >= LARGEST_PIECE)
        espfs_fail(&text->error, E2BIG, "the expression has to look at over %d MiB of a line",
                   LARGEST_PIECE >> 20);
    else
        scan->piece *= 2;
}

bool espfs_line_scan_step(EspfsLineScan *scan, EspfsText *text, uint64_t *position,
                          EspfsSpan *match)
{
    uint64_t hole_end = 0;
    const bool fresh = !scan->has_subject || *position > scan->subject.end;
    if (fresh) {
        hole_end = deep_hole_end(scan, text, *position);
        choose_subject(scan, text, *position, hole_end ? MARGIN : scan->piece);
    }
    const EspfsMatchOutcome outcome = match_subject(scan, text, *position, match);
    if (outcome == ESPFS_MATCH_FOUND || outcome == ESPFS_MATCH_FAILED)
        return outcome == ESPFS_MATCH_FOUND;
    if (!scan->cut) {
        *position = scan->valid_from = scan->subject.end + 1;
        return false;
    }
    if (match->start > *position) {
        *position = MAX(match->start, hole_end);
        scan->piece = FIRST_PIECE;
    } else if (fresh) {
        widen_piece(scan, text);
    }
    scan->has_subject = false;
    return false;
}
