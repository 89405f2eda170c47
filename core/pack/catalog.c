#include "core/pack/catalog.h"

#include "core/pack/packer.h"

void espfs_catalog_init(EspfsCatalog *catalog)
{
    catalog->entries = g_array_new(false, false, sizeof(EspfsCatalogEntry));
    catalog->marks = g_array_new(false, false, sizeof(uint64_t));
}

void espfs_catalog_clear(EspfsCatalog *catalog)
{
    g_array_unref(catalog->entries);
    g_array_unref(catalog->marks);
}

uint64_t espfs_catalog_memory(uint64_t entries, uint64_t marks)
{
    return entries * (sizeof(EspfsCatalogEntry) + 11 * sizeof(uint64_t)) +
           marks * 3 * sizeof(uint64_t);
}

/* The columns as arrays of uint64_t, but for the hashes, which are bytes. */
typedef struct {
    GArray *columns[ESPFS_CONTENT_COLUMNS];
} Table;

static void put(Table *table, unsigned column, uint64_t value)
{
    g_array_append_val(table->columns[column], value);
}

static void put_extent(Table *table, const EspfsCatalog *catalog, const EspfsExtent *extent)
{
    const uint64_t marks = espfs_extent_marks(extent);
    if (extent->kind == ESPFS_PARSED)
        put(table, ESPFS_EXTENTS_BY_ROOT, table->columns[ESPFS_EXTENT_END]->len);
    put(table, ESPFS_EXTENT_END, extent->end);
    put(table, ESPFS_EXTENT_SECTION,
        extent->kind == ESPFS_HOLE ? 0 : (uint64_t)extent->section + 1);
    put(table, ESPFS_EXTENT_PLACE, extent->place);
    put(table, ESPFS_EXTENT_FIRST_MARK, table->columns[ESPFS_LINE_MARKS]->len);
    for (uint64_t i = 0; i < marks; i++)
        put(table, ESPFS_LINE_MARKS,
            g_array_index(catalog->marks, uint64_t, extent->first_mark + i));
}

static void put_content(Table *table, const EspfsCatalog *catalog, EspfsRange entries,
                        const EspfsHash *hash)
{
    uint64_t hole_bytes = 0;
    bool binary = false;
    bool scanned = false;

    for (uint32_t i = entries.first; i < entries.end; i++) {
        const EspfsCatalogEntry *entry = espfs_catalog_entry(catalog, i);
        put_extent(table, catalog, &entry->extent);
        if (entry->extent.kind == ESPFS_HOLE)
            hole_bytes += entry->extent.end - entry->extent.start;
        binary |= entry->binary;
        scanned |= i > entries.first || entry->extent.kind != ESPFS_PARSED;
    }
    if (scanned)
        put(table, ESPFS_SCANNED_CONTENTS, table->columns[ESPFS_CONTENT_BINARY]->len);
    put(table, ESPFS_CONTENT_FIRST_EXTENT, table->columns[ESPFS_EXTENT_END]->len);
    put(table, ESPFS_CONTENT_HOLE_BYTES, hole_bytes);
    put(table, ESPFS_CONTENT_BINARY, binary);
    g_array_append_vals(table->columns[ESPFS_CONTENT_HASH], hash->bytes, sizeof hash->bytes);
}

static uint64_t root_of(const Table *table, uint64_t extent)
{
    return g_array_index(table->columns[ESPFS_EXTENT_SECTION], uint64_t, extent) << 32 |
           g_array_index(table->columns[ESPFS_EXTENT_PLACE], uint64_t, extent);
}

/* GLib's sort is stable, so extents with one root stay in order. */
static int compare_roots(const void *a, const void *b, void *table)
{
    const uint64_t x = root_of(table, *(const uint64_t *)a);
    const uint64_t y = root_of(table, *(const uint64_t *)b);
    return (x > y) - (x < y);
}

static EspfsVector *pack(const GArray *values, unsigned column)
{
    if (column == ESPFS_CONTENT_HASH)
        return espfs_vector_of_bytes(values->data, values->len);
    EspfsVector *vector = espfs_vector_pack64((const void *)values->data, values->len);
    if (column != ESPFS_LINE_MARKS || vector->width > 0)
        return vector;
    /* Line marks always take room: that bounds the bytes that a table can claim. */
    espfs_vector_free(vector);
    return espfs_vector_new(values->len, 1);
}

bool espfs_catalog_write(const EspfsCatalog *catalog, const EspfsHash *hashes, uint32_t count,
                         const bool *keep, uint32_t *numbers, EspfsOutput *output, GError **error)
{
    g_autoptr(GPtrArray) vectors = espfs_vector_list_new();
    EspfsRange entries = {0, 0};
    Table table;

    for (unsigned i = 0; i < ESPFS_CONTENT_COLUMNS; i++)
        table.columns[i] =
            g_array_new(false, false, i == ESPFS_CONTENT_HASH ? 1 : sizeof(uint64_t));
    put(&table, ESPFS_CONTENT_FIRST_EXTENT, 0);
    for (uint32_t content = 0; content < count; content++, entries.first = entries.end) {
        while (entries.end < catalog->entries->len &&
               espfs_catalog_entry(catalog, entries.end)->content == content)
            entries.end++;
        numbers[content] =
            keep[content] ? table.columns[ESPFS_CONTENT_BINARY]->len : ESPFS_NO_CONTENT;
        if (keep[content])
            put_content(&table, catalog, entries, &hashes[content]);
    }
    g_array_sort_with_data(table.columns[ESPFS_EXTENTS_BY_ROOT], compare_roots, &table);

    for (unsigned i = 0; i < ESPFS_CONTENT_COLUMNS; i++) {
        g_ptr_array_add(vectors, pack(table.columns[i], i));
        g_array_unref(table.columns[i]);
    }
    return espfs_output_section(output, ESPFS_TAG_CONTENTS, vectors, NULL, error);
}
