#include "core/pack/table.h"

/* The columns as arrays of uint64_t, but for the hashes, which are bytes, and the line marks, which
 * are so many that they are packed at once. */
typedef struct {
    const EspfsCatalog *catalog;
    GArray *columns[ESPFS_CONTENT_COLUMNS];
    uint64_t marks;
    GArray *chunks; /* of each extent, as uint32_t */
    bool *listed;   /* by chunk: it is in ESPFS_CHUNK_EXTENT */
} Table;

static bool holds_hashes(unsigned column)
{
    return column == ESPFS_CONTENT_HASH || column == ESPFS_CHUNK_HASH;
}

static void put(Table *table, unsigned column, uint64_t value)
{
    g_array_append_val(table->columns[column], value);
}

static uint64_t get(const Table *table, unsigned column, uint64_t index)
{
    return g_array_index(table->columns[column], uint64_t, index);
}

/* `extent` has the start, and gets the rest. */
static void put_extent(Table *table, const EspfsCatalogExtent *entry, EspfsExtent *extent)
{
    const EspfsChunk *chunk =
        entry->chunk == ESPFS_NO_CHUNK ? NULL : espfs_catalog_chunk(table->catalog, entry->chunk);
    const uint64_t index = table->chunks->len;

    extent->end = entry->end;
    extent->kind = chunk ? chunk->kind : ESPFS_HOLE;
    if (extent->kind == ESPFS_PARSED)
        put(table, ESPFS_EXTENTS_BY_ROOT, index);
    if (chunk && chunk->hashed && !table->listed[entry->chunk]) {
        put(table, ESPFS_CHUNK_EXTENT, index);
        table->listed[entry->chunk] = true;
    }
    g_array_append_val(table->chunks, entry->chunk);
    put(table, ESPFS_EXTENT_END, entry->end);
    put(table, ESPFS_EXTENT_SECTION, chunk ? chunk->section + 1ULL : 0);
    put(table, ESPFS_EXTENT_PLACE, chunk ? chunk->place : 0);
    put(table, ESPFS_EXTENT_FIRST_MARK, table->marks);
    put(table, ESPFS_EXTENT_BORDER, entry->border);
    table->marks += espfs_extent_marks(extent, ESPFS_LINE_STRIDE);
}

static void put_content(Table *table, const EspfsCatalogContent *content)
{
    const uint64_t own = table->columns[ESPFS_CONTENT_BINARY]->len;
    EspfsExtent extent = {0};
    uint64_t hole_bytes = 0;
    bool scanned = false;

    for (uint32_t i = content->extents.first; i < content->extents.end; i++) {
        const EspfsCatalogExtent *entry = espfs_catalog_extent(table->catalog, i);
        put_extent(table, entry, &extent);
        if (extent.start == 0 && espfs_head_is_marked((uint32_t)(entry->border >> 32)))
            put(table, ESPFS_MARKED_CONTENTS, own);
        hole_bytes += extent.kind == ESPFS_HOLE ? extent.end - extent.start : 0;
        scanned |= extent.start > 0 || extent.kind != ESPFS_PARSED;
        extent.start = extent.end;
    }
    if (scanned)
        put(table, ESPFS_SCANNED_CONTENTS, own);
    put(table, ESPFS_CONTENT_FIRST_EXTENT, table->chunks->len);
    put(table, ESPFS_CONTENT_HOLE_BYTES, hole_bytes);
    put(table, ESPFS_CONTENT_BINARY, content->binary);
    put(table, ESPFS_CONTENTS_BY_HASH, own);
    g_array_append_vals(table->columns[ESPFS_CONTENT_HASH], &content->hash, ESPFS_HASH_SIZE);
}

/* GLib's sort is stable, so extents with one root stay in order. */
static int compare_roots(const void *a, const void *b, void *table)
{
    uint64_t roots[2] = {*(const uint64_t *)a, *(const uint64_t *)b};
    for (size_t i = 0; i < 2; i++)
        roots[i] = get(table, ESPFS_EXTENT_SECTION, roots[i]) << 32 |
                   get(table, ESPFS_EXTENT_PLACE, roots[i]);
    return (roots[0] > roots[1]) - (roots[0] < roots[1]);
}

static int compare_content_hashes(const void *a, const void *b, void *table)
{
    const EspfsHash *hashes = (const void *)((Table *)table)->columns[ESPFS_CONTENT_HASH]->data;
    return memcmp(&hashes[*(const uint64_t *)a], &hashes[*(const uint64_t *)b], sizeof *hashes);
}

