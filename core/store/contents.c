#include "core/store/contents.h"

#include "core/grammar/symbol.h"

static bool holds_hashes(const EspfsColumn *column, uint64_t count)
{
    return column->width == 8 && column->count == count * ESPFS_HASH_SIZE;
}

/* Columns of width 0 take no room, so the counts are tied to ones that must. */
static bool has_possible_shape(const EspfsColumn *columns, bool is_format_1)
{
    const uint64_t contents = columns[ESPFS_CONTENT_FIRST_EXTENT].count - 1;
    const uint64_t extents = columns[ESPFS_EXTENT_END].count;
    const uint64_t chunks = columns[ESPFS_CHUNK_EXTENT].count;
    return contents <= ESPFS_MAX_CONTENTS && extents <= ESPFS_MAX_CONTENTS &&
           columns[ESPFS_CONTENT_HOLE_BYTES].count == contents &&
           columns[ESPFS_CONTENT_BINARY].count == contents &&
           holds_hashes(&columns[ESPFS_CONTENT_HASH], contents) &&
           (extents == 0 || columns[ESPFS_EXTENT_END].width > 0) &&
           columns[ESPFS_EXTENT_SECTION].count == extents &&
           columns[ESPFS_EXTENT_PLACE].count == extents &&
           columns[ESPFS_EXTENT_FIRST_MARK].count == extents &&
           (columns[ESPFS_LINE_MARKS].count == 0 || columns[ESPFS_LINE_MARKS].width > 0) &&
           columns[ESPFS_EXTENTS_BY_ROOT].count <= extents &&
           columns[ESPFS_SCANNED_CONTENTS].count <= contents &&
           (is_format_1 || (columns[ESPFS_EXTENT_BORDER].count == extents &&
                            columns[ESPFS_CONTENTS_BY_HASH].count == contents &&
                            columns[ESPFS_MARKED_CONTENTS].count <= contents && chunks <= extents &&
                            holds_hashes(&columns[ESPFS_CHUNK_HASH], chunks) &&
                            columns[ESPFS_FIRST_LOOSE].count == 1));
}

static bool open_part(EspfsContents *table, uint32_t section, GError **error)
{
    const EspfsContainer *container = table->container;
    EspfsProbe probe = espfs_probe_begin(container->map);
    EspfsPart part = {.section = section, .first = table->contents};

    if (!espfs_container_columns(container, &container->sections[section], part.columns,
                                 table->is_format_1 ? ESPFS_EXTENT_BORDER : ESPFS_CONTENT_COLUMNS,
                                 error))
        return false;
    part.contents = (uint32_t)part.columns[ESPFS_CONTENT_BINARY].count;
    part.extents = (uint32_t)part.columns[ESPFS_EXTENT_END].count;
    if (!has_possible_shape(part.columns, table->is_format_1) ||
        part.contents > ESPFS_MAX_CONTENTS - table->contents)
        espfs_part_fault(&part, &probe, "impossible counts");
    if (table->part_count == (table->is_format_1 ? 1 : ESPFS_MAX_PARTS))
        espfs_part_fault(&part, &probe, "too many parts of the content table");

    table->parts = g_renew(EspfsPart, table->parts, table->part_count + 1);
    table->parts[table->part_count++] = part;
    table->contents += part.contents;
    return espfs_probe_end(&probe, error);
}

bool espfs_contents_open(EspfsContents *table, const EspfsContainer *container, GError **error)
{
    *table = (EspfsContents){.container = container, .is_format_1 = container->version == 1};
    table->line_stride = table->is_format_1 ? ESPFS_FORMAT_1_LINE_STRIDE : ESPFS_LINE_STRIDE;
    for (uint32_t i = 0; i < container->section_count; i++)
        if (container->sections[i].tag == ESPFS_TAG_CONTENTS && !open_part(table, i, error))
            return false;
    return table->part_count > 0 ||
           espfs_fail(error, EBADMSG, "%s: damaged section table: no section CONT",
                      espfs_map_path(container->map));
}

void espfs_part_fault(const EspfsPart *part, EspfsProbe *probe, const char *cause)
{
    espfs_probe_fault(probe, part->columns[0].offset, cause);
}

EspfsHash espfs_part_hash(const EspfsPart *part, EspfsProbe *probe, unsigned column, uint64_t index)
{
    const uint8_t *bytes =
        espfs_column_bytes(probe, &part->columns[column], index * ESPFS_HASH_SIZE, ESPFS_HASH_SIZE);
    EspfsHash hash = {{0}};
    if (bytes)
        memcpy(hash.bytes, bytes, sizeof hash.bytes);
    return hash;
}

