/* The checks of a store that reading it does not make. */
#include "core/base/parallel.h"
#include "core/store/chunker.h"
#include "core/store/sections.h"

/* Checks the next entry of a list of contents, if `content` belongs in it. */
static void expect_listed(const EspfsPart *part, EspfsProbe *probe, unsigned column, bool belongs,
                          uint32_t content, uint64_t *listed)
{
    if (belongs && espfs_part_get(part, probe, column, (*listed)++) != content)
        espfs_part_fault(part, probe, "content that searches would miss");
}

/* Counts the parsed extents, and checks the lists of contents that searches rely on. */
static uint64_t verify_extents(EspfsStore *store, const EspfsPart *part, EspfsProbe *probe)
{
    uint64_t parsed = 0;
    uint64_t scanned = 0;
    uint64_t marked = 0;
    uint64_t marks = 0;
    uint32_t seen = 0;

    for (uint32_t own = 0; own < part->contents && !probe->fault; own++) {
        const EspfsExtents extents = espfs_extents_of(&store->table, probe, part->first + own);
        uint64_t hole_bytes = 0;
        bool needs_scan = false;
        for (uint32_t i = extents.first; i < extents.end && !probe->fault; i++, seen++) {
            const EspfsExtent extent = espfs_extent_get(&store->table, probe, extents, i);
            if (extent.first_mark != marks)
                espfs_part_fault(part, probe, "line marks out of order");
            marks += espfs_extent_marks(&extent, store->table.line_stride);
            parsed += extent.kind == ESPFS_PARSED;
            hole_bytes += extent.kind == ESPFS_HOLE ? extent.end - extent.start : 0;
            needs_scan |= i > extents.first || extent.kind != ESPFS_PARSED;
        }
        if (hole_bytes != espfs_part_get(part, probe, ESPFS_CONTENT_HOLE_BYTES, own))
            espfs_part_fault(part, probe, "false size of holes");
        expect_listed(part, probe, ESPFS_SCANNED_CONTENTS, needs_scan, own, &scanned);
        expect_listed(part, probe, ESPFS_MARKED_CONTENTS,
                      !store->table.is_format_1 &&
                          espfs_head_is_marked(espfs_store_head(store, probe, part->first + own)),
                      own, &marked);
    }
    if (seen != part->extents || scanned != part->columns[ESPFS_SCANNED_CONTENTS].count ||
        marked != part->columns[ESPFS_MARKED_CONTENTS].count)
        espfs_part_fault(part, probe, "entries that belong to no content");
    return parsed;
}

/* As many entries as there are parsed extents, each such an extent, in strict order: so all. */
static void verify_root_users(const EspfsContents *table, const EspfsPart *part, EspfsProbe *probe,
                              uint64_t parsed)
{
    uint64_t previous_root = 0;
    uint64_t previous_extent = 0;

    if (part->columns[ESPFS_EXTENTS_BY_ROOT].count != parsed)
        espfs_part_fault(part, probe, "extent that searches would miss");
    for (uint32_t i = 0; i < parsed && !probe->fault; i++) {
        uint32_t content;
        const EspfsExtent extent =
            espfs_extent_listed(table, probe, part, ESPFS_EXTENTS_BY_ROOT, i, &content);
        const uint64_t root = (uint64_t)extent.section << 32 | extent.place;
        const uint64_t index = espfs_part_get(part, probe, ESPFS_EXTENTS_BY_ROOT, i);
        if (i > 0 && (root < previous_root || (root == previous_root && index <= previous_extent)))
            espfs_part_fault(part, probe, "extent that searches would miss");
        previous_root = root;
        previous_extent = index;
    }
}

