/* A zip file's central directory. libarchive looks for it in the last 16 KiB only, and keeps to
 * itself the true names, the exact times, and whatever lies between the members. */
#pragma once

#include "core/foreign/stream.h"

typedef struct {
    char *name;       /* as stored, until espfs_zip_decode_names() */
    const char *flaw; /* what is lost in taking it, or NULL */
    uint64_t offset;  /* of its header in the stream */
    uint64_t packed_size;
    uint64_t size;
    int64_t mtime; /* UTC, if `timed` */
    uint32_t mtime_nsec;
    uint16_t method;
    bool timed;
    bool encrypted;
    bool utf8;     /* its name is marked so */
    bool from_dos; /* or Windows */
    bool aliased;  /* it has the header of the entry before it, and libarchive passes over it */
} EspfsZipEntry;

/* Offsets are the stream's. */
typedef struct {
    uint64_t start;         /* what the zip's own offsets count from */
    uint64_t directory;     /* where that begins */
    uint64_t directory_end; /* and ends */
    uint64_t records_end;   /* of the end records, before the comment */
    uint64_t end;
    GArray *entries; /* in order of offset, as libarchive gives them */
    uint64_t strays; /* the bytes from the stream's position to `end` that nothing accounts for */
} EspfsZip;

/* Reads the first zip from the position of the seekable `stream` on, which does not move. `marked`
 * says that a zip's mark stands there. Without one, only the last megabyte is searched, and finding
 * nothing returns NULL with no error. */
EspfsZip *espfs_zip_read(EspfsStream *stream, bool marked, GError **error);
void espfs_zip_free(EspfsZip *zip);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsZip, espfs_zip_free)

/* Fails with ENOTSUP if libarchive cannot give the entry's content. */
bool espfs_zip_check_entry(const EspfsZipEntry *entry, GError **error);
