#include "core/pack/import.h"

enum {
    PART_GROWTH = 2, /* a part is merged with what follows, unless it is so many times as large */
    SMALL_SHARE = 4, /* a segment with less of the rules that it should have is small */
    RELEASE_STEP = 2 << 20,
};

static bool import_range(EspfsIntake *intake, const EspfsPart *part, const bool *keep,
                         GArray *order, GError **error)
{
    EspfsCatalog *catalog = &intake->catalog;
    const EspfsContents *table = &intake->target.base->table;
    EspfsProbe *probe = &intake->probe;

    for (uint32_t i = part->first; i < part->first + part->contents && !probe->fault; i++) {
        if (keep && !keep[i])
            continue;
        const uint32_t index = espfs_catalog_import(catalog, table, probe, i);
        g_array_append_val(order, index);
        if (!espfs_intake_settle(intake, false, error))
            return false;
    }
    return espfs_probe_end(probe, error);
}

/* Gives the chunks in use the hashes that a part has for them. */
static bool import_hashes(EspfsIntake *intake, const EspfsPart *part, GError **error)
{
    EspfsProbe *probe = &intake->probe;
    for (uint64_t i = 0; i < part->columns[ESPFS_CHUNK_EXTENT].count && !probe->fault; i++) {
        uint32_t content;
        const EspfsExtent extent = espfs_extent_listed(&intake->target.base->table, probe, part,
                                                       ESPFS_CHUNK_EXTENT, i, &content);
        EspfsChunk *chunk = espfs_catalog_known_chunk(&intake->catalog, &extent);
        if (chunk) {
            chunk->hash = espfs_part_hash(part, probe, ESPFS_CHUNK_HASH, i);
            chunk->hashed = true;
        }
    }
    return espfs_probe_end(probe, error);
}

static bool import_parts(EspfsIntake *intake, size_t first, const bool *keep, GArray *order,
                         GError **error)
{
    const EspfsContents *table = &intake->target.base->table;
    for (size_t i = first; i < table->part_count; i++)
        if (!import_range(intake, &table->parts[i], keep, order, error))
            return false;
    for (size_t i = first; i < table->part_count; i++)
        if (!import_hashes(intake, &table->parts[i], error))
            return false;
    return true;
}

bool espfs_import_last_parts(EspfsIntake *intake, GArray *order, GError **error)
{
    const EspfsContents *table = &intake->target.base->table;
    uint64_t weight = (uint64_t)intake->catalog.contents->len + intake->catalog.extents->len;
    size_t first = table->part_count;

    for (; first > 0; first--) {
        const EspfsPart *part = &table->parts[first - 1];
        if ((uint64_t)part->contents + part->extents > PART_GROWTH * weight &&
            first < ESPFS_MAX_PARTS)
            break;
        weight += (uint64_t)part->contents + part->extents;
        espfs_output_drop(intake->stored.output, part->section);
    }
    return import_parts(intake, first, NULL, order, error);
}

/* The base once more, with a cache for which the intake leaves room. */
typedef struct {
    EspfsIntake *intake;
    EspfsStore *store;
    uint64_t cache_size;
    uint64_t unreleased; /* bytes read since the mapping's pages were last given back */
} Reading;

static bool reading_begin(Reading *reading, EspfsIntake *intake, GError **error)
{
    *reading = (Reading){intake, .cache_size = MIN(espfs_intake_room(intake) / 3, SIZE_MAX / 8)};
    intake->reserved += reading->cache_size;
    reading->store =
        espfs_store_open(intake->target.base->table.container, (size_t)reading->cache_size, error);
    return reading->store && espfs_intake_settle(intake, false, error);
}

static void reading_clear(Reading *reading)
{
    espfs_store_free(reading->store);
    reading->intake->reserved -= reading->cache_size;
    espfs_map_release(reading->intake->target.base->map);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Reading, reading_clear)

