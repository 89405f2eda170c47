/* The checks of a store that reading it does not make. */
#include "core/store/chunker.h"

/* Counts the parsed extents, and checks the list of contents that searches must scan. */
static uint64_t verify_extents(const EspfsStore *store, EspfsProbe *probe)
{
    uint64_t parsed = 0;
    uint64_t scanned = 0;
    uint64_t marks = 0;
    uint32_t seen = 0;

    for (uint32_t content = 0; content < store->contents && !probe->fault; content++) {
        const EspfsRange extents = espfs_store_extents(store, probe, content);
        uint64_t hole_bytes = 0;
        bool needs_scan = false;
        for (uint32_t i = extents.first; i < extents.end && !probe->fault; i++, seen++) {
            const EspfsExtent extent = espfs_store_extent(store, probe, extents, i);
            if (extent.first_mark != marks)
                espfs_store_fault(store, probe, "line marks out of order");
            marks += espfs_extent_marks(&extent);
            parsed += extent.kind == ESPFS_PARSED;
            hole_bytes += extent.kind == ESPFS_HOLE ? extent.end - extent.start : 0;
            needs_scan |= i > extents.first || extent.kind != ESPFS_PARSED;
        }
        if (hole_bytes != espfs_store_get(store, probe, ESPFS_CONTENT_HOLE_BYTES, content))
            espfs_store_fault(store, probe, "false size of holes");
        if (needs_scan &&
            espfs_store_get(store, probe, ESPFS_SCANNED_CONTENTS, scanned++) != content)
            espfs_store_fault(store, probe, "content that searches would miss");
    }
    if (seen != store->extents || scanned != store->columns[ESPFS_SCANNED_CONTENTS].count)
        espfs_store_fault(store, probe, "entries that belong to no content");
    return parsed;
}

/* As many entries as there are parsed extents, each such an extent, in strict order: so all. */
static void verify_root_users(const EspfsStore *store, EspfsProbe *probe, uint64_t parsed)
{
    uint64_t previous_root = 0;
    uint64_t previous_extent = 0;

    if (store->columns[ESPFS_EXTENTS_BY_ROOT].count != parsed)
        espfs_store_fault(store, probe, "extent that searches would miss");
    for (uint32_t i = 0; i < parsed && !probe->fault; i++) {
        uint32_t content;
        const EspfsExtent extent = espfs_store_root_user(store, probe, i, &content);
        const uint64_t root = (uint64_t)extent.section << 32 | extent.place;
        const uint64_t index = espfs_store_get(store, probe, ESPFS_EXTENTS_BY_ROOT, i);
        if (i > 0 && (root < previous_root || (root == previous_root && index <= previous_extent)))
            espfs_store_fault(store, probe, "extent that searches would miss");
        previous_root = root;
        previous_extent = index;
    }
}

static bool verify_grammar(EspfsStore *store, uint32_t number, GError **error)
{
    const EspfsStoreSection *section = espfs_store_section(store, number, error);
    EspfsProbe probe = espfs_probe_begin(store->container->map);
    if (!section)
        return false;
    espfs_grammar_verify(&probe, section->grammar);
    espfs_map_release(store->container->map);
    return espfs_probe_end(&probe, error);
}

void espfs_store_verify(EspfsStore *store, GPtrArray *damage)
{
    EspfsProbe probe = espfs_probe_begin(store->container->map);
    GError *error = NULL;

    verify_root_users(store, &probe, verify_extents(store, &probe));
    if (!espfs_probe_end(&probe, &error))
        g_ptr_array_add(damage, g_steal_pointer(&error));
    for (uint32_t i = 0; i < store->container->section_count; i++)
        if (store->container->sections[i].tag == ESPFS_TAG_GRAMMAR &&
            !verify_grammar(store, i, &error))
            g_ptr_array_add(damage, g_steal_pointer(&error));
}

typedef struct {
    EspfsStore *store;
    EspfsProbe probe;
    uint32_t content;
    EspfsChunker *chunker;
    uint8_t *buffer; /* for a chunk */
    uint64_t newlines;
    bool binary;
} ContentCheck;

static bool check_extent(ContentCheck *check, const EspfsExtent *extent, GError **error)
{
    const bool hole = extent->kind == ESPFS_HOLE;
    uint64_t mark = extent->first_mark;

    for (uint64_t at = extent->start, size; at < extent->end; at += size) {
        size = hole ? extent->end - at : MIN(extent->end - at, ESPFS_CHUNK);
        if (hole)
            espfs_chunker_zeros(check->chunker, size);
        else if (espfs_store_read(check->store, check->content, at, check->buffer, size, error))
            espfs_chunker_data(check->chunker, check->buffer, size);
        else
            return false;

        check->binary = check->binary || hole || memchr(check->buffer, 0, size);
        for (size_t i = 0; i < (hole ? 1 : size); i += ESPFS_LINE_STRIDE) {
            if (at + i > 0 && espfs_store_get(check->store, &check->probe, ESPFS_LINE_MARKS,
                                              mark++) != check->newlines)
                espfs_store_fault(check->store, &check->probe, "false line mark");
            if (!hole)
                check->newlines +=
                    espfs_count_newlines(check->buffer + i, MIN(size - i, ESPFS_LINE_STRIDE));
        }
    }
    return true;
}

bool espfs_store_verify_content(EspfsStore *store, uint32_t content, GError **error)
{
    g_autofree EspfsChunker *chunker = espfs_chunker_new();
    g_autofree uint8_t *buffer = g_malloc(ESPFS_CHUNK);
    ContentCheck check = {
        store, espfs_probe_begin(store->container->map), content, chunker, buffer, 0, false};
    EspfsProbe *probe = &check.probe;
    const EspfsRange extents = espfs_store_extents(store, probe, content);

    espfs_chunker_begin(chunker, NULL, NULL);
    for (uint32_t i = extents.first; i < extents.end && !probe->fault; i++) {
        const EspfsExtent extent = espfs_store_extent(store, probe, extents, i);
        if (!probe->fault && !check_extent(&check, &extent, error))
            return false;
    }

    const EspfsHash found = espfs_chunker_end(chunker);
    const EspfsHash stated = espfs_store_hash(store, probe, content);
    if (memcmp(&found, &stated, sizeof found) != 0)
        espfs_store_fault(store, probe, "content that does not have its hash");
    if (check.binary != espfs_store_info(store, probe, content).binary)
        espfs_store_fault(store, probe, "false binary flag");
    return espfs_probe_end(probe, error);
}
