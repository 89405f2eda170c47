#include "core/pack/catalog.h"

#include "core/store/chunker.h"

enum {
    FIRST_INDEX_SIZE = 1024,
    /* Bytes for each: its own, and the most that is built on it later. */
    CONTENT_MEMORY = 100,
    EXTENT_MEMORY = 70,
    MARK_MEMORY = 7,
    CHUNK_MEMORY = 90,
    BASE_CHUNK_MEMORY = 64,
};

typedef struct {
    uint64_t place;
    uint32_t section;
    uint32_t chunk;
} BaseChunk;

static unsigned hash_base_chunk(const void *key)
{
    const BaseChunk *chunk = key;
    return (unsigned)((chunk->place ^ (uint64_t)chunk->section << 32) *
                          UINT64_C(0x9e3779b97f4a7c15) >>
                      32);
}

static int base_chunks_equal(const void *a, const void *b)
{
    const BaseChunk *x = a;
    const BaseChunk *y = b;
    return x->place == y->place && x->section == y->section;
}

void espfs_catalog_init(EspfsCatalog *catalog)
{
    *catalog = (EspfsCatalog){
        .contents = g_array_new(false, false, sizeof(EspfsCatalogContent)),
        .extents = g_array_new(false, false, sizeof(EspfsCatalogExtent)),
        .marks = g_array_new(false, false, sizeof(uint16_t)),
        .chunks = g_array_new(false, false, sizeof(EspfsChunk)),
        .base_chunks = g_hash_table_new_full(hash_base_chunk, base_chunks_equal, g_free, NULL),
    };
}

void espfs_catalog_clear(EspfsCatalog *catalog)
{
    g_array_unref(catalog->contents);
    g_array_unref(catalog->extents);
    g_array_unref(catalog->marks);
    g_array_unref(catalog->chunks);
    g_free(catalog->contents_by_hash.slots);
    g_free(catalog->chunks_by_hash.slots);
    g_hash_table_unref(catalog->base_chunks);
}

uint64_t espfs_catalog_memory(const EspfsCatalog *catalog)
{
    return (uint64_t)catalog->contents->len * CONTENT_MEMORY +
           (uint64_t)catalog->extents->len * EXTENT_MEMORY +
           (uint64_t)catalog->marks->len * MARK_MEMORY +
           (uint64_t)catalog->chunks->len * CHUNK_MEMORY +
           (uint64_t)g_hash_table_size(catalog->base_chunks) * BASE_CHUNK_MEMORY;
}

static const EspfsHash *hash_at(GArray *elements, uint32_t element)
{
    return (const void *)(elements->data + (size_t)element * g_array_get_element_size(elements));
}

static uint32_t *index_slot(const EspfsHashIndex *index, GArray *elements, const EspfsHash *hash)
{
    for (size_t slot = (size_t)espfs_load64(hash->bytes);; slot++) {
        uint32_t *entry = &index->slots[slot & (index->size - 1)];
        if (*entry == 0 || memcmp(hash_at(elements, *entry - 1), hash, sizeof *hash) == 0)
            return entry;
    }
}

static bool index_find(const EspfsHashIndex *index, GArray *elements, const EspfsHash *hash,
                       uint32_t *element)
{
    const uint32_t entry = index->count > 0 ? *index_slot(index, elements, hash) : 0;
    *element = entry - 1;
    return entry > 0;
}

static void index_add_last(EspfsHashIndex *index, GArray *elements)
{
    if (++index->count > index->size / 2) {
        const EspfsHashIndex old = *index;
        index->size = MAX(2 * old.size, FIRST_INDEX_SIZE);
        index->slots = g_new0(uint32_t, index->size);
        for (size_t i = 0; i < old.size; i++)
            if (old.slots[i])
                *index_slot(index, elements, hash_at(elements, old.slots[i] - 1)) = old.slots[i];
        g_free(old.slots);
    }
    *index_slot(index, elements, hash_at(elements, elements->len - 1)) = elements->len;
}

bool espfs_catalog_find_content(const EspfsCatalog *catalog, const EspfsHash *hash, uint32_t *index)
{
    return index_find(&catalog->contents_by_hash, catalog->contents, hash, index);
}

bool espfs_catalog_find_chunk(const EspfsCatalog *catalog, const EspfsHash *hash, uint32_t *index)
{
    return index_find(&catalog->chunks_by_hash, catalog->chunks, hash, index);
}

uint32_t espfs_catalog_add_chunk(EspfsCatalog *catalog, const EspfsChunk *chunk)
{
    g_array_append_vals(catalog->chunks, chunk, 1);
    if (chunk->hashed)
        index_add_last(&catalog->chunks_by_hash, catalog->chunks);
    return catalog->chunks->len - 1;
}

static const BaseChunk *find_base_chunk(const EspfsCatalog *catalog, const EspfsExtent *extent)
{
    return g_hash_table_lookup(catalog->base_chunks,
                               &(BaseChunk){extent->place, extent->section, 0});
}

EspfsChunk *espfs_catalog_known_chunk(const EspfsCatalog *catalog, const EspfsExtent *extent)
{
    const BaseChunk *known = find_base_chunk(catalog, extent);
    return known ? espfs_catalog_chunk(catalog, known->chunk) : NULL;
}