static EspfsExtents extents_in(const EspfsPart *part, EspfsProbe *probe, uint64_t content)
{
    const uint64_t first = espfs_part_get(part, probe, ESPFS_CONTENT_FIRST_EXTENT, content);
    const uint64_t end = espfs_part_get(part, probe, ESPFS_CONTENT_FIRST_EXTENT, content + 1);
    if (first <= end && end <= part->extents)
        return (EspfsExtents){part, (uint32_t)first, (uint32_t)end};
    espfs_part_fault(part, probe, "extents out of range");
    return (EspfsExtents){part, 0, 0};
}

/* The parts shrink from first to last, so the search is short. */
EspfsExtents espfs_extents_of(const EspfsContents *table, EspfsProbe *probe, uint32_t content)
{
    const EspfsPart *part = table->parts;
    while (content - part->first >= part->contents && part + 1 < table->parts + table->part_count)
        part++;
    return extents_in(part, probe, content - part->first);
}

uint64_t espfs_extents_size(EspfsExtents extents, EspfsProbe *probe)
{
    return extents.first < extents.end
               ? espfs_part_get(extents.part, probe, ESPFS_EXTENT_END, extents.end - 1)
               : 0;
}

static bool kind_of_section(const EspfsContainer *container, uint64_t section,
                            EspfsExtentKind *kind)
{
    const uint32_t tag = section < container->section_count ? container->sections[section].tag : 0;
    *kind = tag == ESPFS_TAG_GRAMMAR ? ESPFS_PARSED : ESPFS_STORED;
    return tag == ESPFS_TAG_GRAMMAR || tag == ESPFS_TAG_STORED;
}

static uint64_t longest_extent(const EspfsContents *table, EspfsExtentKind kind)
{
    if (kind != ESPFS_HOLE && !table->is_format_1)
        return ESPFS_CHUNK;
    return kind == ESPFS_PARSED ? ESPFS_MAX_TEXT : ESPFS_MAX_CONTENT_SIZE;
}

EspfsExtent espfs_extent_get(const EspfsContents *table, EspfsProbe *probe, EspfsExtents extents,
                             uint32_t index)
{
    const EspfsPart *part = extents.part;
    const uint64_t section = espfs_part_get(part, probe, ESPFS_EXTENT_SECTION, index);
    EspfsExtent extent = {
        .start =
            index > extents.first ? espfs_part_get(part, probe, ESPFS_EXTENT_END, index - 1) : 0,
        .end = espfs_part_get(part, probe, ESPFS_EXTENT_END, index),
        .place = espfs_part_get(part, probe, ESPFS_EXTENT_PLACE, index),
        .first_mark = espfs_part_get(part, probe, ESPFS_EXTENT_FIRST_MARK, index),
        .section = (uint32_t)section - 1,
        .kind = ESPFS_HOLE,
    };
    const uint64_t marks = part->columns[ESPFS_LINE_MARKS].count;

    if (index < extents.end && extent.start < extent.end && extent.end <= ESPFS_MAX_CONTENT_SIZE &&
        (section == 0 || kind_of_section(table->container, section - 1, &extent.kind)) &&
        extent.end - extent.start <= longest_extent(table, extent.kind) &&
        extent.place <= (extent.kind == ESPFS_PARSED ? UINT32_MAX : ESPFS_MAX_CONTENT_SIZE) &&
        extent.first_mark <= marks &&
        espfs_extent_marks(&extent, table->line_stride) <= marks - extent.first_mark)
        return extent;
    espfs_part_fault(part, probe, "impossible extent");
    return (EspfsExtent){.end = 1, .kind = ESPFS_HOLE};
}

EspfsExtent espfs_extent_at(const EspfsContents *table, EspfsProbe *probe, EspfsExtents extents,
                            uint64_t offset)
{
    const uint64_t index = espfs_column_lower_bound(probe, &extents.part->columns[ESPFS_EXTENT_END],
                                                    extents.first, extents.end, offset + 1);
    const EspfsExtent extent = espfs_extent_get(table, probe, extents, (uint32_t)index);
    if (offset < extent.start || offset >= extent.end ||
        extent.end > espfs_extents_size(extents, probe))
        espfs_part_fault(extents.part, probe, "extents out of order");
    return extent;
}

EspfsExtent espfs_extent_listed(const EspfsContents *table, EspfsProbe *probe,
                                const EspfsPart *part, unsigned column, uint64_t entry,
                                uint32_t *content)
{
    const uint32_t index = (uint32_t)espfs_part_get(part, probe, column, entry);
    const uint64_t own = espfs_column_lower_bound(probe, &part->columns[ESPFS_CONTENT_FIRST_EXTENT],
                                                  1, part->contents + 1ULL, index + 1ULL) -
                         1;
    const EspfsExtent extent = espfs_extent_get(table, probe, extents_in(part, probe, own), index);
    if (column == ESPFS_EXTENTS_BY_ROOT ? extent.kind != ESPFS_PARSED : extent.kind == ESPFS_HOLE)
        espfs_part_fault(part, probe, "listed extent of the wrong kind");
    *content = part->first + (uint32_t)own;
    return extent;
}

