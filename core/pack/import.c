#include "core/pack/import.h"

#include "core/pack/packer.h"
#include "core/store/chunker.h"

enum {
    RELEASE_STEP = 2 << 20
};

typedef struct {
    EspfsStore *store;
    EspfsCatalog *catalog;
    EspfsSegmenter *segmenter;
    EspfsOutput *output;
    uint64_t memory;
    GArray **users; /* for each old section, the catalog entries that refer to it, or NULL */
} Import;

/* Returns whether every root of a grammar is carried. With `drop`, sees to it that none is. */
static bool carries_all(const EspfsStore *store, EspfsProbe *probe, uint32_t section, bool drop,
                        bool *carry)
{
    const uint64_t roots = store->sections[section].grammar->roots.count;
    bool all = true;
    for (uint32_t root = 0; root < roots && !probe->fault; root++) {
        const EspfsRange users = espfs_store_root_users(store, probe, section, root);
        bool carried = false;
        for (uint32_t i = users.first; i < users.end; i++) {
            uint32_t content;
            espfs_store_root_user(store, probe, i, &content);
            if (probe->fault)
                break;
            carried |= carry[content];
            carry[content] &= !drop;
        }
        all &= carried;
    }
    return all;
}

bool espfs_import_plan(EspfsStore *store, const EspfsSegmenter *segmenter, uint64_t memory,
                       bool *carry, GError **error)
{
    const EspfsContainer *container = store->container;
    const uint64_t tables =
        espfs_catalog_memory(store->extents, store->columns[ESPFS_LINE_MARKS].count) +
        espfs_blocks_in(espfs_map_size(container->map)) * sizeof(uint64_t);
    g_autoptr(GArray) large = g_array_new(false, false, sizeof(uint32_t));
    EspfsProbe probe = espfs_probe_begin(container->map);

    for (uint32_t i = 0; i < container->section_count; i++) {
        if (container->sections[i].tag != ESPFS_TAG_GRAMMAR)
            continue;
        const EspfsStoreSection *section = espfs_store_section(store, i, error);
        if (!section)
            return false;
        if (!espfs_segmenter_fits(segmenter, section->grammar, false, memory - MIN(memory, tables)))
            g_array_append_val(large, i);
    }
    /* A content that leaves one grammar also leaves the others that it spans. */
    for (bool changed = true; changed && !probe.fault;) {
        changed = false;
        for (unsigned i = large->len; i-- > 0;) {
            const uint32_t section = g_array_index(large, uint32_t, i);
            if (carries_all(store, &probe, section, false, carry))
                continue;
            carries_all(store, &probe, section, true, carry);
            g_array_remove_index_fast(large, i);
            changed = true;
        }
    }
    return espfs_probe_end(&probe, error);
}

static void list_content(const Import *import, EspfsProbe *probe, uint32_t content, uint32_t number)
{
    const EspfsStore *store = import->store;
    EspfsCatalog *catalog = import->catalog;
    const EspfsRange extents = espfs_store_extents(store, probe, content);
    const bool binary = espfs_store_info(store, probe, content).binary;

    for (uint32_t i = extents.first; i < extents.end && !probe->fault; i++) {
        EspfsCatalogEntry entry = {espfs_store_extent(store, probe, extents, i), number, binary};
        const uint64_t old_mark = entry.extent.first_mark;
        entry.extent.first_mark = catalog->marks->len;
        for (uint64_t m = 0; m < espfs_extent_marks(&entry.extent); m++) {
            const uint64_t mark = espfs_store_get(store, probe, ESPFS_LINE_MARKS, old_mark + m);
            g_array_append_val(catalog->marks, mark);
        }
        if (catalog->marks->len > store->columns[ESPFS_LINE_MARKS].count ||
            catalog->entries->len == store->extents)
            espfs_store_fault(store, probe, "overlapping extents");

        if (entry.extent.kind != ESPFS_HOLE) {
            GArray **users = &import->users[entry.extent.section];
            const uint32_t index = catalog->entries->len;
            if (!*users)
                *users = g_array_new(false, false, sizeof index);
            g_array_append_val(*users, index);
        }
        g_array_append_val(catalog->entries, entry);
    }
}

static EspfsExtent *extent_of(const Import *import, const GArray *users, size_t i)
{
    return &espfs_catalog_entry(import->catalog, g_array_index(users, uint32_t, i))->extent;
}

/* Copies bytes [first, end) of a column, in chunks as they were stored. Sets where byte `end` would
 * go. `whole` says that they are a content of one chunk. */
