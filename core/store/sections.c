#include "core/store/sections.h"

#include "core/grammar/expand.h"

enum {
    USUAL_BYTES_PER_RULE = 40,
    READ_OVERHEAD = 512, /* bytes that could be read in place while a read finds its start */
};

static bool open_sieve(const EspfsStore *store, uint32_t number, EspfsStoreSection *opened,
                       GError **error)
{
    const EspfsContainer *container = store->table.container;
    const EspfsColumn *bits = &opened->sieve[ESPFS_SIEVE_BITS];
    const uint64_t blocks = (opened->bytes.count + ESPFS_STORED_BLOCK - 1) / ESPFS_STORED_BLOCK;
    EspfsProbe probe = espfs_probe_begin(store->map);

    if (number + 1 == container->section_count ||
        container->sections[number + 1].tag != ESPFS_TAG_SIEVE)
        espfs_probe_fault(&probe, container->sections[number].offset, "missing sieve");
    else if (!espfs_container_columns(container, &container->sections[number + 1], opened->sieve,
                                      opened->grammar ? ESPFS_SIEVE_COLUMNS : 1, error))
        return false;
    else if (bits->width != 1 ||
             (opened->grammar ? bits->count > ESPFS_MOST_SIEVE_BITS ||
                                    opened->sieve[ESPFS_SIEVE_SKETCH].width != 32 ||
                                    opened->sieve[ESPFS_SIEVE_TEXT].count != 1
                              : bits->count != blocks * ESPFS_BLOCK_SIEVE_BITS))
        espfs_probe_fault(&probe, bits->offset, "impossible sieve");
    return espfs_probe_end(&probe, error);
}

static bool open_data(const EspfsStore *store, uint32_t number, EspfsStoreSection *opened,
                      GError **error)
{
    const EspfsContainer *container = store->table.container;
    const EspfsSection *section = &container->sections[number];
    if (section->tag == ESPFS_TAG_STORED)
        return espfs_container_columns(container, section, &opened->bytes, 1, error);

    EspfsColumn columns[ESPFS_GRAMMAR_MAX_COLUMNS];
    const size_t count =
        CLAMP(section->columns, ESPFS_GRAMMAR_LEVEL_COLUMNS, ESPFS_GRAMMAR_MAX_COLUMNS);
    EspfsProbe probe = espfs_probe_begin(store->map);
    if (!espfs_container_columns(container, section, columns, count, error))
        return false;
    opened->grammar = espfs_grammar_open(&probe, columns, count);
    return espfs_probe_end(&probe, error);
}

static EspfsStoreSection *open_section(const EspfsStore *store, uint32_t number, GError **error)
{
    g_autofree EspfsStoreSection *opened = g_new0(EspfsStoreSection, 1);
    if (open_data(store, number, opened, error) &&
        (store->table.is_format_1 || open_sieve(store, number, opened, error)))
        return g_steal_pointer(&opened);
    g_free(opened->grammar);
    return NULL;
}

EspfsStoreSection *espfs_store_section(EspfsStore *store, uint32_t section, GError **error)
{
    EspfsStoreSection *opened = store->sections[section];
    if (opened)
        return opened;

    pthread_mutex_lock(&store->lock);
    opened = store->sections[section];
    if (!opened)
        store->sections[section] = opened = open_section(store, section, error);
    pthread_mutex_unlock(&store->lock);
    return opened;
}

void espfs_store_visit(EspfsStore *store, uint32_t section)
{
    if (store->recent[0] == section + 1)
        return;

    pthread_mutex_lock(&store->lock);
    uint32_t moved = section + 1;
    size_t place = 0;
    do
        moved = atomic_exchange(&store->recent[place], moved);
    while (moved != section + 1 && ++place < ESPFS_RECENT_SEGMENTS);
    const bool visit = moved != section + 1;
    store->visits.visits += visit;
    store->visits.segments += !store->sections[section]->visited;
    store->sections[section]->visited = true;
    pthread_mutex_unlock(&store->lock);

    const EspfsSection *range = &store->table.container->sections[section];
    if (visit)
        espfs_map_fetch(store->map, range->offset, range->size);
}

EspfsVisits espfs_store_visits(EspfsStore *store)
{
    pthread_mutex_lock(&store->lock);
    const EspfsVisits visits = store->visits;
    pthread_mutex_unlock(&store->lock);
    return visits;
}

const EspfsFlat *espfs_store_flat(EspfsStore *store, uint32_t section, uint64_t bytes,
                                  uint64_t foreseen)
{
    EspfsStoreSection *opened = store->sections[section];
    espfs_store_visit(store, section);
    return espfs_flats_acquire(&store->flats, &opened->flats, opened->grammar, bytes, foreseen);
}

bool espfs_store_read_extent(EspfsStore *store, EspfsProbe *probe, const EspfsExtent *extent,
                             uint64_t offset, uint8_t *buffer, size_t size, GError **error)
{
    if (extent->kind == ESPFS_HOLE) {
        memset(buffer, 0, size);
        return true;
    }
    EspfsStoreSection *section = espfs_store_section(store, extent->section, error);
    if (!section)
        return false;

    if (extent->kind == ESPFS_STORED) {
        const uint8_t *bytes =
            espfs_column_bytes(probe, &section->bytes, extent->place + offset, size);
        if (bytes)
            memcpy(buffer, bytes, size);
        return true;
    }
    const EspfsFlat *flat = espfs_store_flat(store, extent->section, size + READ_OVERHEAD, 0);
    const EspfsSymbol root = espfs_grammar_root(probe, section->grammar, extent->place);
    espfs_expand(probe, section->grammar, flat, root, (uint32_t)(extent->end - extent->start),
                 (uint32_t)offset, buffer, (uint32_t)size);
    espfs_flats_release(&store->flats, &section->flats, flat);
    return true;
}

uint64_t espfs_section_text(const EspfsStoreSection *section, EspfsProbe *probe)
{
    const EspfsColumn *text = &section->sieve[ESPFS_SIEVE_TEXT];
    if (text->count == 0)
        return (uint64_t)section->grammar->rules * USUAL_BYTES_PER_RULE;
    const uint64_t stated = espfs_column_get(probe, text, 0);
    return MIN(stated, section->grammar->roots.count * ESPFS_CHUNK);
}

bool espfs_section_may_hold(const EspfsStoreSection *section, EspfsProbe *probe, uint64_t place,
                            const EspfsGrams *grams)
{
    const EspfsColumn *bits = &section->sieve[ESPFS_SIEVE_BITS];
    if (bits->count == 0)
        return true;
    if (section->grammar)
        return espfs_sieve_passes(probe, bits, 0, (uint32_t)bits->count, grams);
    return espfs_sieve_passes(probe, bits, place / ESPFS_STORED_BLOCK * ESPFS_BLOCK_SIEVE_BITS,
                              ESPFS_BLOCK_SIEVE_BITS, grams);
}