static void verify_hash_order(const EspfsPart *part, EspfsProbe *probe, unsigned list)
{
    EspfsHash previous = {{0}};
    for (uint64_t i = 0; i < part->columns[list].count && !probe->fault; i++) {
        const EspfsHash hash = list == ESPFS_CHUNK_EXTENT
                                   ? espfs_part_hash(part, probe, ESPFS_CHUNK_HASH, i)
                                   : espfs_part_hash(part, probe, ESPFS_CONTENT_HASH,
                                                     espfs_part_get(part, probe, list, i));
        if (i > 0 && memcmp(&previous, &hash, sizeof hash) >= 0)
            espfs_part_fault(part, probe, "hashes out of order");
        previous = hash;
    }
}

static bool verify_part(EspfsStore *store, const EspfsPart *part, GError **error)
{
    EspfsProbe probe = espfs_probe_begin(store->map);
    verify_root_users(&store->table, part, &probe, verify_extents(store, part, &probe));
    verify_hash_order(part, &probe, ESPFS_CONTENTS_BY_HASH);
    verify_hash_order(part, &probe, ESPFS_CHUNK_EXTENT);
    return espfs_probe_end(&probe, error);
}

typedef struct {
    EspfsStore *store;
    GError **errors; /* by section */
} SectionCheck;

static void verify_section(void *data, size_t index, unsigned worker G_GNUC_UNUSED)
{
    const SectionCheck *check = data;
    EspfsStore *store = check->store;
    const uint32_t number = (uint32_t)index;
    if (store->table.container->sections[number].tag != ESPFS_TAG_GRAMMAR)
        return;
    const EspfsStoreSection *section = espfs_store_section(store, number, &check->errors[number]);
    if (!section)
        return;

    const EspfsColumn *sieve = &section->sieve[ESPFS_SIEVE_BITS];
    EspfsProbe probe = espfs_probe_begin(store->map);
    espfs_store_visit(store, number);
    espfs_grammar_verify(&probe, section->grammar, sieve->count > 0 ? sieve : NULL);
    espfs_map_release(store->map);
    espfs_probe_end(&probe, &check->errors[number]);
}

void espfs_store_verify(EspfsStore *store, unsigned threads, GPtrArray *damage)
{
    const uint32_t count = store->table.container->section_count;
    g_autofree GError **errors = g_new0(GError *, count);

    for (size_t i = 0; i < store->table.part_count; i++)
        verify_part(store, &store->table.parts[i], &errors[store->table.parts[i].section]);
    /* A grammar of format 1 may be as large as the memory. */
    espfs_parallel(store->table.is_format_1 ? 1 : threads, count, verify_section,
                   &(SectionCheck){store, errors});
    for (uint32_t i = 0; i < count; i++)
        if (errors[i])
            g_ptr_array_add(damage, errors[i]);
}

typedef struct {
    EspfsStore *store;
    EspfsProbe probe;
    uint32_t content;
    EspfsExtents extents;
    EspfsChunker *chunker;
    uint8_t *buffer; /* for a chunk */
    uint64_t newlines;
    bool binary;
} ContentCheck;

static void expect(ContentCheck *check, bool holds, const char *cause)
{
    if (!holds)
        espfs_part_fault(check->extents.part, &check->probe, cause);
}

static bool check_extent(ContentCheck *check, const EspfsExtent *extent, GError **error)
{
    const bool hole = extent->kind == ESPFS_HOLE;
    const uint32_t stride = check->store->table.line_stride;
    uint64_t mark = extent->first_mark;

    for (uint64_t at = extent->start, size; at < extent->end; at += size) {
        size = hole ? extent->end - at : MIN(extent->end - at, ESPFS_CHUNK);
        if (!hole && !espfs_store_read_extent(check->store, &check->probe, extent,
                                              at - extent->start, check->buffer, size, error))
            return false;
        if (check->probe.fault)
            break;
        if (hole)
            espfs_chunker_zeros(check->chunker, size);
        else
            espfs_chunker_data(check->chunker, check->buffer, size);

        check->binary = check->binary || hole || memchr(check->buffer, 0, size);
        for (size_t i = 0; i < (hole ? 1 : size); i += stride) {
            expect(check,
                   at + i == 0 || espfs_part_get(check->extents.part, &check->probe,
                                                 ESPFS_LINE_MARKS, mark++) == check->newlines,
                   "false line mark");
            if (!hole)
                check->newlines += espfs_count_newlines(check->buffer + i, MIN(size - i, stride));
        }
    }
    return true;
}

