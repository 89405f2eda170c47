/* Telling compressors and archives by their first bytes, and by their names. */
#pragma once

#include "core/base/error.h"

#include <stdint.h>

enum {
    ESPFS_TAR_BLOCK = 512,
    ESPFS_TAR_RECORD = 20 * ESPFS_TAR_BLOCK,
    /* So many first bytes tell any format but ISO 9660, whose mark lies after 32 KiB. */
    ESPFS_FORMAT_HEAD = ESPFS_TAR_BLOCK,
};

typedef enum {
    ESPFS_FORMAT_NONE,

    ESPFS_FORMAT_GZIP,
    ESPFS_FORMAT_BZIP2,
    ESPFS_FORMAT_XZ,
    ESPFS_FORMAT_LZMA,
    ESPFS_FORMAT_ZSTD,
    ESPFS_FORMAT_LZ4,
    ESPFS_FORMAT_SKIPPABLE, /* a frame that zstd and lz4 pass over */
    ESPFS_FORMAT_LZ4_LEGACY,
    ESPFS_FORMAT_LZIP,
    ESPFS_FORMAT_COMPRESS,
    ESPFS_FORMAT_LZOP,
    ESPFS_FORMAT_LRZIP,
    ESPFS_FORMAT_GRZIP,
    ESPFS_FORMAT_UUENCODE, /* is text, so espfs_format_of() never says so */

    ESPFS_FORMAT_TAR,
    ESPFS_FORMAT_CPIO,
    ESPFS_FORMAT_ZIP,
    ESPFS_FORMAT_7Z,
    ESPFS_FORMAT_RAR,
    ESPFS_FORMAT_RAR5,
    ESPFS_FORMAT_ISO,
    ESPFS_FORMAT_CAB,
    ESPFS_FORMAT_LHA,
    ESPFS_FORMAT_XAR,
    ESPFS_FORMAT_AR,
    ESPFS_FORMAT_DEB,
    ESPFS_FORMAT_RPM,
} EspfsFormat;

/* The format of what begins with these bytes. Takes well under a microsecond. */
EspfsFormat espfs_format_of(const uint8_t *head, size_t size);

/* The first format whose mark agrees with `head`, a file's first four bytes in little-endian order.
 * Only espfs_format_of() can confirm it. */
EspfsFormat espfs_format_suggested(uint32_t head);

static inline bool espfs_is_compressor(EspfsFormat format)
{
    return format > ESPFS_FORMAT_NONE && format < ESPFS_FORMAT_TAR;
}

/* Where an archive begins within these first bytes of a self-extracting program, or 0. */
size_t espfs_find_in_program(const uint8_t *head, size_t size);

#define ESPFS_ENCRYPTED "is encrypted with a password"

/* Fails with ENOTSUP, for the reason `what`, and names the command that is a way round. */
bool espfs_fail_unreadable(GError **error, const char *what, const char *command);

/* The base name of `file` less a compressor's suffix: "a.log" for "d/a.log.gz". */
char *espfs_decompressed_name(const char *file);

/* The same less an archive's suffix too: "v1.2" for "dl/v1.2.tar.gz". */
char *espfs_archive_stem(const char *file);

bool espfs_is_named_as_archive(const char *file);

/* Whether `file` is named as split(1) and archivers name the pieces of a larger one. */
bool espfs_is_named_as_piece(const char *file);
