#include "core/store/sections.h"

#include <inttypes.h>

enum {
    SWEEP_WEIGHT = 8 /* a reader of every file will want this many times what it has had */
};

EspfsStore *espfs_store_open(const EspfsContainer *container, size_t cache_size, GError **error)
{
    g_autoptr(EspfsStore) store = g_new0(EspfsStore, 1);
    store->map = container->map;
    store->sections = g_malloc0_n(container->section_count, sizeof *store->sections);
    pthread_mutex_init(&store->lock, NULL);
    espfs_flats_init(&store->flats, store->map, cache_size);
    return espfs_contents_open(&store->table, container, error) ? g_steal_pointer(&store) : NULL;
}

void espfs_store_free(EspfsStore *store)
{
    if (!store)
        return;
    espfs_flats_clear(&store->flats);
    for (uint32_t i = 0; i < store->table.container->section_count; i++) {
        EspfsStoreSection *section = store->sections[i];
        if (section)
            g_free(section->grammar);
        g_free(section);
    }
    g_free(store->sections);
    g_free(store->table.parts);
    pthread_mutex_destroy(&store->lock);
    g_free(store);
}

void espfs_store_set_cache_size(EspfsStore *store, size_t cache_size)
{
    espfs_flats_set_budget(&store->flats, cache_size);
}

EspfsProbe espfs_store_probe(const EspfsStore *store)
{
    return espfs_probe_begin(store->map);
}

uint32_t espfs_store_count(const EspfsStore *store)
{
    return store->table.contents;
}

EspfsContentInfo espfs_store_info(const EspfsStore *store, EspfsProbe *probe, uint32_t content)
{
    const EspfsExtents extents = espfs_extents_of(&store->table, probe, content);
    const EspfsPart *part = extents.part;
    const uint32_t own = content - part->first;
    const uint64_t size = espfs_extents_size(extents, probe);
    const uint64_t holes = espfs_part_get(part, probe, ESPFS_CONTENT_HOLE_BYTES, own);
    if (holes <= size && size <= ESPFS_MAX_CONTENT_SIZE)
        return (EspfsContentInfo){size, size - holes,
                                  espfs_part_get(part, probe, ESPFS_CONTENT_BINARY, own) != 0};
    espfs_part_fault(part, probe, "impossible size");
    return (EspfsContentInfo){0};
}

EspfsHash espfs_store_hash(const EspfsStore *store, EspfsProbe *probe, uint32_t content)
{
    const EspfsPart *part = espfs_extents_of(&store->table, probe, content).part;
    return espfs_part_hash(part, probe, ESPFS_CONTENT_HASH, content - part->first);
}

/* Looks up a content of which bytes [offset, offset + size) are wanted. */
static bool find_range(const EspfsStore *store, EspfsProbe *probe, uint32_t content,
                       uint64_t offset, uint64_t size, EspfsExtents *extents, GError **error)
{
    *extents = espfs_extents_of(&store->table, probe, content);
    const uint64_t end = espfs_extents_size(*extents, probe);
    if (offset <= end && size <= end - offset)
        return true;
    return espfs_probe_end(probe, error) &&
           espfs_fail(error, EINVAL, "%s: byte %" PRIu64 " is past the end of a file",
                      espfs_map_path(store->map), MAX(offset, end));
}

static bool read_range(EspfsStore *store, EspfsProbe *probe, EspfsExtents extents, uint64_t offset,
                       uint8_t *buffer, size_t size, GError **error)
{
    for (size_t done = 0, step; done < size; done += step, offset += step) {
        const EspfsExtent extent = espfs_extent_at(&store->table, probe, extents, offset);
        if (probe->fault)
            break;
        step = MIN(size - done, extent.end - offset);
        if (!espfs_store_read_extent(store, probe, &extent, offset - extent.start, buffer + done,
                                     step, error))
            return false;
    }
    return true;
}

bool espfs_store_peek(EspfsStore *store, EspfsProbe *probe, uint32_t content, uint64_t offset,
                      void *buffer, size_t size, GError **error)
{
    EspfsExtents extents;
    return find_range(store, probe, content, offset, size, &extents, error) &&
           read_range(store, probe, extents, offset, buffer, size, error) &&
           (!probe->fault || espfs_probe_end(probe, error));
}

bool espfs_store_read(EspfsStore *store, uint32_t content, uint64_t offset, void *buffer,
                      size_t size, GError **error)
{
    EspfsProbe probe = espfs_probe_begin(store->map);
    return espfs_store_peek(store, &probe, content, offset, buffer, size, error) &&
           espfs_probe_end(&probe, error);
}

void espfs_store_read_next(EspfsStore *store, EspfsProbe *probe, uint32_t content, void *buffer,
                           size_t size)
{
    const EspfsExtents extents = espfs_extents_of(&store->table, probe, content);
    const EspfsExtent first = espfs_extent_at(&store->table, probe, extents, 0);
    EspfsStoreSection *section = first.kind == ESPFS_PARSED && !probe->fault
                                     ? espfs_store_section(store, first.section, NULL)
                                     : NULL;
    if (section)
        espfs_flats_expect(&store->flats, &section->flats, size * SWEEP_WEIGHT);
    if (!read_range(store, probe, extents, 0, buffer, size, NULL))
        espfs_part_fault(extents.part, probe, "extent in a damaged section");
}

