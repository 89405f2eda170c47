/* A plan: what the index says about where a query can match. Immutable once made. */
#pragma once

#include "core/pattern/pattern.h"
#include "core/store/occurrences.h"

/* One of a pattern's factors occurs in a content. */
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
    GArray *scanned;  /* of uint32_t: the patterns for which the index was not asked */
    GArray *leads;    /* for the other patterns, by content, then by pattern */
    GPtrArray *found; /* what the leads point to */
} EspfsPlan;

/* `bytes` is about how much a scan would have to read, and decides where the index is worth its
 * while. `options` is as for espfs_find(), but not NULL. */
EspfsPlan *espfs_plan_new(EspfsStore *store, EspfsQuery *query, uint64_t bytes,
                          const EspfsFindOptions *options, GError **error);
void espfs_plan_free(EspfsPlan *plan);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsPlan, espfs_plan_free)

const EspfsLead *espfs_plan_leads(const EspfsPlan *plan, uint32_t content, size_t *count);

/* The contents that have leads, ascending, as uint32_t; or NULL if any content may match. */
GArray *espfs_plan_contents(const EspfsPlan *plan);

/* Whether the hits of one needle are exactly the matches. */
bool espfs_plan_is_exact(const EspfsPlan *plan);

size_t espfs_plan_memory(const EspfsPlan *plan);
