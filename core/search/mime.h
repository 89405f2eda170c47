/* The MIME type of a content, from libmagic. It costs about a millisecond for a text file. */
#pragma once

#include "core/archive/archive.h"

/* Any number of threads may share one; they take turns. */
typedef struct EspfsMime EspfsMime;

/* Cheap: the magic database is loaded on first use. */
EspfsMime *espfs_mime_new(void);
void espfs_mime_free(EspfsMime *mime);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsMime, espfs_mime_free)

/* Returns what `file --mime-type` says of the content, such as "text/x-c", to be freed. */
char *espfs_mime_type(EspfsMime *mime, EspfsArchive *archive, uint32_t content, GError **error);
