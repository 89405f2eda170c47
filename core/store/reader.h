/* Reading a content from start to end in pieces, passing over its holes. */
#pragma once

#include "core/store/store.h"

enum {
    ESPFS_READER_BUFFER = 1 << 20
};

typedef struct {
    EspfsStore *store;
    uint32_t content;
    uint64_t content_size;
    uint8_t *buffer; /* of ESPFS_READER_BUFFER bytes */

    /* The last piece read. These start as 0. */
    uint64_t offset;
    size_t size;
    uint64_t data_end; /* of the stretch that it lies in */
} EspfsReader;

/* Reads the next piece into the buffer. At the end its size is 0, and its offset the content's
 * size. */
bool espfs_reader_next(EspfsReader *reader, GError **error);
