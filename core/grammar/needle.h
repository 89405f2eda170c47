/* What the index is asked for: a string of fixed length with a set of bytes at each position. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct {
    uint64_t words[4];
} EspfsByteSet;

typedef struct {
    size_t length;            /* at least 1 */
    const uint8_t *bytes;     /* the string, if `sets` is NULL */
    const EspfsByteSet *sets; /* else what may stand at each position; small sets are quickest */
} EspfsNeedle;

static inline void espfs_byte_set_add(EspfsByteSet *set, uint8_t byte)
{
    set->words[byte / 64] |= UINT64_C(1) << byte % 64;
}

static inline bool espfs_byte_set_has(const EspfsByteSet *set, uint8_t byte)
{
    return set->words[byte / 64] >> byte % 64 & 1;
}

static inline bool espfs_needle_allows(const EspfsNeedle *needle, size_t position, uint8_t byte)
{
    if (!needle->sets)
        return needle->bytes[position] == byte;
    return espfs_byte_set_has(&needle->sets[position], byte);
}
