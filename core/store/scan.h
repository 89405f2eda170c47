/* Finds a needle by reading: for stored bytes, for seams, and for the offsets of a needle so common
 * that the index keeps only its counts. */
#pragma once

#include "core/grammar/needle.h"
#include "core/store/store.h"

typedef struct {
    uint64_t *offsets; /* NULL to count them all */
    size_t capacity;
    uint64_t count;
    const EspfsCancel *cancel; /* or NULL */
} EspfsScan;

/* Adds the occurrences that start in [first, end) of a content, where the needle must have room. */
bool espfs_scan(EspfsStore *store, uint32_t content, const EspfsNeedle *needle, uint64_t first,
                uint64_t end, EspfsScan *scan, GError **error);
