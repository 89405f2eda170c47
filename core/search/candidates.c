#include "core/search/candidates.h"

enum {
    CURSOR_BATCH = 128,
    MOST_SCANNERS = 8,
};

/* Factors that are more frequent than this are in too many lines to be worth a scan. */
#define MOST_SCANNED_FREQUENCY 0.06

/* The offsets of one lead. */
typedef struct {
    const EspfsFound *found;
    uint64_t offsets[CURSOR_BATCH];
    size_t next;
    size_t count;
    bool more;
} Cursor;

typedef struct {
    EspfsScanner scanner;
    uint64_t clear; /* the needle starts nowhere between the last place asked about and here */
} Scan;

struct EspfsCandidates {
    const EspfsPattern *pattern;
    bool crlf;
    EspfsRegexRun *run;
    EspfsText *text;
    GArray *cursors;
    Scan scans[MOST_SCANNERS];
    size_t scan_count;

    EspfsSkim *skim; /* or NULL */
    bool skims;      /* this document may be */
    uint64_t extent_end;
    bool skimmed; /* the extent that ends there has been, which gave these: */
    GArray *stretches;
    size_t stretch;
};

EspfsCandidates *espfs_candidates_new(const EspfsPlan *plan, uint32_t pattern, EspfsRegexRun *run,
                                      EspfsText *text)
{
    EspfsCandidates *candidates = g_new(EspfsCandidates, 1);
    *candidates = (EspfsCandidates){
        .pattern = &plan->query->patterns[pattern],
        .crlf = plan->query->flags & ESPFS_QUERY_CRLF,
        .run = run,
        .text = text,
        .cursors = g_array_new(FALSE, FALSE, sizeof(Cursor)),
        .skim = pattern < plan->skims->len ? plan->skims->pdata[pattern] : NULL,
        .stretches = g_array_new(FALSE, FALSE, sizeof(EspfsStretch)),
    };
    const EspfsFactors *factors = candidates->pattern->factors;
    if (!run || candidates->pattern->spans_lines || !factors ||
        factors->frequency > MOST_SCANNED_FREQUENCY || factors->needles->len > MOST_SCANNERS)
        return candidates;
    for (; candidates->scan_count < factors->needles->len; candidates->scan_count++) {
        const GArray *sets = factors->needles->pdata[candidates->scan_count];
        candidates->scans[candidates->scan_count].scanner =
            espfs_scanner(&(EspfsNeedle){sets->len, NULL, (const void *)sets->data});
    }
    return candidates;
}

void espfs_candidates_free(EspfsCandidates *candidates)
{
    if (!candidates)
        return;
    g_array_unref(candidates->stretches);
    g_array_unref(candidates->cursors);
    g_free(candidates);
}

void espfs_candidates_open(EspfsCandidates *candidates, const EspfsLead *leads, size_t count)
{
    const EspfsText *text = candidates->text;
    g_array_set_size(candidates->cursors, (guint)count);
    for (size_t i = 0; i < count; i++)
        g_array_index(candidates->cursors, Cursor, i).found = leads[i].found;
    candidates->skims = candidates->skim && !text->document.spool && !text->document.skipped &&
                        !text->nul_ends_line;
    espfs_candidates_rewind(candidates);
}

