/* The store: the distinct file contents of an archive, numbered from 0, without their names.
 *
 * A content is a sequence of extents. Each is the expansion of a root in one of the grammars, or
 * bytes stored as they are, or a hole. Any number of threads may use a store at once. */
#pragma once

#include "core/base/cancel.h"
#include "core/container/container.h"

typedef struct EspfsStore EspfsStore;

enum {
    ESPFS_HASH_SIZE = 24 /* of SHA-256: whoever writes a file must not be able to aim its hash */
};

typedef struct {
    uint8_t bytes[ESPFS_HASH_SIZE];
} EspfsHash;

typedef struct {
    uint64_t size;
    uint64_t data_size; /* the bytes outside holes */
    bool binary;        /* it has a NUL byte */
} EspfsContentInfo;

typedef struct {
    uint32_t contents;
    uint64_t bytes;        /* of all contents */
    uint64_t stored_bytes; /* of those, the ones stored as they are */
    uint64_t hole_bytes;   /* and the ones in holes */
    uint32_t segments;
    uint64_t rules;
    unsigned levels; /* of the tallest grammar */
} EspfsStoreSummary;

/* `container` must outlive the store. Up to `cache_size` bytes, which may be 0, are spent on
 * flat grammars; the memory is taken as it is needed. Starts no thread. */
EspfsStore *espfs_store_open(const EspfsContainer *container, size_t cache_size, GError **error);
void espfs_store_free(EspfsStore *store);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsStore, espfs_store_free)

/* Gives back at once what is then too much, unless it is being read from. */
void espfs_store_set_cache_size(EspfsStore *store, size_t cache_size);

EspfsProbe espfs_store_probe(const EspfsStore *store);

uint32_t espfs_store_count(const EspfsStore *store);

/* Takes the caller's probe, as it is asked for every file of a listing or a search. */
EspfsContentInfo espfs_store_info(const EspfsStore *store, EspfsProbe *probe, uint32_t content);

/* Reads exactly `size` bytes. A range that passes the content's end fails with EINVAL. */
bool espfs_store_read(EspfsStore *store, uint32_t content, uint64_t offset, void *buffer,
                      size_t size, GError **error);

/* The same, less a system call: the bytes are not to be shown until the probe has been ended. */
bool espfs_store_peek(EspfsStore *store, EspfsProbe *probe, uint32_t content, uint64_t offset,
                      void *buffer, size_t size, GError **error);

/* Reads all `size` bytes of a content that has some, for a caller that goes through file after file
 * in an order that is not its to choose. Segments are then flattened sooner. */
void espfs_store_read_next(EspfsStore *store, EspfsProbe *probe, uint32_t content, void *buffer,
                           size_t size);

EspfsHash espfs_store_hash(const EspfsStore *store, EspfsProbe *probe, uint32_t content);

/* The first four bytes of a content, little-endian, with zeros past its end. Only format 1 has to
 * read them. */
uint32_t espfs_store_head(EspfsStore *store, EspfsProbe *probe, uint32_t content);

/* Appends, ascending and as uint32_t, the contents that start with the byte order mark of UTF-8 or
 * UTF-16. Not for format 1, which has no such list. */
bool espfs_store_marked(EspfsStore *store, GArray *contents, GError **error);

/* Tells whether the byte at `offset`, which must exist, lies in a hole, and where that hole or
 * that stretch of data ends. Holes are the aligned runs of 32 KiB or more of zeros. */
bool espfs_store_span(const EspfsStore *store, uint32_t content, uint64_t offset, bool *hole,
                      uint64_t *end, GError **error);

/* A place in a content where the line number is known. */
typedef struct {
    uint64_t offset;
    uint64_t newlines; /* before `offset` */
} EspfsLineMark;

/* The most bytes from one mark to the next. */
uint32_t espfs_store_line_stride(const EspfsStore *store);

/* The last mark at or before `offset`, which must exist. */
EspfsLineMark espfs_store_line_mark(const EspfsStore *store, EspfsProbe *probe, uint32_t content,
                                    uint64_t offset);

/* About how many bytes the distinct chunks have. Takes time by the section, not by the content. */
uint64_t espfs_store_bytes(EspfsStore *store);

bool espfs_store_summarise(EspfsStore *store, EspfsStoreSummary *summary, GError **error);

/* A visit is a turn to a segment that is not among the last four used. */
typedef struct {
    uint64_t visits;
    uint32_t segments; /* that have had any */
} EspfsVisits;

EspfsVisits espfs_store_visits(EspfsStore *store);

/* Checks the structure of every grammar and of the content table. Appends a GError to `damage` for
 * each part that is wrong. */
void espfs_store_verify(EspfsStore *store, unsigned threads, GPtrArray *damage);

/* Reads a content whole and checks all that the table and the sieves say of it. */
bool espfs_store_verify_content(EspfsStore *store, uint32_t content, GError **error);
