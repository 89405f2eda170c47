/* Writes chunks as they are, into sections of stored bytes, each followed by its sieve. */
#pragma once

#include "core/pack/catalog.h"

/* Starts zeroed. */
typedef struct {
    EspfsOutput *output;
    GByteArray *sieve; /* of the open section, or NULL */
    uint64_t size;     /* of that section so far */
} EspfsStoredWriter;

/* Gives `chunk` its place. Nothing else may be written to the output before the end. */
bool espfs_stored_put(EspfsStoredWriter *writer, EspfsChunk *chunk, const uint8_t *data,
                      GError **error);
bool espfs_stored_end(EspfsStoredWriter *writer, GError **error);
void espfs_stored_clear(EspfsStoredWriter *writer);