void espfs_candidates_rewind(EspfsCandidates *candidates)
{
    for (guint i = 0; i < candidates->cursors->len; i++) {
        Cursor *cursor = &g_array_index(candidates->cursors, Cursor, i);
        cursor->next = cursor->count = 0;
        cursor->more = true;
    }
    for (size_t i = 0; i < candidates->scan_count; i++)
        candidates->scans[i].clear = 0;
    candidates->extent_end = 0;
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

/* Where the next factor starts, or a place before that. */
static uint64_t scan_seek(Scan *scan, EspfsText *text, uint64_t from)
{
    const size_t overhang = scan->scanner.needle.length - 1;
    if (scan->clear > from)
        return scan->clear;
    if (text->size - from <= overhang)
        return scan->clear = ESPFS_NOWHERE;

    const uint64_t end = MIN(espfs_text_step_end(text, from, overhang), text->size - overhang);
    const uint8_t *bytes = espfs_text_load(text, (EspfsSpan){from, end + overhang});
    if (!bytes)
        return ESPFS_NOWHERE;
    return scan->clear = from + espfs_scanner_find(&scan->scanner, bytes, 0, end - from);
}

/* Where the first factor in some bytes starts, or `size`. With no scans, anywhere. */
static size_t first_factor(const EspfsCandidates *candidates, const uint8_t *text, size_t from,
                           size_t size)
{
    size_t first = candidates->scan_count > 0 ? size : from;
    for (size_t i = 0; i < candidates->scan_count; i++) {
        const EspfsScanner *scanner = &candidates->scans[i].scanner;
        const size_t end = MIN(first, size - MIN(size, scanner->needle.length - 1));
        const size_t found = espfs_scanner_find(scanner, text, from, end);
        first = found < end ? found : first;
    }
    return first;
}

/* Whatever is not plain passes, and is left to the matcher: stray bytes, and failures. */
static bool line_may_match(const EspfsCandidates *candidates, const uint8_t *line, size_t size)
{
    size -= candidates->crlf && size > 0 && line[size - 1] == '\r';
    const EspfsSubject subject = {line, size, .starts_line = true, .ends_line = true};
    EspfsSpan match;
    return (candidates->pattern->utf8 && espfs_utf8_valid_prefix(line, size) < size) ||
           espfs_regex_run_find(candidates->run, &subject, 0, true, &match, NULL) !=
               ESPFS_MATCH_NONE;
}

static bool test_lines(void *data, const uint8_t *text, size_t size, EspfsStretch *passing)
{
    const EspfsCandidates *candidates = data;
    bool any = false;

    for (size_t start = 0, end; start <= size; start = end + 1) {
        const size_t factor = first_factor(candidates, text, start, size);
        if (factor == size && candidates->scan_count > 0)
            break;
        const uint8_t *before = memrchr(text + start, '\n', factor - start);
        const uint8_t *after = memchr(text + factor, '\n', size - factor);
        start = before ? (size_t)(before + 1 - text) : start;
        end = after ? (size_t)(after - text) : size;
        if (espfs_cancelled(candidates->text->cancel, NULL) ||
            line_may_match(candidates, text + start, end - start)) {
            *passing = (EspfsStretch){any ? passing->start : start, end};
            any = true;
        }
    }
    return any;
}

/* Returns false if the extent at `from` is not skimmed. Otherwise sets *next. */
static bool skim_seek(EspfsCandidates *candidates, uint64_t from, uint64_t *next)
{
    const GArray *stretches = candidates->stretches;
    if (from >= candidates->extent_end) {
        candidates->stretch = 0;
        candidates->skimmed = espfs_skim(candidates->skim, candidates->text->document.content, from,
                                         &(EspfsLineTest){test_lines, candidates},
                                         candidates->stretches, &candidates->extent_end);
        if (candidates->skimmed)
            espfs_text_expect_jumps(candidates->text);
    }
    if (!candidates->skimmed)
        return false;
    /* The last stretch reaches the end of the extent. */
    while (g_array_index(stretches, EspfsStretch, candidates->stretch).end < from)
        candidates->stretch++;
    *next = MAX(from, g_array_index(stretches, EspfsStretch, candidates->stretch).start);
    return true;
}

uint64_t espfs_candidates_next(EspfsCandidates *candidates, uint64_t from)
{
    EspfsText *text = candidates->text;
    const guint leads = candidates->cursors->len;
    uint64_t first = leads + candidates->scan_count > 0 ? ESPFS_NOWHERE : from;
    if (from >= text->size)
        return ESPFS_NOWHERE;

    for (guint i = 0; i < leads; i++) {
        const uint64_t own =
            cursor_seek(&g_array_index(candidates->cursors, Cursor, i), text, from);
        first = MIN(first, own);
    }
    if (leads == 0 && !(candidates->skims && skim_seek(candidates, from, &first))) {
        for (size_t i = 0; i < candidates->scan_count; i++) {
            const uint64_t own = scan_seek(&candidates->scans[i], text, from);
            first = MIN(first, own);
        }
    }
    return first < text->size ? first : ESPFS_NOWHERE;
}
