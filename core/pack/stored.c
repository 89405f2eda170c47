#include "core/pack/stored.h"

#include "core/store/sections.h"

enum {
    LARGEST_SECTION = 256 << 20,
    BLOCK_SIEVE = ESPFS_BLOCK_SIEVE_BITS / 8,
};

bool espfs_stored_put(EspfsStoredWriter *writer, EspfsChunk *chunk, const uint8_t *data,
                      GError **error)
{
    if (writer->size >= LARGEST_SECTION && !espfs_stored_end(writer, error))
        return false;
    if (!espfs_output_bytes(writer->output, ESPFS_TAG_STORED, data, chunk->size, &chunk->section,
                            &chunk->place, error))
        return false;
    chunk->state = ESPFS_CHUNK_WRITTEN;
    writer->size = chunk->place + chunk->size;

    static const uint8_t empty[BLOCK_SIEVE];
    if (!writer->sieve)
        writer->sieve = g_byte_array_new();
    while ((uint64_t)writer->sieve->len / BLOCK_SIEVE * ESPFS_STORED_BLOCK < writer->size)
        g_byte_array_append(writer->sieve, empty, sizeof empty);
    espfs_sieve_add_printable(writer->sieve->data + chunk->place / ESPFS_STORED_BLOCK * BLOCK_SIEVE,
                              ESPFS_BLOCK_SIEVE_BITS, data, chunk->size);
    return true;
}

bool espfs_stored_end(EspfsStoredWriter *writer, GError **error)
{
    if (!writer->sieve)
        return true;
    g_autoptr(GPtrArray) columns = espfs_vector_list_new();
    EspfsVector *bits = espfs_vector_new(8ULL * writer->sieve->len, 1);
    memcpy(bits->bytes, writer->sieve->data, writer->sieve->len);
    g_ptr_array_add(columns, bits);
    espfs_stored_clear(writer);
    return espfs_output_section(writer->output, ESPFS_TAG_SIEVE, columns, NULL, error);
}

void espfs_stored_clear(EspfsStoredWriter *writer)
{
    g_clear_pointer(&writer->sieve, g_byte_array_unref);
    writer->size = 0;
}
