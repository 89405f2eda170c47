/* The content table while it is being made. */
#pragma once

#include "core/container/output.h"
#include "core/store/chunker.h"

typedef struct {
    EspfsExtent extent;
    uint32_t content;
    bool binary; /* it has a NUL byte */
} EspfsCatalogEntry;

typedef struct {
    GArray *entries; /* by content, and then by offset */
    GArray *marks;   /* of uint64_t */
} EspfsCatalog;

void espfs_catalog_init(EspfsCatalog *catalog);
void espfs_catalog_clear(EspfsCatalog *catalog);

static inline EspfsCatalogEntry *espfs_catalog_entry(const EspfsCatalog *catalog, size_t index)
{
    return &g_array_index(catalog->entries, EspfsCatalogEntry, index);
}

/* The most memory that a catalog of this size takes, while it is written too. */
uint64_t espfs_catalog_memory(uint64_t entries, uint64_t marks);

/* Writes the table of those among `count` contents for which keep[content] is set, and sets their
 * new numbers, as espfs_packer_finish() does. */
bool espfs_catalog_write(const EspfsCatalog *catalog, const EspfsHash *hashes, uint32_t count,
                         const bool *keep, uint32_t *numbers, EspfsOutput *output, GError **error);
