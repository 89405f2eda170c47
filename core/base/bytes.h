/* Little-endian words at any alignment. */
#pragma once

#include <glib.h>
#include <stdint.h>
#include <string.h>

static inline uint64_t espfs_load64(const void *bytes)
{
    uint64_t word;
    memcpy(&word, bytes, sizeof word);
    return GUINT64_FROM_LE(word);
}

static inline void espfs_store64(void *bytes, uint64_t word)
{
    word = GUINT64_TO_LE(word);
    memcpy(bytes, &word, sizeof word);
}
