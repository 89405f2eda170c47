/* The MIME type of a content, from libmagic. It costs about a millisecond for a text file. */
#pragma once

#include "core/archive/archive.h"

/* Any number of threads may share one; they take turns. */
typedef struct EspfsMime EspfsMime;

/* Cheap: the magic database is loaded on first use. */
EspfsMime *espfs_mime_new(void);
void espfs_mime_free(EspfsMime *mime);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsMime, espfs_mime_free)

/* Returns the type of the content's first MiB, such as "text/x-c", to be freed. libmagic looks into
 * ELF only through a descriptor, so unlike file(1) this calls a PIE program a shared library. */
char *espfs_mime_type(EspfsMime *mime, EspfsArchive *archive, uint32_t content, GError **error);
