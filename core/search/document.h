/* A document: a text that is searched, and in which offsets count. Mostly it is a content as it is
 * stored; decoding.h makes the others. */
#pragma once

#include "core/base/spool.h"
#include "core/store/store.h"

typedef struct {
    uint32_t content; /* that it is, or that it was made from */
    uint64_t size;
    bool binary;             /* it has a NUL byte */
    unsigned skipped;        /* it starts this far into the content or the spool, after a mark */
    const EspfsSpool *spool; /* holds it, if the store does not */
    const char *member;      /* in a packed file: "{name}" for each archive around it; else NULL */
    const char *failure;     /* if not NULL, why it cannot be had; it is then empty */
} EspfsDocument;

typedef struct {
    bool (*take)(void *data, const EspfsDocument *document, GError **error);
    void *data;
} EspfsDocumentSink;

/* Reads exactly `size` bytes, which lie within the document. */
static inline bool espfs_document_read(EspfsStore *store, const EspfsDocument *document,
                                       uint64_t offset, void *buffer, size_t size, GError **error)
{
    offset += document->skipped;
    return document->spool
               ? espfs_spool_read(document->spool, offset, buffer, size, error)
               : espfs_store_read(store, document->content, offset, buffer, size, error);
}
