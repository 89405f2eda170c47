/* A min-hash of a text: of the hashes of all its windows of 32 bytes, the few least. Two texts have
 * about as great a share of those in common as they have of their windows. */
#pragma once

#include "core/store/chunker.h"

enum {
    ESPFS_SKETCH_SIZE = 8
};

typedef struct {
    uint32_t features[ESPFS_SKETCH_SIZE]; /* a short text has fewer, and zeros after them */
} EspfsSketch;

EspfsSketch espfs_sketch(const EspfsGear *gear, const uint8_t *text, size_t size);
