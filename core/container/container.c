#include "core/container/container.h"

#include "core/container/header.h"

#include <errno.h>
#include <inttypes.h>

/* Where a commit starts: the size of its checksum table tells how many blocks it has. */
static uint64_t start_of(const EspfsContainer *container, const EspfsCommit *commit)
{
    const uint64_t blocks = (commit->end - commit->checksum_table) / 8;
    return MAX((espfs_blocks_in(commit->checksum_table) - blocks) * ESPFS_BLOCK,
               espfs_headers_size(container->version));
}

/* Whether the parts of a commit are in order, and end by `limit`. */
static bool is_possible(const EspfsContainer *container, const EspfsCommit *commit, uint64_t limit)
{
    return commit->index < commit->checksum_table && commit->checksum_table < commit->end &&
           commit->end <= limit &&
           (commit->index | commit->checksum_table | commit->end) % 8 == 0 &&
           commit->checksum_table - commit->index >= sizeof(EspfsDiskIndex) &&
           (commit->end - commit->checksum_table) / 8 <= espfs_blocks_in(commit->checksum_table) &&
           start_of(container, commit) <= commit->index;
}

static void admit(const EspfsContainer *container, const EspfsCommit *commit)
{
    const EspfsChecksums checksums = {start_of(container, commit), commit->checksum_table,
                                      commit->salt};
    espfs_map_add_checksums(container->map, &checksums);
}

static EspfsSection decode_section(const uint8_t *bytes)
{
    EspfsDiskSection disk;
    memcpy(&disk, bytes, sizeof disk);
    EspfsSection section = {
        .tag = GUINT32_FROM_LE(disk.tag),
        .columns = GUINT32_FROM_LE(disk.columns),
        .offset = GUINT64_FROM_LE(disk.offset),
        .size = GUINT64_FROM_LE(disk.size),
    };
    for (size_t i = 0; i < sizeof disk.tag; i++) {
        const char letter = (char)(section.tag >> 8 * i);
        section.name[i] = (char)(g_ascii_isalnum(letter) ? letter : '?');
    }
    return section;
}

static EspfsDiskIndex read_counts(const EspfsContainer *container, EspfsProbe *probe,
                                  const EspfsCommit *commit)
{
    EspfsDiskIndex index = {.sections = container->section_count};
    uint64_t size = 0;
    if (container->version > 1) {
        size = sizeof index;
        memcpy(&index, espfs_probe_range(probe, commit->index, size), size);
        index = (EspfsDiskIndex){GUINT32_FROM_LE(index.number), GUINT32_FROM_LE(index.commits),
                                 GUINT32_FROM_LE(index.sections), GUINT32_FROM_LE(index.retired)};
    }
    size += (uint64_t)index.commits * sizeof(EspfsDiskCommit) +
            (uint64_t)index.sections * sizeof(EspfsDiskSection) + (uint64_t)index.retired * 8;
    /* Each commit has a block of its own. */
    if (size != commit->checksum_table - commit->index ||
        index.number > commit->index / ESPFS_BLOCK ||
        index.commits != espfs_commits_listed(index.number))
        espfs_probe_fault(probe, commit->index, "impossible index");
    return probe->fault ? (EspfsDiskIndex){0} : index;
}

/* Takes in the commits that are listed at `offset`, from the newest down. */
static void read_commits(EspfsContainer *container, EspfsProbe *probe, const EspfsDiskIndex *index,
                         uint64_t offset)
{
    for (uint32_t i = index->commits; i > 0 && !probe->fault; i--) {
        EspfsCommit *commit = &container->commits[index->number - index->commits + i - 1];
        const uint64_t at = offset + (i - 1) * sizeof(EspfsDiskCommit);
        const uint64_t next = start_of(container, commit + 1);
        EspfsDiskCommit disk;
        memcpy(&disk, espfs_probe_range(probe, at, sizeof disk), sizeof disk);
        *commit = espfs_commit_decode(&disk);
        if (is_possible(container, commit, next) &&
            espfs_blocks_in(commit->end) * ESPFS_BLOCK == next)
            admit(container, commit);
        else
            espfs_probe_fault(probe, at, "impossible commit");
    }
}

/* Takes in the sections that are listed at `offset`, which are the last of the first `count`, and
 * the retirements after them. A section may be retired before it has been read. */
