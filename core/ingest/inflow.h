/* The bytes of a file or pipe, decompressed, for libarchive to read members from.
 *
 * libarchive could decompress them itself, but it stops at the last member, which may be before the
 * compressor's checksum, and it never checks that of gzip.
 *
 * Zip and 7z files have their table of contents at the end. One that comes from a pipe or a
 * decompressor is first copied, as it is, to a file without a name in $TMPDIR or /var/tmp. */
#pragma once

#include "core/ingest/libarchive.h"

typedef struct EspfsInflow EspfsInflow;

/* `lib` and `fd` must outlive the inflow. */
EspfsInflow *espfs_inflow_new(const EspfsLibarchive *lib, int fd, GError **error);
void espfs_inflow_free(EspfsInflow *inflow);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsInflow, espfs_inflow_free)

/* Opens `reader` on the inflow. Returns false if that or the inflow has failed. */
bool espfs_inflow_attach(EspfsInflow *inflow, struct archive *reader);

/* The file that the reader has to itself and can seek in, or -1 if it is given a stream. */
int espfs_inflow_file(const EspfsInflow *inflow);

/* Reads and checks what the reader has left. Returns false if the inflow has failed. */
bool espfs_inflow_finish(EspfsInflow *inflow);

/* Why the inflow has failed, or NULL. */
const char *espfs_inflow_failure(const EspfsInflow *inflow);
