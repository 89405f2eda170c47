/* What an ISO 9660 image holds beside its files. Often that is nearly everything: a disc for
 * Windows has its files in a second file system, UDF, and only a README in this one. */
#pragma once

#include "core/foreign/stream.h"

/* The size that the image at which the seekable `stream` is gives for itself. */
uint64_t espfs_iso_size(EspfsStream *stream);

/* Whether these first bytes of an image announce UDF. */
bool espfs_has_udf(const uint8_t *head, size_t size);

/* Counts the bytes in the sectors from `start` to `end` that are not zeros, nor the image's own
 * structures, nor files of the tree that was read: Rock Ridge, or else Joliet, or else the plain.
 */
uint64_t espfs_iso_strays(EspfsStream *stream, uint64_t start, uint64_t end, bool rock_ridge);