static void read_sections(EspfsContainer *container, EspfsProbe *probe, const EspfsDiskIndex *index,
                          uint64_t offset, uint32_t count)
{
    for (uint32_t i = count - index->sections; i < count; i++) {
        EspfsSection section =
            decode_section(espfs_probe_range(probe, offset, sizeof(EspfsDiskSection)));
        section.retired_by = container->sections[i].retired_by;
        container->sections[i] = section;
        offset += sizeof(EspfsDiskSection);
    }
    for (uint32_t i = 0; i < index->retired; i++, offset += 8) {
        const uint64_t section = espfs_load64(espfs_probe_touch(probe, offset));
        if (section < count && index->number > 0)
            container->sections[section].retired_by = index->number;
        else
            espfs_probe_fault(probe, offset, "impossible retirement");
    }
}

static void read_indexes(EspfsContainer *container, EspfsProbe *probe, const EspfsCommit *newest)
{
    uint32_t number = read_counts(container, probe, newest).number;
    uint32_t count = container->section_count;

    container->sections = g_new0(EspfsSection, count);
    container->commit_count = number + 1;
    container->commits = g_new0(EspfsCommit, container->commit_count);
    container->commits[number] = *newest;
    while (!probe->fault) {
        const EspfsCommit *commit = &container->commits[number];
        const EspfsDiskIndex index = read_counts(container, probe, commit);
        if (index.number != number || index.sections > count ||
            (number == 0 && index.sections < count)) {
            espfs_probe_fault(probe, commit->index, "impossible index");
            return;
        }
        const uint64_t commits = commit->index + (container->version > 1 ? sizeof index : 0);
        read_commits(container, probe, &index, commits);
        read_sections(container, probe, &index, commits + index.commits * sizeof(EspfsDiskCommit),
                      count);
        if (number == 0)
            return;
        number -= index.commits;
        count -= index.sections;
    }
}

/* The sections must fill each commit up to its index, in order. */
static void check_layout(EspfsContainer *container, EspfsProbe *probe)
{
    uint64_t expected = espfs_headers_size(container->version);
    uint32_t next = 0;

    for (uint32_t i = 0; i < container->commit_count && !probe->fault; i++) {
        const EspfsCommit *commit = &container->commits[i];
        if (expected != start_of(container, commit))
            espfs_probe_fault(probe, commit->index, "impossible commit");
        for (; next < container->section_count && !probe->fault &&
               container->sections[next].offset <= commit->index;
             next++) {
            EspfsSection *section = &container->sections[next];
            if (section->offset != expected || section->size > commit->index - expected ||
                section->size % 8 || section->columns > ESPFS_MAX_COLUMNS ||
                section->columns > section->size / 8)
                espfs_probe_fault(probe, commit->index, "impossible section");
            expected += section->size;
            section->tag = section->retired_by ? 0 : section->tag;
            container->dead_bytes += section->tag ? 0 : section->size;
        }
        if (expected != commit->index)
            espfs_probe_fault(probe, commit->index, "bytes outside every section");
        if (i > 0)
            container->dead_bytes += commit->checksum_table - commit->index +
                                     start_of(container, commit) - commit[-1].end;
        expected = espfs_blocks_in(commit->end) * ESPFS_BLOCK;
    }
    if (next != container->section_count)
        espfs_probe_fault(probe, espfs_map_size(container->map), "impossible section");
}

/* Names the first few sections that meet [offset, end). */
static void describe(const void *data, uint64_t offset, uint64_t end, GString *text)
{
    const EspfsContainer *container = data;
    const EspfsSection *sections = container->sections;
    uint32_t first = 0;

    for (uint32_t last = container->section_count; first < last;) {
        const uint32_t middle = first + (last - first) / 2;
        if (sections[middle].offset + sections[middle].size <= offset)
            first = middle + 1;
        else
            last = middle;
    }
    for (uint32_t i = first; i < MIN(container->section_count, first + 8); i++)
        if (sections[i].offset < end)
            g_string_append_printf(text, "%ssection %" PRIu32 " (%s)", text->len ? " or " : "", i,
                                   sections[i].name);
}

EspfsContainer *espfs_container_open(const char *path, GError **error)
{
    g_autoptr(EspfsContainer) container = g_new0(EspfsContainer, 1);
    EspfsHeader header;

    container->map = espfs_map_open(path, error);
    if (!container->map || !espfs_header_read(espfs_map_fd(container->map), path, &header, error))
        return NULL;
    container->version = header.version;
    container->section_count = header.section_count;
    if (!is_possible(container, &header.commit, UINT64_MAX - ESPFS_BLOCK) ||
        header.section_count == 0 ||
        header.section_count > MIN(ESPFS_MAX_SECTIONS, header.commit.end / 8)) {
        espfs_fail(error, EBADMSG, "%s: damaged header: impossible layout", path);
        return NULL;
    }
    if (!espfs_map_cover(container->map, header.commit.end, header.version > 1, error))
        return NULL;

    admit(container, &header.commit);
    EspfsProbe probe = espfs_probe_begin(container->map);
    read_indexes(container, &probe, &header.commit);
    check_layout(container, &probe);
    if (!espfs_probe_end(&probe, error))
        return NULL;
    espfs_map_set_describer(container->map, describe, container);
    return g_steal_pointer(&container);
}

