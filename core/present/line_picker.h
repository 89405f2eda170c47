/* grep's choice of lines from one document. */
#pragma once

#include "core/present/piece.h"
#include "core/search/matcher.h"

typedef enum {
    ESPFS_SHOW_NOTHING,        /* lines are only counted */
    ESPFS_SHOW_LINES,          /* a record for each line */
    ESPFS_SHOW_MARKED_LINES,   /* the same, with the matches as pieces of their own */
    ESPFS_SHOW_MATCHES,        /* a record for each match that is not empty */
    ESPFS_SHOW_LINE_PER_MATCH, /* a line once for each match that starts in it, which is marked */
} EspfsShow;

typedef struct {
    EspfsShow show;
    bool invert;
    bool number;        /* work out line numbers */
    bool column;        /* and columns */
    bool count_matches; /* with ESPFS_SHOW_NOTHING: count those in the selected lines, if they have
                           any */
    /* Of selected lines in a document. Where matches span lines, those that touch count as one. */
    uint64_t max_count;
    uint64_t before; /* lines of context */
    uint64_t after;
} EspfsLineChoice;

/* `text` is what espfs_matcher_open() gave, and keeps any failure. `spans_lines` is as the
 * query has it. Returns the count. */
uint64_t espfs_pick_lines(EspfsMatcher *matcher, EspfsText *text, bool spans_lines,
                          const EspfsLineChoice *selection, const EspfsPieceSink *sink);