static const EspfsHash *chunk_hash(const Table *table, uint64_t extent)
{
    return &espfs_catalog_chunk(table->catalog, g_array_index(table->chunks, uint32_t, extent))
                ->hash;
}

static int compare_chunk_hashes(const void *a, const void *b, void *table)
{
    return memcmp(chunk_hash(table, *(const uint64_t *)a), chunk_hash(table, *(const uint64_t *)b),
                  sizeof(EspfsHash));
}

static void sort_lists(Table *table)
{
    g_array_sort_with_data(table->columns[ESPFS_EXTENTS_BY_ROOT], compare_roots, table);
    g_array_sort_with_data(table->columns[ESPFS_CONTENTS_BY_HASH], compare_content_hashes, table);
    g_array_sort_with_data(table->columns[ESPFS_CHUNK_EXTENT], compare_chunk_hashes, table);
    for (size_t i = 0; i < table->columns[ESPFS_CHUNK_EXTENT]->len; i++)
        g_array_append_vals(table->columns[ESPFS_CHUNK_HASH],
                            chunk_hash(table, get(table, ESPFS_CHUNK_EXTENT, i)), ESPFS_HASH_SIZE);
}

/* Returns the greatest mark, and writes all to `marks` unless that is NULL. */
static uint64_t sum_marks(const Table *table, const GArray *order, EspfsVector *marks)
{
    const EspfsCatalog *catalog = table->catalog;
    uint64_t greatest = 0;
    uint64_t done = 0;

    for (size_t i = 0; i < order->len; i++) {
        const uint64_t next = get(table, ESPFS_CONTENT_FIRST_EXTENT, i + 1);
        const uint64_t end =
            next < table->chunks->len ? get(table, ESPFS_EXTENT_FIRST_MARK, next) : table->marks;
        uint64_t own =
            espfs_catalog_content(catalog, g_array_index(order, uint32_t, i))->first_mark;
        uint64_t newlines = 0;
        for (; done < end; done++) {
            newlines += g_array_index(catalog->marks, uint16_t, own++);
            if (marks)
                espfs_vector_set(marks, done, newlines);
        }
        greatest = MAX(greatest, newlines);
    }
    return greatest;
}

/* Line marks always take room: that bounds the bytes that a table can claim. */
static EspfsVector *pack_marks(const Table *table, const GArray *order)
{
    EspfsVector *marks =
        espfs_vector_new(table->marks, espfs_width_for(sum_marks(table, order, NULL) | 1));
    sum_marks(table, order, marks);
    return marks;
}

static EspfsVector *pack(const GArray *values, unsigned column)
{
    return holds_hashes(column) ? espfs_vector_of_bytes(values->data, values->len)
                                : espfs_vector_pack64((const void *)values->data, values->len);
}

bool espfs_write_part(const EspfsCatalog *catalog, const GArray *order, uint32_t first_loose,
                      EspfsOutput *output, GError **error)
{
    g_autoptr(GPtrArray) vectors = espfs_vector_list_new();
    g_autoptr(GArray) chunks = g_array_new(false, false, sizeof(uint32_t));
    g_autofree bool *listed = g_new0(bool, catalog->chunks->len);
    Table table = {catalog, .chunks = chunks, .listed = listed};

    for (unsigned i = 0; i < ESPFS_CONTENT_COLUMNS; i++)
        table.columns[i] = g_array_new(false, false, holds_hashes(i) ? 1 : sizeof(uint64_t));
    put(&table, ESPFS_CONTENT_FIRST_EXTENT, 0);
    put(&table, ESPFS_FIRST_LOOSE, first_loose);
    for (size_t i = 0; i < order->len; i++)
        put_content(&table, espfs_catalog_content(catalog, g_array_index(order, uint32_t, i)));
    sort_lists(&table);

    EspfsVector *marks = pack_marks(&table, order);
    for (unsigned i = 0; i < ESPFS_CONTENT_COLUMNS; i++) {
        g_ptr_array_add(vectors, i == ESPFS_LINE_MARKS ? marks : pack(table.columns[i], i));
        g_array_unref(table.columns[i]);
    }
    return espfs_output_section(output, ESPFS_TAG_CONTENTS, vectors, NULL, error);
}
