#include "core/ingest/pieces.h"

bool espfs_pieces_next(EspfsPieces *pieces, GError **error)
{
    pieces->offset += pieces->size;
    pieces->size = 0;
    while (pieces->offset == pieces->data_end && pieces->offset < pieces->content_size) {
        bool hole;
        if (!espfs_store_span(pieces->store, pieces->content, pieces->offset, &hole,
                              &pieces->data_end, error))
            return false;
        if (hole)
            pieces->offset = pieces->data_end;
    }
    pieces->size = MIN(pieces->data_end - pieces->offset, (uint64_t)ESPFS_PIECE);
    return pieces->size == 0 || espfs_store_read(pieces->store, pieces->content, pieces->offset,
                                                 pieces->buffer, pieces->size, error);
}
