#include "core/store/contents.h"

#include "core/grammar/extract.h"

#include <inttypes.h>

/* Columns of width 0 take no room, so the counts are tied to ones that must. */
static bool has_possible_shape(const EspfsColumn *columns)
{
    const uint64_t contents = columns[ESPFS_CONTENT_FIRST_EXTENT].count - 1;
    const uint64_t extents = columns[ESPFS_EXTENT_END].count;
    return contents <= ESPFS_MAX_CONTENTS && extents <= ESPFS_MAX_CONTENTS &&
           columns[ESPFS_CONTENT_HOLE_BYTES].count == contents &&
           columns[ESPFS_CONTENT_BINARY].count == contents &&
           columns[ESPFS_CONTENT_HASH].count == contents * ESPFS_HASH_SIZE &&
           columns[ESPFS_CONTENT_HASH].width == 8 &&
           (extents == 0 || columns[ESPFS_EXTENT_END].width > 0) &&
           columns[ESPFS_EXTENT_SECTION].count == extents &&
           columns[ESPFS_EXTENT_PLACE].count == extents &&
           columns[ESPFS_EXTENT_FIRST_MARK].count == extents &&
           (columns[ESPFS_LINE_MARKS].count == 0 || columns[ESPFS_LINE_MARKS].width > 0) &&
           columns[ESPFS_EXTENTS_BY_ROOT].count <= extents &&
           columns[ESPFS_SCANNED_CONTENTS].count <= contents;
}

EspfsStore *espfs_store_open(const EspfsContainer *container, size_t cache_size, GError **error)
{
    g_autoptr(EspfsStore) store = g_new0(EspfsStore, 1);
    EspfsProbe probe = espfs_probe_begin(container->map);

    store->container = container;
    store->sections = g_new0(EspfsStoreSection, container->section_count);
    pthread_mutex_init(&store->opening, NULL);
    if (!espfs_container_find(container, ESPFS_TAG_CONTENTS, store->columns, ESPFS_CONTENT_COLUMNS,
                              error))
        return NULL;
    if (!has_possible_shape(store->columns))
        espfs_store_fault(store, &probe, "impossible counts");
    if (!espfs_probe_end(&probe, error))
        return NULL;

    store->contents = (uint32_t)store->columns[ESPFS_CONTENT_BINARY].count;
    store->extents = (uint32_t)store->columns[ESPFS_EXTENT_END].count;
    store->cache = espfs_expansions_new(cache_size);
    return g_steal_pointer(&store);
}

void espfs_store_free(EspfsStore *store)
{
    if (!store)
        return;
    for (uint32_t i = 0; i < store->container->section_count; i++)
        g_free(store->sections[i].grammar);
    g_free(store->sections);
    espfs_expansions_free(store->cache);
    pthread_mutex_destroy(&store->opening);
    g_free(store);
}

uint32_t espfs_store_count(const EspfsStore *store)
{
    return store->contents;
}

static bool open_section(const EspfsStore *store, uint32_t number, GError **error)
{
    const EspfsSection *section = &store->container->sections[number];
    EspfsStoreSection *opened = &store->sections[number];
    if (section->tag == ESPFS_TAG_STORED)
        return espfs_container_columns(store->container, section, &opened->bytes, 1, error);

    EspfsColumn columns[ESPFS_GRAMMAR_MAX_COLUMNS];
    const size_t count =
        CLAMP(section->columns, ESPFS_GRAMMAR_LEVEL_COLUMNS, ESPFS_GRAMMAR_MAX_COLUMNS);
    EspfsProbe probe = espfs_probe_begin(store->container->map);
    if (!espfs_container_columns(store->container, section, columns, count, error))
        return false;
    g_autofree EspfsGrammar *grammar = espfs_grammar_open(&probe, columns, count);
    if (!espfs_probe_end(&probe, error))
        return false;
    if (store->cache)
        espfs_extract_prepare(grammar, store->cache);
    opened->grammar = g_steal_pointer(&grammar);
    return true;
}

const EspfsStoreSection *espfs_store_section(EspfsStore *store, uint32_t section, GError **error)
{
    EspfsStoreSection *opened = &store->sections[section];
    if (atomic_load(&opened->open))
        return opened;

    pthread_mutex_lock(&store->opening);
    const bool open = atomic_load(&opened->open) || open_section(store, section, error);
    atomic_store(&opened->open, open);
    pthread_mutex_unlock(&store->opening);
    return open ? opened : NULL;
}

static uint64_t size_of(const EspfsStore *store, EspfsProbe *probe, EspfsRange extents)
{
    return extents.first < extents.end
               ? espfs_store_get(store, probe, ESPFS_EXTENT_END, extents.end - 1)
               : 0;
}

EspfsContentInfo espfs_store_info(const EspfsStore *store, EspfsProbe *probe, uint32_t content)
{
    const uint64_t size = size_of(store, probe, espfs_store_extents(store, probe, content));
    const uint64_t holes = espfs_store_get(store, probe, ESPFS_CONTENT_HOLE_BYTES, content);
    if (holes <= size && size <= ESPFS_MAX_CONTENT_SIZE)
        return (EspfsContentInfo){
            size, size - holes, espfs_store_get(store, probe, ESPFS_CONTENT_BINARY, content) != 0};
    espfs_store_fault(store, probe, "impossible size");
    return (EspfsContentInfo){0};
}

/* Looks up a content of which bytes [offset, offset + size) are wanted. */
static bool find_range(const EspfsStore *store, EspfsProbe *probe, uint32_t content,
                       uint64_t offset, uint64_t size, EspfsRange *extents, GError **error)
{
    *extents = espfs_store_extents(store, probe, content);
    const uint64_t end = size_of(store, probe, *extents);
    if (offset <= end && size <= end - offset)
        return true;
    return espfs_probe_end(probe, error) &&
           espfs_fail(error, EINVAL, "%s: byte %" PRIu64 " is past the end of a file",
                      espfs_map_path(store->container->map), MAX(offset, end));
}