static bool check_border(ContentCheck *check, uint32_t index, uint64_t start, GError **error)
{
    const uint64_t first = start - MIN(start, 4);
    const uint64_t end = MIN(start + 4, espfs_extents_size(check->extents, &check->probe));
    uint8_t bytes[8] = {0};
    if (first < end && !espfs_store_read(check->store, check->content, first,
                                         bytes + 4 - (start - first), end - first, error))
        return false;
    expect(check,
           espfs_part_get(check->extents.part, &check->probe, ESPFS_EXTENT_BORDER, index) ==
               espfs_load64(bytes),
           "false border");
    return true;
}

/* The buffer has the extent, and its section is open. */
static void check_chunk(ContentCheck *check, const EspfsExtent *extent)
{
    const size_t size = extent->end - extent->start;
    if (check->extents.end - check->extents.first > 1) {
        const EspfsHash hash = espfs_hash_bytes(check->buffer, size);
        EspfsExtent known;
        expect(check,
               espfs_find_chunk(&check->store->table, &check->probe, &hash, &known) &&
                   known.section == extent->section && known.place == extent->place &&
                   known.end - known.start == size,
               "chunk that does not have its hash");
    }
    if (extent->kind != ESPFS_STORED)
        return;

    const EspfsStoreSection *section = check->store->sections[extent->section];
    const EspfsColumn *column = &section->sieve[ESPFS_SIEVE_BITS];
    uint8_t needed[ESPFS_BLOCK_SIEVE_BITS / 8] = {0};
    const uint8_t *stated = espfs_probe_range(
        &check->probe, column->offset + extent->place / ESPFS_STORED_BLOCK * sizeof needed,
        sizeof needed);
    uint8_t missing = 0;
    espfs_sieve_add_printable(needed, ESPFS_BLOCK_SIEVE_BITS, check->buffer, size);
    for (size_t i = 0; i < sizeof needed; i++)
        missing |= needed[i] & ~stated[i];
    if (missing)
        espfs_probe_fault(&check->probe, column->offset, "sieve that would hide a hit");
}

bool espfs_store_verify_content(EspfsStore *store, uint32_t content, GError **error)
{
    g_autofree EspfsChunker *chunker = espfs_chunker_new();
    g_autofree uint8_t *buffer = g_malloc(ESPFS_CHUNK);
    ContentCheck check = {store, espfs_probe_begin(store->map), content, .chunker = chunker,
                          .buffer = buffer};
    EspfsProbe *probe = &check.probe;

    check.extents = espfs_extents_of(&store->table, probe, content);
    espfs_chunker_begin(chunker, NULL, NULL);
    for (uint32_t i = check.extents.first; i < check.extents.end && !probe->fault; i++) {
        const EspfsExtent extent = espfs_extent_get(&store->table, probe, check.extents, i);
        if (!probe->fault && !check_extent(&check, &extent, error))
            return false;
        if (probe->fault || store->table.is_format_1)
            continue;
        if (extent.kind != ESPFS_HOLE)
            check_chunk(&check, &extent);
        if (!check_border(&check, i, extent.start, error))
            return false;
    }

    const EspfsHash found = espfs_chunker_end(chunker);
    const EspfsHash stated = espfs_store_hash(store, probe, content);
    expect(&check, memcmp(&found, &stated, sizeof found) == 0,
           "content that does not have its hash");
    expect(&check, check.binary == espfs_store_info(store, probe, content).binary,
           "false binary flag");
    return espfs_probe_end(probe, error);
}
