/* What the packer reads contents from. */
#pragma once

#include "core/store/store.h"

/* The bytes of one content. Embed it as the first member of a larger struct. */
typedef struct EspfsSource EspfsSource;
struct EspfsSource {
    /* Gives the next *zeros zero bytes (a hole), followed by *size bytes put in `buffer`, at most
     * `capacity`. Both are 0 at the end. */
    bool (*read)(EspfsSource *source, uint8_t *buffer, size_t capacity, uint64_t *zeros,
                 size_t *size, GError **error);
};

typedef struct {
    EspfsSource source;
    const uint8_t *bytes;
    size_t size;
    size_t offset;
} EspfsMemorySource;

EspfsMemorySource espfs_memory_source(const void *bytes, size_t size);

/* A content of a store. */
typedef struct {
    EspfsSource source;
    EspfsStore *store;
    uint32_t content;
    uint64_t size;
    uint64_t offset;
    uint64_t data_end; /* of the stretch between holes that is being read */
} EspfsStoreSource;

bool espfs_store_source(EspfsStoreSource *source, EspfsStore *store, uint32_t content,
                        GError **error);
