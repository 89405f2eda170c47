/* Running an expression over a line of any length and any bytes. */
#pragma once

#include "core/pattern/regex.h"
#include "core/search/text.h"

typedef struct {
    EspfsRegexRun *run;
    bool utf8;
    bool any_end;

    EspfsSpan line;      /* without its newline */
    uint64_t valid_from; /* the line's start, or the end of the last stray byte seen in it */
    EspfsSpan subject;   /* the part of the line that was last matched */
    bool has_subject;
    bool cut;       /* the subject ends where it does only to bound memory */
    uint64_t piece; /* how far past the position the next subject may reach */
} EspfsLineScan;

void espfs_line_scan_begin(EspfsLineScan *scan, EspfsSpan line);

/* Does a bounded part of the search for the first match at or after *position, which is in the line
 * or at its end. Returns true if it is found. Otherwise moves *position to where the search goes
 * on, which is past the end if the line is done. A failure is kept in `text`. */
bool espfs_line_scan_step(EspfsLineScan *scan, EspfsText *text, uint64_t *position,
                          EspfsSpan *match);