uint32_t espfs_catalog_base_chunk(EspfsCatalog *catalog, const EspfsExtent *extent)
{
    const BaseChunk *known = find_base_chunk(catalog, extent);
    if (known)
        return known->chunk;
    const EspfsChunk chunk = {.place = extent->place,
                              .section = extent->section,
                              .size = (uint32_t)(extent->end - extent->start),
                              .state = ESPFS_CHUNK_IN_BASE,
                              .kind = (uint8_t)extent->kind};
    const BaseChunk added = {chunk.place, chunk.section, espfs_catalog_add_chunk(catalog, &chunk)};
    g_hash_table_add(catalog->base_chunks, g_memdup2(&added, sizeof added));
    return added.chunk;
}

void espfs_catalog_begin(EspfsCatalog *catalog)
{
    const uint32_t first = catalog->open.extents.first;
    g_array_set_size(catalog->extents, first);
    g_array_set_size(catalog->marks, (guint)catalog->open.first_mark);
    catalog->open.binary = false;
    catalog->size = catalog->tail = catalog->newlines = 0;
}

/* A border takes in up to four extents that are shorter than itself. */
static void complete_borders(const EspfsCatalog *catalog, uint32_t head)
{
    const uint32_t first = catalog->open.extents.first;
    for (uint32_t i = catalog->extents->len; i-- > first;) {
        const uint64_t start = i > first ? espfs_catalog_extent(catalog, i - 1)->end : 0;
        const uint64_t known = catalog->size - start;
        if (known >= sizeof head)
            break;
        espfs_catalog_extent(catalog, i)->border |= (uint64_t)head << 8 * (sizeof head + known);
    }
}

void espfs_catalog_append(EspfsCatalog *catalog, uint32_t chunk, const uint8_t *data, uint64_t size)
{
    const EspfsCatalogExtent extent = {catalog->size + size, catalog->tail, chunk};
    const size_t edge = MIN(size, sizeof catalog->tail);
    uint32_t head = 0;

    g_array_append_val(catalog->extents, extent);
    for (size_t i = 0; i < edge; i++) {
        head |= (uint32_t)(data ? data[i] : 0) << 8 * i;
        catalog->tail = catalog->tail >> 8 | (uint32_t)(data ? data[size - edge + i] : 0) << 24;
    }
    complete_borders(catalog, head);

    for (uint64_t at = 0; at < (data ? size : 1); at += ESPFS_LINE_STRIDE) {
        if (catalog->size + at > 0)
            g_array_append_val(catalog->marks, catalog->newlines);
        catalog->newlines =
            data ? (uint16_t)espfs_count_newlines(data + at, MIN(size - at, ESPFS_LINE_STRIDE)) : 0;
    }
    catalog->open.binary = catalog->open.binary || !data || memchr(data, 0, size);
    catalog->size += size;
}

uint32_t espfs_catalog_end(EspfsCatalog *catalog, const EspfsHash *hash)
{
    catalog->open.hash = *hash;
    catalog->open.extents.end = catalog->extents->len;
    g_array_append_val(catalog->contents, catalog->open);
    index_add_last(&catalog->contents_by_hash, catalog->contents);
    catalog->open.extents.first = catalog->extents->len;
    catalog->open.first_mark = catalog->marks->len;
    return catalog->contents->len - 1;
}

uint32_t espfs_catalog_import(EspfsCatalog *catalog, const EspfsContents *base, EspfsProbe *probe,
                              uint32_t content)
{
    const EspfsExtents extents = espfs_extents_of(base, probe, content);
    const EspfsPart *part = extents.part;
    const EspfsHash hash = espfs_part_hash(part, probe, ESPFS_CONTENT_HASH, content - part->first);
    uint64_t newlines = 0;

    espfs_catalog_begin(catalog);
    catalog->open.binary = espfs_part_get(part, probe, ESPFS_CONTENT_BINARY, content - part->first);
    for (uint32_t i = extents.first; i < extents.end && !probe->fault; i++) {
        const EspfsExtent old = espfs_extent_get(base, probe, extents, i);
        const EspfsCatalogExtent extent = {
            old.end, espfs_part_get(part, probe, ESPFS_EXTENT_BORDER, i),
            old.kind == ESPFS_HOLE ? ESPFS_NO_CHUNK : espfs_catalog_base_chunk(catalog, &old)};
        if (old.kind != ESPFS_HOLE &&
            espfs_catalog_chunk(catalog, extent.chunk)->size != old.end - old.start)
            espfs_part_fault(part, probe, "extents of unequal length in one place");
        g_array_append_val(catalog->extents, extent);
        for (uint64_t m = 0; m < espfs_extent_marks(&old, ESPFS_LINE_STRIDE); m++) {
            const uint64_t mark = espfs_part_get(part, probe, ESPFS_LINE_MARKS, old.first_mark + m);
            if (mark - newlines > ESPFS_LINE_STRIDE)
                espfs_part_fault(part, probe, "false line mark");
            g_array_append_vals(catalog->marks, &(uint16_t){(uint16_t)(mark - newlines)}, 1);
            newlines = mark;
        }
    }
    return espfs_catalog_end(catalog, &hash);
}
