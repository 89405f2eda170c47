/* Which contents a query does not search as they are stored, and the documents that it searches in
 * their place. Immutable once made. */
#pragma once

#include "core/archive/archive.h"
#include "core/pattern/plan.h"
#include "core/search/document.h"

typedef struct EspfsDecoding EspfsDecoding;

/* Goes by ESPFS_QUERY_MARKS and ESPFS_QUERY_PACKED in `flags`. `encoding` is that of text without a
 * mark, as espfs_encoding_name() gives it, or NULL to leave such text as it is. */
EspfsDecoding *espfs_decoding_new(EspfsArchive *archive, EspfsQueryFlags flags,
                                  const char *encoding);
void espfs_decoding_free(EspfsDecoding *decoding);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsDecoding, espfs_decoding_free)

/* Whether the bytes of a content tell nothing of the text that is searched. */
bool espfs_decoding_converts(const EspfsDecoding *decoding, uint32_t content);

/* As espfs_plan_new(), and with the wanted contents that are converted and may then match. */
EspfsPlan *espfs_decoding_plan(const EspfsDecoding *decoding, EspfsQuery *query,
                               EspfsPurpose purpose, uint64_t bytes,
                               const EspfsFindOptions *options, GError **error);

/* Gives `sink` the documents of a content, in order: one, unless it is packed. Those of a packed
 * content come with a `member`, which is empty for a file that is just compressed. */
bool espfs_decoding_read(const EspfsDecoding *decoding, const EspfsDocument *stored,
                         const EspfsDocumentSink *sink, const EspfsCancel *cancel, GError **error);

size_t espfs_decoding_memory(const EspfsDecoding *decoding);
