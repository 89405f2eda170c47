#include "core/store/reader.h"

bool espfs_reader_next(EspfsReader *reader, GError **error)
{
    reader->offset += reader->size;
    reader->size = 0;
    while (reader->offset == reader->data_end && reader->offset < reader->content_size) {
        bool hole;
        if (!espfs_store_span(reader->store, reader->content, reader->offset, &hole,
                              &reader->data_end, error))
            return false;
        if (hole)
            reader->offset = reader->data_end;
    }
    reader->size = MIN(reader->data_end - reader->offset, (uint64_t)ESPFS_READER_BUFFER);
    return reader->size == 0 || espfs_store_read(reader->store, reader->content, reader->offset,
                                                 reader->buffer, reader->size, error);
}