void espfs_container_free(EspfsContainer *container)
{
    if (!container)
        return;
    espfs_map_free(container->map);
    g_free(container->sections);
    g_free(container->commits);
    g_free(container);
}

bool espfs_container_columns(const EspfsContainer *container, const EspfsSection *section,
                             EspfsColumn *columns, size_t count, GError **error)
{
    EspfsProbe probe = espfs_probe_begin(container->map);
    const uint64_t directory = section->offset + section->size - (uint64_t)section->columns * 8;
    uint64_t offset = section->offset;

    if (count > section->columns)
        espfs_probe_fault(&probe, section->offset, "missing column");
    for (size_t i = 0; i < count && !probe.fault; i++) {
        const uint64_t word = espfs_load64(espfs_probe_touch(&probe, directory + i * 8));
        const unsigned width = word & 0xff;
        const uint64_t size = espfs_packed_size(word >> 8, width);
        if ((width > ESPFS_MAX_PACKED_WIDTH && width != 64) || size > directory - offset) {
            espfs_probe_fault(&probe, directory + i * 8, "impossible column");
            break;
        }
        const uint64_t mask = width == 64 ? UINT64_MAX : (UINT64_C(1) << width) - 1;
        columns[i] = (EspfsColumn){offset, word >> 8, mask, width};
        offset += size;
    }
    return espfs_probe_end(&probe, error);
}

bool espfs_container_find(const EspfsContainer *container, uint32_t tag, EspfsColumn *columns,
                          size_t count, GError **error)
{
    const EspfsSection *found = NULL;
    size_t matches = 0;
    for (uint32_t i = 0; i < container->section_count; i++) {
        if (container->sections[i].tag == tag) {
            found = &container->sections[i];
            matches++;
        }
    }
    if (matches == 1)
        return espfs_container_columns(container, found, columns, count, error);

    const uint32_t letters = GUINT32_TO_LE(tag);
    return espfs_fail(error, EBADMSG, "%s: damaged section table: %s section %.4s",
                      espfs_map_path(container->map), matches ? "more than one" : "no",
                      (const char *)&letters);
}

static void verify_blocks(const EspfsContainer *container, const EspfsCommit *commit,
                          uint32_t *section, GPtrArray *damage)
{
    bool reported = false; /* this run of bad blocks, in this section */

    for (uint64_t block = start_of(container, commit) / ESPFS_BLOCK;
         block < espfs_blocks_in(commit->checksum_table); block++) {
        for (; *section + 1 < container->section_count &&
               container->sections[*section + 1].offset <= block * ESPFS_BLOCK;
             ++*section)
            reported = false;

        EspfsProbe probe = espfs_probe_begin(container->map);
        GError *error = NULL;
        espfs_probe_check_block(&probe, block);
        if (probe.fault && !reported && !espfs_probe_end(&probe, &error))
            g_ptr_array_add(damage, error);
        reported = probe.fault != NULL;
    }
}

/* No checksum covers the zeros between two commits. */
static bool verify_padding(const EspfsContainer *container, const EspfsCommit *commit,
                           GError **error)
{
    EspfsProbe probe = espfs_probe_begin(container->map);
    for (uint64_t offset = commit->end; offset % ESPFS_BLOCK != 0; offset++)
        if (probe.bytes[offset] != 0)
            espfs_probe_fault(&probe, offset, "padding that is not zero");
    return !probe.fault || espfs_probe_end(&probe, error);
}

void espfs_container_verify(const EspfsContainer *container, GPtrArray *damage)
{
    const EspfsMap *map = container->map;
    GError *error = NULL;
    uint32_t section = 0;

    if (container->version > 1 &&
        !espfs_header_verify(espfs_map_fd(map), espfs_map_path(map), &error))
        g_ptr_array_add(damage, g_steal_pointer(&error));
    for (uint32_t i = 0; i < container->commit_count; i++) {
        const EspfsCommit *commit = &container->commits[i];
        verify_blocks(container, commit, &section, damage);
        if (i + 1 < container->commit_count && !verify_padding(container, commit, &error))
            g_ptr_array_add(damage, g_steal_pointer(&error));
    }
}
