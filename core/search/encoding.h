/* Text encodings: their marks, their names, and conversion to UTF-8. */
#pragma once

#include "core/search/document.h"

typedef enum {
    ESPFS_MARK_NONE,
    ESPFS_MARK_UTF8,
    ESPFS_MARK_UTF16LE,
    ESPFS_MARK_UTF16BE,
    ESPFS_MARK_UTF32BE,
    ESPFS_MARK_UTF32LE, /* starts as that of UTF-16 does, so it has to be told from it */
} EspfsMark;

/* The byte order mark of a text of `size` bytes. `head` is its first four, little-endian. */
EspfsMark espfs_mark_of(uint32_t head, uint64_t size);

unsigned espfs_mark_size(EspfsMark mark);

/* The encoding that a mark stands for, by iconv's name. */
const char *espfs_mark_encoding(EspfsMark mark);

/* iconv's name for an encoding, to be freed. Labels that the web uses have their meaning there, as
 * in ripgrep: "latin1" is Windows-1252. Fails with EINVAL. */
char *espfs_encoding_name(const char *label, GError **error);

/* Converts a document to UTF-8, with U+FFFD for what is invalid. Sets *binary if the result has a
 * NUL byte. */
EspfsSpool *espfs_transcode(EspfsStore *store, const EspfsDocument *document, const char *encoding,
                            bool *binary, const EspfsCancel *cancel, GError **error);