static EspfsExtent extent_at(const EspfsStore *store, EspfsProbe *probe, EspfsRange extents,
                             uint64_t offset)
{
    const uint64_t index = espfs_column_lower_bound(probe, &store->columns[ESPFS_EXTENT_END],
                                                    extents.first, extents.end, offset + 1);
    const EspfsExtent extent = espfs_store_extent(store, probe, extents, (uint32_t)index);
    if (offset < extent.start || offset >= extent.end ||
        extent.end > size_of(store, probe, extents))
        espfs_store_fault(store, probe, "extents out of order");
    return extent;
}

/* `offset` is within the extent. `buffer` is NULL for a prefetch. */
static bool read_extent(EspfsStore *store, EspfsProbe *probe, const EspfsExtent *extent,
                        uint64_t offset, uint8_t *buffer, size_t size, GError **error)
{
    if (extent->kind == ESPFS_HOLE) {
        if (buffer)
            memset(buffer, 0, size);
        return true;
    }
    const EspfsStoreSection *section = espfs_store_section(store, extent->section, error);
    if (!section)
        return false;

    if (extent->kind == ESPFS_STORED) {
        const uint8_t *bytes =
            espfs_column_bytes(probe, &section->bytes, extent->place + offset, size);
        if (bytes && buffer)
            memcpy(buffer, bytes, size);
        return true;
    }
    const EspfsSymbol root = espfs_grammar_root(probe, section->grammar, extent->place);
    if (espfs_grammar_length(probe, section->grammar, root) != extent->end - extent->start)
        espfs_store_fault(store, probe, "extent that is not as long as its root");
    espfs_extract(probe, section->grammar, store->cache, root, (uint32_t)offset, buffer,
                  (uint32_t)size);
    return true;
}

bool espfs_store_read(EspfsStore *store, uint32_t content, uint64_t offset, void *buffer,
                      size_t size, GError **error)
{
    EspfsProbe probe = espfs_probe_begin(store->container->map);
    EspfsRange extents;
    if (!find_range(store, &probe, content, offset, size, &extents, error))
        return false;

    for (size_t done = 0, step; done < size; done += step, offset += step) {
        const EspfsExtent extent = extent_at(store, &probe, extents, offset);
        if (probe.fault)
            break;
        step = MIN(size - done, extent.end - offset);
        uint8_t *place = buffer ? (uint8_t *)buffer + done : NULL;
        if (!read_extent(store, &probe, &extent, offset - extent.start, place, step, error))
            return false;
    }
    return espfs_probe_end(&probe, error);
}

double espfs_store_prefetch(EspfsStore *store, uint32_t content, uint64_t offset, size_t size)
{
    if (!store->cache)
        return 1;
    const double before = espfs_expansions_turnover(store->cache);
    espfs_store_read(store, content, offset, NULL, size, NULL);
    return espfs_expansions_turnover(store->cache) - before;
}

bool espfs_store_span(const EspfsStore *store, uint32_t content, uint64_t offset, bool *hole,
                      uint64_t *end, GError **error)
{
    EspfsProbe probe = espfs_probe_begin(store->container->map);
    EspfsRange extents;
    if (!find_range(store, &probe, content, offset, 1, &extents, error))
        return false;

    const uint64_t size = size_of(store, &probe, extents);
    EspfsExtent extent = extent_at(store, &probe, extents, offset);
    *hole = extent.kind == ESPFS_HOLE;
    while (!probe.fault && (extent.kind == ESPFS_HOLE) == *hole && (*end = extent.end) < size)
        extent = extent_at(store, &probe, extents, *end);
    return espfs_probe_end(&probe, error);
}

bool espfs_store_line_mark(const EspfsStore *store, uint32_t content, uint64_t offset,
                           EspfsLineMark *mark, GError **error)
{
    EspfsProbe probe = espfs_probe_begin(store->container->map);
    EspfsRange extents;
    if (!find_range(store, &probe, content, offset, 1, &extents, error))
        return false;

    const EspfsExtent extent = extent_at(store, &probe, extents, offset);
    const bool hole = extent.kind == ESPFS_HOLE;
    const uint64_t strides = hole ? 0 : (offset - extent.start) / ESPFS_LINE_STRIDE;
    const uint64_t marks = strides + (extent.start > 0);
    mark->offset = hole ? offset : extent.start + strides * ESPFS_LINE_STRIDE;
    mark->newlines =
        marks ? espfs_store_get(store, &probe, ESPFS_LINE_MARKS, extent.first_mark + marks - 1) : 0;
    return espfs_probe_end(&probe, error);
}

bool espfs_store_summarise(EspfsStore *store, EspfsStoreSummary *summary, GError **error)
{
    EspfsProbe probe = espfs_probe_begin(store->container->map);

    *summary = (EspfsStoreSummary){.contents = store->contents};
    for (uint32_t content = 0; content < store->contents && !probe.fault; content++) {
        const EspfsRange extents = espfs_store_extents(store, &probe, content);
        for (uint32_t i = extents.first; i < extents.end; i++) {
            const EspfsExtent extent = espfs_store_extent(store, &probe, extents, i);
            const uint64_t size = extent.end - extent.start;
            summary->bytes += size;
            summary->stored_bytes += extent.kind == ESPFS_STORED ? size : 0;
            summary->hole_bytes += extent.kind == ESPFS_HOLE ? size : 0;
        }
    }
    for (uint32_t i = 0; i < store->container->section_count; i++) {
        if (store->container->sections[i].tag != ESPFS_TAG_GRAMMAR)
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
