/* Every occurrence of a needle in the contents of a store. Occurrences may overlap.
 *
 * Grammars are searched through their index, on a thread each; stored extents are scanned; and the
 * bytes around a seam between two extents are read and scanned. So is a whole grammar, for a needle
 * such as a run of blanks that meets most of its rules. Whatever a sieve or a border rules out is
 * not read. Finding counts the occurrences in each content without enumerating them; offsets are
 * worked out on request, in order. */
#pragma once

#include "core/grammar/needle.h"
#include "core/store/find_options.h"
#include "core/store/store.h"

typedef struct EspfsFound EspfsFound;

#define ESPFS_UNCOUNTED UINT64_MAX

typedef struct {
    uint32_t content;
    uint64_t count; /* at least 1; or, if that was allowed, ESPFS_UNCOUNTED for any number */
} EspfsTally;

/* `options` may be NULL. The result keeps a copy of the needle, and must not outlive the store. */
EspfsFound *espfs_find(EspfsStore *store, const EspfsNeedle *needle,
                       const EspfsFindOptions *options, GError **error);

typedef struct {
    EspfsNeedle needle;
    bool must_count; /* whatever `scannable` says */
} EspfsFindRequest;

/* The same for several needles, with one visit to each segment. Sets found[i] for requests[i];
 * after a failure, to NULL. */
bool espfs_find_all(EspfsStore *store, const EspfsFindRequest *requests, size_t count,
                    const EspfsFindOptions *options, EspfsFound **found, GError **error);

void espfs_found_free(EspfsFound *found);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsFound, espfs_found_free)

/* The contents that hold the needle, in ascending order. */
const EspfsTally *espfs_found_tallies(const EspfsFound *found, size_t *count);

/* Writes the first offsets at or after `from` at which the needle starts in `content`, ascending.
 * *count is less than `capacity` only if there are no more. Any number of threads may call this. */
bool espfs_found_offsets(const EspfsFound *found, uint32_t content, uint64_t from,
                         uint64_t *offsets, size_t capacity, size_t *count,
                         const EspfsCancel *cancel, GError **error);

/* About how many bytes could have been scanned in the time that finding took. */
uint64_t espfs_found_cost(const EspfsFound *found);

/* The heap bytes that the result holds, for a cache's accounts. */
size_t espfs_found_memory(const EspfsFound *found);
