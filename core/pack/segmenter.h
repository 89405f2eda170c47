/* Parses text in the order that grouping gave it, and writes it as segments.
 *
 * The chunks of a batch are parsed side by side into one dictionary, the open segment. Between
 * batches, the count of its distinct rules decides whether it is sealed, so the threads have no say
 * in that. A segment ends between two families once it has `rules`; within one, only when it has up
 * to half as many again, the more the closer the kin; and a host, up to twice as many. While one is
 * encoded the next is parsed. */
#pragma once

#include "core/pack/grouping.h"
#include "core/store/sections.h"

enum {
    ESPFS_SEGMENTER_THREAD_MEMORY = 2 << 20,
    ESPFS_SEGMENTER_RULE_MEMORY = 100, /* for each of `rules` */
};

/* A segment of the base that is carried over without a parse: copied, or else decoded, extended and
 * encoded again. */
typedef struct {
    uint32_t section;
    const EspfsStoreSection *opened;
    GArray *chunks;   /* those in use, as uint32_t */
    GArray *features; /* of its sketch, as uint32_t */
    uint64_t text;    /* the bytes of those chunks */
} EspfsHost;

static inline bool espfs_host_loses_roots(const EspfsHost *host)
{
    return host->chunks->len < host->opened->grammar->roots.count;
}

typedef struct {
    EspfsCatalog *catalog;
    EspfsBacklog *backlog;
    EspfsOutput *output;
    const EspfsContainer *base; /* or NULL */
    const EspfsHost *hosts;
    unsigned threads;
    uint64_t rules;
    bool has_company; /* the archive has other segments, so even a lone one needs a sieve */
} EspfsSegmenting;

/* Gives the chunks of `order`, and those of its hosts, their place in the output. */
bool espfs_write_segments(const EspfsSegmenting *job, const EspfsOrder *order, GError **error);
