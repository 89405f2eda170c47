/* grep's choice of lines from one content. */
#pragma once

#include "core/present/piece.h"
#include "core/search/matcher.h"

typedef enum {
    ESPFS_SHOW_NOTHING,      /* lines are only counted */
    ESPFS_SHOW_LINES,        /* a record for each line */
    ESPFS_SHOW_MARKED_LINES, /* the same, with the matches as pieces of their own */
    ESPFS_SHOW_MATCHES,      /* a record for each match that is not empty */
} EspfsShow;

typedef struct {
    EspfsShow show;
    bool invert;
    bool number;        /* work out line numbers */
    uint64_t max_count; /* of selected lines in a file */
    uint64_t before;    /* lines of context */
    uint64_t after;
} EspfsLineChoice;

/* `text` is what espfs_matcher_open() gave, and keeps any failure. Returns the number of selected
 * lines. */
uint64_t espfs_pick_lines(EspfsMatcher *matcher, EspfsText *text, const EspfsLineChoice *selection,
                          const EspfsPieceSink *sink);
