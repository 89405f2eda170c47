/* The documents in a packed file: one that is compressed, or an archive of another kind. */
#pragma once

#include "core/search/document.h"

/* Whether `head`, a file's first four bytes in little-endian order, is that of a compressor or of
 * an archive that compresses. */
bool espfs_head_is_compressed(uint32_t head);

/* Reads a little of the document only if its head or its size is that of a packed file. If that
 * fails the answer is yes, so that unpacking it reports the failure. */
bool espfs_is_packed(EspfsStore *store, const EspfsDocument *document, uint32_t head);

/* Gives `sink` the bytes of each regular file in `packed`, and in the packed files in it. What is
 * damaged, encrypted or past the limits comes as a document with a failure. */
bool espfs_unpack_documents(EspfsStore *store, const EspfsDocument *packed,
                            const EspfsDocumentSink *sink, const EspfsCancel *cancel,
                            GError **error);
