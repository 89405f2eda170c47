#include "core/pack/source.h"

static bool read_memory(EspfsSource *source, uint8_t *buffer, size_t capacity, uint64_t *zeros,
                        size_t *size, GError **error G_GNUC_UNUSED)
{
    EspfsMemorySource *memory = (EspfsMemorySource *)source;
    *zeros = 0;
    *size = MIN(capacity, memory->size - memory->offset);
    if (*size > 0)
        memcpy(buffer, memory->bytes + memory->offset, *size);
    memory->offset += *size;
    return true;
}

EspfsMemorySource espfs_memory_source(const void *bytes, size_t size)
{
    return (EspfsMemorySource){{read_memory}, bytes, size, 0};
}

static bool read_store(EspfsSource *source, uint8_t *buffer, size_t capacity, uint64_t *zeros,
                       size_t *size, GError **error)
{
    EspfsStoreSource *from = (EspfsStoreSource *)source;
    const uint64_t offset = from->offset;
    bool hole = false;

    if (offset == from->data_end && offset < from->size &&
        !espfs_store_span(from->store, from->content, offset, &hole, &from->data_end, error))
        return false;
    *zeros = hole ? from->data_end - offset : 0;
    *size = hole ? 0 : MIN(capacity, from->data_end - offset);
    from->offset += *zeros + *size;
    return espfs_store_read(from->store, from->content, offset, buffer, *size, error);
}

bool espfs_store_source(EspfsStoreSource *source, EspfsStore *store, uint32_t content,
                        GError **error)
{
    EspfsProbe probe = espfs_store_probe(store);
    const uint64_t size = espfs_store_info(store, &probe, content).size;
    *source = (EspfsStoreSource){{read_store}, store, content, size, 0, 0};
    return espfs_probe_end(&probe, error);
}
