/* One interface to the compressors' own libraries. A codec decodes one frame (a gzip member, an xz
 * stream) and stops exactly at its end, once it has checked the checksum. */
#pragma once

#include "core/foreign/format.h"

/* The memory that a frame may ask for to hold past output, and the most that one has asked for. */
typedef struct {
    uint64_t limit;
    uint64_t largest;
} EspfsWindow;

/* The input at hand and the room for output. A codec moves both on. */
typedef struct {
    const uint8_t *in;
    size_t in_size;
    uint8_t *out;
    size_t out_size;
    EspfsWindow *window;
} EspfsFlow;

typedef enum {
    ESPFS_FRAME_GOES_ON,
    ESPFS_FRAME_ENDED,
    ESPFS_FRAME_DAMAGED,
    ESPFS_FRAME_FAILED, /* with the error that the codec has set */
} EspfsFrameStep;

typedef struct {
    const char *name;
    size_t state_size; /* the state starts as zeros, and serves for one frame after another */
    /* The input holds the frame's header, if there is a whole one. It is not used up. */
    bool (*begin)(void *state, const EspfsFlow *flow, GError **error);
    EspfsFrameStep (*step)(void *state, EspfsFlow *flow, GError **error);
    void (*clear)(void *state);
} EspfsCodec;

/* NULL if the format is left to libarchive. */
const EspfsCodec *espfs_codec(EspfsFormat format);
