/* A plan: what the index says about where a query can match. Immutable once made. */
#pragma once

#include "core/grammar/scanner.h"
#include "core/pattern/pattern.h"
#include "core/store/occurrences.h"
#include "core/store/skim.h"
#include "core/store/sweep.h"

enum {
    ESPFS_BYTES_PER_HIT = 1500 /* about what is read for its line and the number of that */
};

/* About what is read of a text of `size` bytes to show `count` hits. */
static inline uint64_t espfs_bytes_for_hits(uint64_t count, uint64_t size)
{
    return count > size / ESPFS_BYTES_PER_HIT ? size : count * ESPFS_BYTES_PER_HIT;
}

/* What the caller will do with the matches, which decides what the index can save it. */
typedef enum {
    ESPFS_FOR_HITS,  /* count or list them, which may need no text */
    ESPFS_FOR_LINES, /* read the lines that they are in */
    ESPFS_FOR_FIRST, /* look at no more than the first few of each content */
} EspfsPurpose;

/* One of a pattern's factors occurs in a content; or may, if the count is ESPFS_UNCOUNTED. */
typedef struct {
    uint32_t content;
    uint32_t pattern;
    uint64_t count;
    const EspfsFound *found;
    size_t sure_length; /* if not 0, each occurrence is a match of this length */
} EspfsLead;

typedef struct {
    EspfsStore *store;
    EspfsQuery *query;
    EspfsPurpose purpose;
    bool has_uncounted;
    GPtrArray *skims; /* for the first few patterns: of an expression, or NULL */
    GArray *scanned;  /* of uint32_t: the patterns for which the index was not asked */
    GArray *leads;    /* for the other patterns, by content, then by pattern */
    GPtrArray *found; /* what the leads point to */
    /* Of uint32_t, ascending: the contents that may match, whatever their leads, as they are
     * searched in another form. Filled in by search/decoding.h before the plan is shared. */
    GArray *converted;
} EspfsPlan;

/* `bytes` is about how much a scan would have to read, or UINT64_MAX, and decides where the index
 * is worth its while. `options` is as for espfs_find(), but not NULL. */
EspfsPlan *espfs_plan_new(EspfsStore *store, EspfsQuery *query, EspfsPurpose purpose,
                          uint64_t bytes, const EspfsFindOptions *options, GError **error);
void espfs_plan_free(EspfsPlan *plan);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsPlan, espfs_plan_free)

const EspfsLead *espfs_plan_leads(const EspfsPlan *plan, uint32_t content, size_t *count);

/* The contents that may match, ascending, as uint32_t; or NULL if any may. */
GArray *espfs_plan_contents(const EspfsPlan *plan);

bool espfs_plan_may_match(const EspfsPlan *plan, uint32_t content);

/* Foretells how much of a content of `size` bytes will be read. */
EspfsSweepItem espfs_plan_item(const EspfsPlan *plan, uint32_t content, uint64_t size);

/* Whether the hits of one needle are exactly the matches. */
bool espfs_plan_is_exact(const EspfsPlan *plan);

size_t espfs_plan_memory(const EspfsPlan *plan);

/* espfs_find() for an array of EspfsByteSet. */
EspfsFound *espfs_find_sets(EspfsStore *store, const GArray *sets, const EspfsFindOptions *options,
                            GError **error);

/* For arrays of uint32_t. Sorting also drops repeats, and must come before asking. */
void espfs_contents_sort(GArray *contents);
bool espfs_contents_have(const GArray *contents, uint32_t content);
