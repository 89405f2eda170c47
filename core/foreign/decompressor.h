/* The bytes of a file or pipe, decompressed, for libarchive to read members from.
 *
 * libarchive could decompress them itself, but it stops at the last member, which may be before the
 * compressor's checksum, and it never checks that of gzip.
 *
 * Zip and 7z files have their table of contents at the end. One that comes from a pipe or a
 * decompressor is first copied, as it is, to a file without a name in $TMPDIR or /var/tmp. */
#pragma once

#include "core/foreign/libarchive.h"

typedef struct EspfsDecompressor EspfsDecompressor;

/* `lib` and `fd` must outlive the decompressor. */
EspfsDecompressor *espfs_decompressor_new(const EspfsLibarchive *lib, int fd, GError **error);
void espfs_decompressor_free(EspfsDecompressor *decompressor);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsDecompressor, espfs_decompressor_free)

/* Opens `reader` on the decompressor. Returns false if that or the decompressor has failed. */
bool espfs_decompressor_attach(EspfsDecompressor *decompressor, struct archive *reader);

/* The file that the reader has to itself and can seek in, or -1 if it is given a stream. */
int espfs_decompressor_file(const EspfsDecompressor *decompressor);

/* Reads and checks what the reader has left. Returns false if the decompressor has failed. */
bool espfs_decompressor_finish(EspfsDecompressor *decompressor);

/* Why the decompressor has failed, or NULL. */
const char *espfs_decompressor_failure(const EspfsDecompressor *decompressor);