static bool copy_bytes(const Import *import, const EspfsColumn *column, uint64_t first,
                       uint64_t end, bool whole, uint32_t *section, uint64_t *next, GError **error)
{
    EspfsMap *map = import->store->container->map;
    EspfsProbe probe = espfs_probe_begin(map);

    for (uint64_t at = first; at < end; at += ESPFS_CHUNK) {
        const size_t step = MIN(end - at, ESPFS_CHUNK);
        const uint8_t *bytes = espfs_column_bytes(&probe, column, at, step);
        if (bytes && !espfs_output_bytes(import->output, ESPFS_TAG_STORED, bytes, step, section,
                                         next, error))
            return false;
        if (bytes && !whole) {
            const EspfsHash hash = espfs_hash_bytes(bytes, step);
            espfs_segmenter_note_stored(import->segmenter, &hash, *section, *next);
        }
        if (!espfs_probe_end(&probe, error))
            return false;
        if (at / RELEASE_STEP != (at + step) / RELEASE_STEP)
            espfs_map_release(map);
        *next += step;
    }
    return true;
}

static int compare_places(const void *a, const void *b, void *catalog)
{
    const uint64_t x = espfs_catalog_entry(catalog, *(const uint32_t *)a)->extent.place;
    const uint64_t y = espfs_catalog_entry(catalog, *(const uint32_t *)b)->extent.place;
    return (x > y) - (x < y);
}

/* Copies the bytes that are in use, once, however many extents share them. */
static bool import_stored(const Import *import, const EspfsColumn *column, GArray *users,
                          GError **error)
{
    uint64_t copied = 0; /* up to this old index, */
    uint64_t next = 0;   /* which has become this one */
    uint32_t section = 0;

    g_array_sort_with_data(users, compare_places, import->catalog);
    for (size_t i = 0; i < users->len; i++) {
        EspfsExtent *extent = extent_of(import, users, i);
        const uint64_t end = extent->place + (extent->end - extent->start);
        const bool whole = extent->start == 0 && extent->end < ESPFS_CHUNK;
        if (!copy_bytes(import, column, MAX(extent->place, copied), end, whole, &section, &next,
                        error))
            return false;
        copied = MAX(copied, end);
        extent->place = next - (copied - extent->place);
        extent->section = section;
    }
    espfs_map_release(import->store->container->map);
    return true;
}

static bool uses_every_root(const Import *import, const EspfsGrammar *grammar, const GArray *users)
{
    g_autofree bool *used = g_new0(bool, grammar->roots.count);
    uint64_t count = 0;
    for (size_t i = 0; i < users->len; i++) {
        const uint64_t root = extent_of(import, users, i)->place;
        if (root < grammar->roots.count && !used[root]) {
            used[root] = true;
            count++;
        }
    }
    return count == grammar->roots.count;
}

static bool import_grammar(const Import *import, uint32_t section, const EspfsGrammar *grammar,
                           bool last, GError **error)
{
    const EspfsContainer *container = import->store->container;
    const GArray *users = import->users[section];
    const bool sweep = !uses_every_root(import, grammar, users);
    /* While it is decoded, the old grammar is in memory too. */
    const uint64_t memory = import->memory - MIN(import->memory, container->sections[section].size);
    const bool stays_open = last && espfs_segmenter_fits(import->segmenter, grammar, true, memory);

    if (!sweep && !stays_open) {
        uint32_t copy;
        if (!espfs_output_copy(import->output, container, section, &copy, error))
            return false;
        for (size_t i = 0; i < users->len; i++)
            extent_of(import, users, i)->section = copy;
        return true;
    }
    if (!espfs_segmenter_reopen(import->segmenter, container->map, grammar, users, sweep, error))
        return false;
    espfs_map_release(container->map);
    return stays_open || espfs_segmenter_seal(import->segmenter, NULL, error);
}

static bool import_sections(const Import *import, GError **error)
{
    const EspfsContainer *container = import->store->container;
    uint32_t last_grammar = 0;
    for (uint32_t i = 0; i < container->section_count; i++)
        if (import->users[i] && container->sections[i].tag == ESPFS_TAG_GRAMMAR)
            last_grammar = i;

    for (uint32_t i = 0; i < container->section_count; i++) {
        if (!import->users[i])
            continue;
        const EspfsStoreSection *section = espfs_store_section(import->store, i, error);
        if (!section)
            return false;
        if (section->grammar
                ? !import_grammar(import, i, section->grammar, i == last_grammar, error)
                : !import_stored(import, &section->bytes, import->users[i], error))
            return false;
    }
    return true;
}

bool espfs_import(EspfsStore *store, const uint32_t *numbers, EspfsCatalog *catalog,
                  EspfsSegmenter *segmenter, EspfsOutput *output, uint64_t memory, GError **error)
{
    const uint32_t sections = store->container->section_count;
    g_autofree GArray **users = g_new0(GArray *, sections);
    const Import import = {store, catalog, segmenter, output, memory, users};
    EspfsProbe probe = espfs_probe_begin(store->container->map);

    for (uint32_t content = 0; content < store->contents && !probe.fault; content++)
        if (numbers[content] != ESPFS_NO_CONTENT)
            list_content(&import, &probe, content, numbers[content]);
    const bool ok = espfs_probe_end(&probe, error) && import_sections(&import, error);

    for (uint32_t i = 0; i < sections; i++)
        if (users[i])
            g_array_unref(users[i]);
    return ok;
}