/* What ESPFS_EXTENTS_BY_ROOT is sorted by. */
static uint64_t root_of_entry(const EspfsPart *part, EspfsProbe *probe, uint32_t entry)
{
    const uint64_t extent = espfs_part_get(part, probe, ESPFS_EXTENTS_BY_ROOT, entry);
    return espfs_part_get(part, probe, ESPFS_EXTENT_SECTION, extent) << 32 |
           espfs_part_get(part, probe, ESPFS_EXTENT_PLACE, extent);
}

static uint32_t first_user(const EspfsPart *part, EspfsProbe *probe, uint64_t key)
{
    uint32_t first = 0;
    for (uint32_t end = (uint32_t)part->columns[ESPFS_EXTENTS_BY_ROOT].count; first < end;) {
        const uint32_t middle = first + (end - first) / 2;
        if (root_of_entry(part, probe, middle) < key)
            first = middle + 1;
        else
            end = middle;
    }
    return first;
}

bool espfs_each_user(const EspfsContents *table, EspfsProbe *probe, uint32_t section,
                     EspfsRange roots, EspfsUserFunc *func, void *data)
{
    const uint64_t key = (section + 1ULL) << 32;
    for (const EspfsPart *part = table->parts; part < table->parts + table->part_count; part++) {
        for (uint32_t entry = first_user(part, probe, key + roots.first);
             entry < part->columns[ESPFS_EXTENTS_BY_ROOT].count &&
             root_of_entry(part, probe, entry) < key + roots.end;
             entry++) {
            uint32_t content;
            const EspfsExtent extent =
                espfs_extent_listed(table, probe, part, ESPFS_EXTENTS_BY_ROOT, entry, &content);
            if (extent.section != section || extent.place < roots.first)
                espfs_part_fault(part, probe, "roots out of order");
            if (probe->fault || !func(data, content, &extent))
                return false;
        }
    }
    return true;
}

/* Sets *index to that of a hash in ESPFS_CONTENT_HASH or ESPFS_CHUNK_HASH. */
static bool bisect(const EspfsPart *part, EspfsProbe *probe, unsigned column, const EspfsHash *hash,
                   uint64_t *index)
{
    for (uint64_t first = 0, end = part->columns[column].count / ESPFS_HASH_SIZE; first < end;) {
        const uint64_t middle = first + (end - first) / 2;
        *index = column == ESPFS_CHUNK_HASH
                     ? middle
                     : espfs_part_get(part, probe, ESPFS_CONTENTS_BY_HASH, middle);
        const EspfsHash here = espfs_part_hash(part, probe, column, *index);
        const int order = memcmp(&here, hash, sizeof here);
        if (order == 0)
            return !probe->fault;
        if (order < 0)
            first = middle + 1;
        else
            end = middle;
    }
    return false;
}

bool espfs_find_content(const EspfsContents *table, EspfsProbe *probe, const EspfsHash *hash,
                        uint32_t *content)
{
    for (size_t i = 0; i < table->part_count && !table->is_format_1; i++) {
        uint64_t index;
        if (bisect(&table->parts[i], probe, ESPFS_CONTENT_HASH, hash, &index)) {
            *content = table->parts[i].first + (uint32_t)index;
            return true;
        }
    }
    return false;
}

bool espfs_find_chunk(const EspfsContents *table, EspfsProbe *probe, const EspfsHash *hash,
                      EspfsExtent *extent)
{
    for (size_t i = 0; i < table->part_count; i++) {
        uint64_t index;
        uint32_t content;
        if (bisect(&table->parts[i], probe, ESPFS_CHUNK_HASH, hash, &index)) {
            *extent = espfs_extent_listed(table, probe, &table->parts[i], ESPFS_CHUNK_EXTENT, index,
                                          &content);
            return !probe->fault;
        }
    }
    return false;
}

uint32_t espfs_first_loose(const EspfsContents *table, EspfsProbe *probe)
{
    const uint32_t count = table->container->section_count;
    const EspfsPart *last = &table->parts[table->part_count - 1];
    const uint64_t first =
        table->is_format_1 ? 0 : espfs_part_get(last, probe, ESPFS_FIRST_LOOSE, 0);
    return first == 0 ? count : (uint32_t)MIN(first, count);
}
