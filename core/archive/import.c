#include "core/archive/import.h"

#include "core/archive/packer.h"

#include <errno.h>
#include <inttypes.h>

enum {
    COPY_STEP = 1 << 20
};

typedef struct {
    EspfsStore *store;
    EspfsCatalog *catalog;
    EspfsSegmenter *segmenter;
    EspfsOutput *output;
    uint64_t memory;
    GArray **users; /* for each old section, the catalog entries that refer to it, or NULL */
} Import;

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

static bool copy_stored(const Import *import, const EspfsColumn *column, EspfsExtent *extent,
                        GError **error)
{
    EspfsMap *map = import->store->container->map;
    EspfsProbe probe = espfs_probe_begin(map);
    const uint64_t size = extent->end - extent->start;
    const uint64_t old_place = extent->place;

    for (uint64_t done = 0; done < size; done += COPY_STEP) {
        const size_t step = MIN(size - done, COPY_STEP);
        const uint8_t *bytes = espfs_column_bytes(&probe, column, old_place + done, step);
        uint64_t place = 0;
        if ((bytes && !espfs_output_bytes(import->output, ESPFS_TAG_STORED, bytes, step,
                                          &extent->section, &place, error)) ||
            !espfs_probe_end(&probe, error))
            return false;
        extent->place = place - done;
        espfs_map_release(map);
    }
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
    if (!espfs_segmenter_fits(import->segmenter, grammar, false, import->memory))
        return espfs_fail(error, ENOMEM,
                          "%s: removing content from %" PRIu32
                          " rules needs more memory than allowed",
                          espfs_map_path(container->map), grammar->rules);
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
        const GArray *users = import->users[i];
        if (!users)
            continue;
        const EspfsStoreSection *section = espfs_store_section(import->store, i, error);
        if (!section || (section->grammar &&
                         !import_grammar(import, i, section->grammar, i == last_grammar, error)))
            return false;
        for (size_t u = 0; !section->grammar && u < users->len; u++)
            if (!copy_stored(import, &section->bytes, extent_of(import, users, u), error))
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
