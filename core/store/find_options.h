/* What the caller of a search of the store wants of it. */
#pragma once

#include "core/base/cancel.h"

#include <stdint.h>

typedef struct {
    /* If not NULL, a content for which this is false is left out, and nothing is read for its sake.
     * Asked on the caller's thread, and of some contents more than once. */
    bool (*wanted)(void *data, uint32_t content);
    void *data;
    const EspfsCancel *cancel; /* or NULL */
    /* If not 0, the parents that a climb may try and the marks that may be kept, in each grammar.
     */
    size_t budget;
    /* If not NULL, as uint32_t: contents among which are all that are wanted. */
    const GArray *within;
    /* If not 0, the caller would as soon scan the wanted text itself, which has at most so many
     * bytes. Where the index would save it little, contents are then left uncounted. */
    uint64_t scannable;
} EspfsFindOptions;