static void account(Reading *reading, uint64_t bytes)
{
    reading->unreleased += bytes;
    if (reading->unreleased > MAX(reading->cache_size / 4, RELEASE_STEP)) {
        espfs_map_release(reading->store->map);
        reading->unreleased = 0;
    }
}

static bool read_content_anew(Reading *reading, uint32_t content, GArray *order, GError **error)
{
    EspfsIntake *intake = reading->intake;
    const EspfsHash stated = espfs_store_hash(reading->store, &intake->probe, content);
    EspfsStoreSource old;
    EspfsHash hash;
    uint32_t index;

    if (!espfs_store_source(&old, reading->store, content, error) ||
        !espfs_intake_read(intake, &old.source, &hash, error))
        return false;
    if (memcmp(&hash, &stated, sizeof hash) != 0)
        espfs_part_fault(reading->store->table.parts, &intake->probe,
                         "content that does not have its hash");
    if (!espfs_probe_end(&intake->probe, error) || !espfs_intake_keep(intake, &hash, &index, error))
        return false;
    g_array_append_val(order, index);
    account(reading, old.size);
    return true;
}

bool espfs_import_contents(EspfsIntake *intake, const bool *keep, GArray *order, GError **error)
{
    const EspfsContents *table = &intake->target.base->table;
    if (!table->is_format_1)
        return import_parts(intake, 0, keep, order, error);

    g_auto(Reading) reading;
    if (!reading_begin(&reading, intake, error))
        return false;
    for (uint32_t content = 0; content < table->contents; content++)
        if (keep[content] && !read_content_anew(&reading, content, order, error))
            return false;
    return true;
}

/* Into the intake's buffer. */
static bool read_chunk(Reading *reading, const EspfsChunk *chunk, GError **error)
{
    EspfsIntake *intake = reading->intake;
    const EspfsExtent extent = {
        .end = chunk->size, .place = chunk->place, .section = chunk->section, .kind = chunk->kind};

    account(reading, chunk->size);
    return espfs_store_read_extent(reading->store, &intake->probe, &extent, 0, intake->buffer,
                                   chunk->size, error) &&
           espfs_probe_end(&intake->probe, error);
}

/* Writes a stored chunk, or moves one of text to the backlog. */
static bool move_chunk(Reading *reading, uint32_t index, GError **error)
{
    EspfsIntake *intake = reading->intake;
    EspfsChunk *chunk = espfs_catalog_chunk(&intake->catalog, index);

    if (!read_chunk(reading, chunk, error))
        return false;
    if (chunk->kind == ESPFS_STORED)
        return espfs_stored_put(&intake->stored, chunk, intake->buffer, error);
    espfs_backlog_put(intake->backlog, index, intake->buffer);
    return espfs_intake_settle(intake, false, error);
}

static void clear_host(void *data)
{
    EspfsHost *host = data;
    g_clear_pointer(&host->chunks, g_array_unref);
    g_clear_pointer(&host->features, g_array_unref);
}

/* Writes the stored chunks, and sorts the others by their sections into `hosts`, which has a zeroed
 * entry for each. */
static bool sort_chunks(Reading *reading, const GArray *order, GArray *hosts, GError **error)
{
    const EspfsCatalog *catalog = &reading->intake->catalog;
    g_autofree bool *seen = g_new0(bool, catalog->chunks->len);

    for (size_t i = 0; i < order->len; i++) {
        const EspfsRange extents =
            espfs_catalog_content(catalog, g_array_index(order, uint32_t, i))->extents;
        for (uint32_t e = extents.first; e < extents.end; e++) {
            const uint32_t index = espfs_catalog_extent(catalog, e)->chunk;
            if (index == ESPFS_NO_CHUNK || seen[index])
                continue;
            seen[index] = true;
            const EspfsChunk *chunk = espfs_catalog_chunk(catalog, index);
            if (chunk->state == ESPFS_CHUNK_IN_BASE && chunk->kind == ESPFS_STORED &&
                !move_chunk(reading, index, error))
                return false;
            if (chunk->state != ESPFS_CHUNK_IN_BASE)
                continue;
            EspfsHost *host = &g_array_index(hosts, EspfsHost, chunk->section);
            if (!host->chunks)
                host->chunks = g_array_new(false, false, sizeof index);
            g_array_append_val(host->chunks, index);
            host->text += chunk->size;
        }
    }
    return true;
}

