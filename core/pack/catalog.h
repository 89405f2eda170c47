/* The content table while it is being made: contents, their extents, and the distinct chunks that
 * those are made of. */
#pragma once

#include "core/container/output.h"
#include "core/store/contents.h"

#define ESPFS_NO_CHUNK UINT32_MAX

typedef enum {
    ESPFS_CHUNK_WAITING, /* `place` is the backlog's */
    ESPFS_CHUNK_IN_BASE, /* `section` and `place` are the base's */
    ESPFS_CHUNK_WRITTEN, /* they are the output's */
} EspfsChunkState;

typedef struct {
    EspfsHash hash;
    uint64_t place;
    uint32_t section;
    uint32_t size;
    uint32_t sketch; /* of waiting text: its index among the backlog's */
    uint8_t state;   /* an EspfsChunkState */
    uint8_t kind;    /* an EspfsExtentKind, once the backlog has judged it */
    bool hashed;     /* `hash` is set, and is to be in the table */
} EspfsChunk;

typedef struct {
    uint64_t end;
    uint64_t border;
    uint32_t chunk; /* or ESPFS_NO_CHUNK for a hole */
} EspfsCatalogExtent;

typedef struct {
    EspfsHash hash;
    uint64_t first_mark;
    EspfsRange extents;
    bool binary;
} EspfsCatalogContent;

/* Finds the elements of an array that begin with a hash. Starts zeroed. */
typedef struct {
    uint32_t *slots; /* an element plus 1, or 0 */
    size_t size;
    size_t count;
} EspfsHashIndex;

typedef struct {
    GArray *contents;
    GArray *extents;
    GArray *marks; /* of uint16_t: the newlines since the mark before, in the same content */
    GArray *chunks;
    EspfsHashIndex contents_by_hash;
    EspfsHashIndex chunks_by_hash;
    GHashTable *base_chunks; /* by where they lie in the base */

    EspfsCatalogContent open; /* the one that is being added, */
    uint64_t size;            /* and of it so far: */
    uint16_t newlines;        /* since the last mark */
    uint32_t tail;            /* the last four bytes */
} EspfsCatalog;

void espfs_catalog_init(EspfsCatalog *catalog);
void espfs_catalog_clear(EspfsCatalog *catalog);

static inline EspfsCatalogContent *espfs_catalog_content(const EspfsCatalog *catalog, size_t index)
{
    return &g_array_index(catalog->contents, EspfsCatalogContent, index);
}

static inline EspfsCatalogExtent *espfs_catalog_extent(const EspfsCatalog *catalog, size_t index)
{
    return &g_array_index(catalog->extents, EspfsCatalogExtent, index);
}

static inline EspfsChunk *espfs_catalog_chunk(const EspfsCatalog *catalog, size_t index)
{
    return &g_array_index(catalog->chunks, EspfsChunk, index);
}

/* The most memory that the catalog takes, while it is grouped and written too. */
uint64_t espfs_catalog_memory(const EspfsCatalog *catalog);

bool espfs_catalog_find_content(const EspfsCatalog *catalog, const EspfsHash *hash,
                                uint32_t *index);
bool espfs_catalog_find_chunk(const EspfsCatalog *catalog, const EspfsHash *hash, uint32_t *index);

/* These return the chunk's index. The second adds it only once. */
uint32_t espfs_catalog_add_chunk(EspfsCatalog *catalog, const EspfsChunk *chunk);
uint32_t espfs_catalog_base_chunk(EspfsCatalog *catalog, const EspfsExtent *extent);

/* The chunk of an extent of the base, if it has been added, or NULL. */
EspfsChunk *espfs_catalog_known_chunk(const EspfsCatalog *catalog, const EspfsExtent *extent);

/* To add a content: begin, append each extent with its bytes, which are NULL for a hole, and end,
 * which returns its index. One that is not ended is forgotten at the next beginning. */
void espfs_catalog_begin(EspfsCatalog *catalog);
void espfs_catalog_append(EspfsCatalog *catalog, uint32_t chunk, const uint8_t *data,
                          uint64_t size);
uint32_t espfs_catalog_end(EspfsCatalog *catalog, const EspfsHash *hash);

/* Adds a content of a base in format 2 as it stands there, and returns its index. */
uint32_t espfs_catalog_import(EspfsCatalog *catalog, const EspfsContents *base, EspfsProbe *probe,
                              uint32_t content);