uint32_t espfs_store_head(EspfsStore *store, EspfsProbe *probe, uint32_t content)
{
    const EspfsExtents extents = espfs_extents_of(&store->table, probe, content);
    if (extents.first == extents.end)
        return 0;
    if (!store->table.is_format_1)
        return (uint32_t)(espfs_part_get(extents.part, probe, ESPFS_EXTENT_BORDER, extents.first) >>
                          32);

    uint8_t bytes[8] = {0};
    const uint64_t size = espfs_extents_size(extents, probe);
    if (!read_range(store, probe, extents, 0, bytes, MIN(size, sizeof(uint32_t)), NULL))
        espfs_part_fault(extents.part, probe, "extent in a damaged section");
    return (uint32_t)espfs_load64(bytes);
}

bool espfs_store_marked(EspfsStore *store, GArray *contents, GError **error)
{
    const EspfsContents *table = &store->table;
    EspfsProbe probe = espfs_probe_begin(store->map);

    for (const EspfsPart *part = table->parts; part < table->parts + table->part_count; part++) {
        for (uint64_t i = 0, least = 0; i < part->columns[ESPFS_MARKED_CONTENTS].count; i++) {
            const uint64_t own = espfs_part_get(part, &probe, ESPFS_MARKED_CONTENTS, i);
            if (own < least || own >= part->contents)
                espfs_part_fault(part, &probe, "contents out of order");
            g_array_append_vals(contents, &(uint32_t){part->first + (uint32_t)own}, 1);
            least = own + 1;
        }
    }
    return espfs_probe_end(&probe, error);
}

bool espfs_store_span(const EspfsStore *store, uint32_t content, uint64_t offset, bool *hole,
                      uint64_t *end, GError **error)
{
    EspfsProbe probe = espfs_probe_begin(store->map);
    EspfsExtents extents;
    if (!find_range(store, &probe, content, offset, 1, &extents, error))
        return false;

    const uint64_t size = espfs_extents_size(extents, &probe);
    const uint32_t own = content - extents.part->first;
    if (espfs_part_get(extents.part, &probe, ESPFS_CONTENT_HOLE_BYTES, own) == 0) {
        *hole = false;
        *end = size;
        return espfs_probe_end(&probe, error);
    }
    EspfsExtent extent = espfs_extent_at(&store->table, &probe, extents, offset);
    *hole = extent.kind == ESPFS_HOLE;
    while (!probe.fault && (extent.kind == ESPFS_HOLE) == *hole && (*end = extent.end) < size)
        extent = espfs_extent_at(&store->table, &probe, extents, *end);
    return espfs_probe_end(&probe, error);
}

uint32_t espfs_store_line_stride(const EspfsStore *store)
{
    return store->table.line_stride;
}

EspfsLineMark espfs_store_line_mark(const EspfsStore *store, EspfsProbe *probe, uint32_t content,
                                    uint64_t offset)
{
    const EspfsExtents extents = espfs_extents_of(&store->table, probe, content);
    const EspfsExtent extent = espfs_extent_at(&store->table, probe, extents, offset);
    if (probe->fault)
        return (EspfsLineMark){0};
    const bool hole = extent.kind == ESPFS_HOLE;
    const uint64_t strides = hole ? 0 : (offset - extent.start) / store->table.line_stride;
    const uint64_t marks = strides + (extent.start > 0);
    return (EspfsLineMark){
        hole ? offset : extent.start + strides * store->table.line_stride,
        marks ? espfs_part_get(extents.part, probe, ESPFS_LINE_MARKS, extent.first_mark + marks - 1)
              : 0};
}

uint64_t espfs_store_bytes(EspfsStore *store)
{
    const EspfsContainer *container = store->table.container;
    EspfsProbe probe = espfs_probe_begin(store->map);
    uint64_t bytes = 0;

    for (uint32_t i = 0; i < container->section_count; i++) {
        const uint32_t tag = container->sections[i].tag;
        const EspfsStoreSection *section =
            tag == ESPFS_TAG_GRAMMAR ? espfs_store_section(store, i, NULL) : NULL;
        bytes += section                   ? espfs_section_text(section, &probe)
                 : tag == ESPFS_TAG_STORED ? container->sections[i].size
                                           : 0;
    }
    return bytes;
}

bool espfs_store_summarise(EspfsStore *store, EspfsStoreSummary *summary, GError **error)
{
    EspfsProbe probe = espfs_probe_begin(store->map);

    *summary = (EspfsStoreSummary){.contents = store->table.contents};
    for (uint32_t content = 0; content < store->table.contents && !probe.fault; content++) {
        const EspfsExtents extents = espfs_extents_of(&store->table, &probe, content);
        for (uint32_t i = extents.first; i < extents.end; i++) {
            const EspfsExtent extent = espfs_extent_get(&store->table, &probe, extents, i);
            const uint64_t size = extent.end - extent.start;
            summary->bytes += size;
            summary->stored_bytes += extent.kind == ESPFS_STORED ? size : 0;
            summary->hole_bytes += extent.kind == ESPFS_HOLE ? size : 0;
        }
    }
    for (uint32_t i = 0; i < store->table.container->section_count; i++) {
        if (store->table.container->sections[i].tag != ESPFS_TAG_GRAMMAR)
            continue;
        const EspfsStoreSection *section = espfs_store_section(store, i, error);
        if (!section)
            return false;
        summary->segments++;
        summary->rules += section->grammar->rules;
        summary->levels = MAX(summary->levels, section->grammar->height);
    }
    return espfs_probe_end(&probe, error);
}