/* Whether a segment can be carried over without a parse. Of the small ones only the first is, which
 * may then take in the others. */
static bool can_host(const EspfsHost *host, uint64_t rules, bool *has_small)
{
    const EspfsGrammar *grammar = host->opened->grammar;
    const bool small = grammar->rules < rules / SMALL_SHARE;
    if (espfs_host_loses_roots(host) && grammar->rules > 2 * rules)
        return false;
    if (small && *has_small)
        return false;
    *has_small |= small;
    return true;
}

static void add_feature(EspfsHost *host, uint32_t feature)
{
    if (feature)
        g_array_append_val(host->features, feature);
}

/* A feature is the hash of 32 bytes, and would confirm a guess at them. So a segment that loses
 * text does not keep its sketch, but gets that of the text that stays. */
static bool find_features(Reading *reading, EspfsHost *host, GError **error)
{
    EspfsIntake *intake = reading->intake;
    const EspfsColumn *old = &host->opened->sieve[ESPFS_SIEVE_SKETCH];
    EspfsGear gear;

    host->features = g_array_new(false, false, sizeof(uint32_t));
    if (!espfs_host_loses_roots(host)) {
        for (uint64_t i = 0; i < old->count; i++)
            add_feature(host, (uint32_t)espfs_column_get(&intake->probe, old, i));
        return true;
    }
    espfs_gear_init(&gear);
    for (size_t i = 0; i < host->chunks->len; i++) {
        const EspfsChunk *chunk =
            espfs_catalog_chunk(&intake->catalog, g_array_index(host->chunks, uint32_t, i));
        if (!read_chunk(reading, chunk, error))
            return false;
        const EspfsSketch sketch = espfs_sketch(&gear, intake->buffer, chunk->size);
        for (size_t f = 0; f < ESPFS_SKETCH_SIZE; f++)
            add_feature(host, sketch.features[f]);
    }
    return true;
}

GArray *espfs_import_chunks(EspfsIntake *intake, const GArray *order, uint64_t rules,
                            GError **error)
{
    EspfsStore *base = intake->target.base;
    const uint32_t loose =
        intake->target.regroup ? 0 : espfs_first_loose(&base->table, &intake->probe);
    g_autoptr(GArray) hosts = g_array_new(false, true, sizeof(EspfsHost));
    g_auto(Reading) reading;
    bool has_small = false;
    guint kept = 0;

    g_array_set_clear_func(hosts, clear_host);
    g_array_set_size(hosts, base->table.container->section_count);
    if (!reading_begin(&reading, intake, error) || !sort_chunks(&reading, order, hosts, error))
        return NULL;
    for (uint32_t section = 0; section < hosts->len; section++) {
        EspfsHost *host = &g_array_index(hosts, EspfsHost, section);
        if (!host->chunks)
            continue;
        host->section = section;
        host->opened = espfs_store_section(base, section, error);
        if (!host->opened)
            return NULL;
        if (section < loose && can_host(host, rules, &has_small)) {
            if (!find_features(&reading, host, error))
                return NULL;
            const EspfsHost moved = *host;
            *host = (EspfsHost){0};
            g_array_index(hosts, EspfsHost, kept++) = moved;
            continue;
        }
        for (size_t i = 0; i < host->chunks->len; i++)
            if (!move_chunk(&reading, g_array_index(host->chunks, uint32_t, i), error))
                return NULL;
        clear_host(host);
    }
    g_array_set_size(hosts, kept);
    return espfs_probe_end(&intake->probe, error) ? g_steal_pointer(&hosts) : NULL;
}
