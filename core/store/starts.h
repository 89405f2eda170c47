/* The positions at which a needle could start in a content fall into spans, each answered in one
 * way: those from which it stays within a parsed extent, by that grammar's index; within a hole, by
 * arithmetic; and the rest, within stored bytes or across a seam, by a scan.
 *
 * This lists the spans that no index answers, less those that a sieve or a border rules out. */
#pragma once

#include "core/grammar/marks.h"
#include "core/store/find_options.h"
#include "core/store/sections.h"

typedef enum {
    ESPFS_SPAN_SCANNED,
    ESPFS_SPAN_MARKED,
    ESPFS_SPAN_FULL, /* every position is an occurrence */
} EspfsSpanKind;

#define ESPFS_UNSHARED UINT64_MAX

typedef struct {
    uint64_t first;
    uint64_t end;
    uint64_t count;
    uint32_t content;
    EspfsSpanKind kind;
    /* Where it lies. Spans of one length that agree in these have the same bytes. */
    uint32_t section;
    uint64_t place; /* or ESPFS_UNSHARED */
    uint32_t mark;
    EspfsMarks *marks;
} EspfsStarts;

static inline bool espfs_is_wanted(const EspfsFindOptions *options, uint32_t content)
{
    return !options->wanted || options->wanted(options->data, content);
}

/* Appends the spans, to be scanned, from which a needle stays within an extent. */
void espfs_list_inner_starts(GArray *spans, uint32_t content, const EspfsExtent *extent,
                             size_t needle_length);

/* Appends those of all stored bytes, holes and seams. */
bool espfs_list_unindexed_starts(GArray *spans, EspfsStore *store, const EspfsNeedle *needle,
                                 const EspfsFindOptions *options, GError **error);

/* What that costs at most, in bytes that could be scanned meanwhile. */
uint64_t espfs_unindexed_cost(const EspfsStore *store);
