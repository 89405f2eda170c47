#include "core/container/container.h"

#include "core/container/format.h"

#include <errno.h>
#include <inttypes.h>
#include <unistd.h>
#include <xxhash.h>

/* Reads the header with pread(), not through the map: nothing handles SIGBUS for it yet. */
static bool read_header(const EspfsMap *map, EspfsDiskHeader *header, GError **error)
{
    const char *path = espfs_map_path(map);
    const ssize_t got = pread(espfs_map_fd(map), header, sizeof *header, 0);
    if (got < 0)
        return espfs_fail_errno(error, "%s", path);
    if ((size_t)got < sizeof header->magic ||
        memcmp(header->magic, ESPFS_MAGIC, sizeof header->magic) != 0)
        return espfs_fail(error, EINVAL, "%s: not an espfs archive", path);
    if ((size_t)got < sizeof *header)
        return espfs_fail(error, EBADMSG, "%s: damaged: truncated within the header", path);

    const bool intact =
        espfs_checksums_agree(GUINT64_FROM_LE(header->checksum),
                              XXH3_64bits(header, offsetof(EspfsDiskHeader, checksum)));
    const uint32_t version = GUINT32_FROM_LE(header->version);
    const uint32_t unknown =
        GUINT32_FROM_LE(header->required_features) & ~(uint32_t)ESPFS_KNOWN_REQUIRED_FEATURES;
    if (version > ESPFS_FORMAT_VERSION)
        return espfs_fail(error, intact ? ENOTSUP : EBADMSG,
                          "%s: format version %" PRIu32 " needs a newer espfs%s", path, version,
                          intact ? "" : ", or the header is damaged");
    if (!intact || version == 0)
        return espfs_fail(error, EBADMSG, "%s: damaged header: wrong checksum or version", path);
    if (unknown)
        return espfs_fail(error, ENOTSUP, "%s: features %#" PRIx32 " need a newer espfs", path,
                          unknown);
    return true;
}

static bool check_layout(const EspfsMap *map, const EspfsDiskHeader *header, GError **error)
{
    const char *path = espfs_map_path(map);
    const uint64_t size = espfs_map_size(map);
    const uint64_t stated = GUINT64_FROM_LE(header->file_size);
    const uint64_t count = GUINT32_FROM_LE(header->section_count);
    const uint64_t sections = GUINT64_FROM_LE(header->section_table);
    const uint64_t checksums = GUINT64_FROM_LE(header->checksum_table);

    if (size != stated)
        return espfs_fail(error, EBADMSG, "%s: damaged: %s: %" PRIu64 " bytes instead of %" PRIu64,
                          path, size < stated ? "truncated" : "too long", size, stated);
    if (count == 0 || count > ESPFS_MAX_SECTIONS || sections < sizeof *header || sections > size ||
        checksums != sections + count * sizeof(EspfsDiskSection) ||
        size != checksums + espfs_blocks_in(checksums) * 8)
        return espfs_fail(error, EBADMSG, "%s: damaged header: impossible layout", path);
    return true;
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

/* The sections must fill the space between the header and their table, in order. */
static bool read_sections(EspfsContainer *container, uint64_t table, GError **error)
{
    EspfsProbe probe = espfs_probe_begin(container->map);
    uint64_t expected = sizeof(EspfsDiskHeader);

    container->sections = g_new0(EspfsSection, container->section_count);
    for (uint32_t i = 0; i < container->section_count && !probe.fault; i++) {
        const uint64_t at = table + i * sizeof(EspfsDiskSection);
        const EspfsSection section =
            decode_section(espfs_probe_range(&probe, at, sizeof(EspfsDiskSection)));
        if (section.offset != expected || section.size > table - expected || section.size % 8 ||
            section.columns > ESPFS_MAX_COLUMNS || section.columns > section.size / 8)
            espfs_probe_fault(&probe, at, "impossible section");
        container->sections[i] = section;
        expected += section.size;
    }
    if (expected != table)
        espfs_probe_fault(&probe, table, "bytes outside every section");
    if (!espfs_probe_end(&probe, error))
        return false;

    for (uint32_t i = 0; i < container->section_count; i++) {
        const EspfsSection *section = &container->sections[i];
        g_autofree char *label = g_strdup_printf("section %" PRIu32 " (%s)", i, section->name);
        espfs_map_label(container->map, section->offset, section->size, label);
    }
    return true;
}

EspfsContainer *espfs_container_open(const char *path, GError **error)
{
    g_autoptr(EspfsContainer) container = g_new0(EspfsContainer, 1);
    EspfsDiskHeader header;

    container->map = espfs_map_open(path, error);
    if (!container->map || !read_header(container->map, &header, error) ||
        !check_layout(container->map, &header, error))
        return NULL;

    const EspfsChecksums checksums = {
        .first = sizeof header,
        .table = GUINT64_FROM_LE(header.checksum_table),
        .salt = GUINT64_FROM_LE(header.salt),
    };
    espfs_map_set_checksums(container->map, &checksums);
    container->version = GUINT32_FROM_LE(header.version);
    container->section_count = GUINT32_FROM_LE(header.section_count);
    if (!read_sections(container, GUINT64_FROM_LE(header.section_table), error))
        return NULL;
    return g_steal_pointer(&container);
}

void espfs_container_free(EspfsContainer *container)
{
    if (!container)
        return;
    espfs_map_free(container->map);
    g_free(container->sections);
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

void espfs_container_verify(const EspfsContainer *container, GPtrArray *damage)
{
    const EspfsSection *last = &container->sections[container->section_count - 1];
    const uint64_t end =
        last->offset + last->size + container->section_count * sizeof(EspfsDiskSection);
    uint32_t section = 0;
    bool reported = false; /* this run of bad blocks, in this section */

    for (uint64_t offset = 0; offset < end; offset += ESPFS_BLOCK) {
        for (; section + 1 < container->section_count &&
               container->sections[section + 1].offset <= offset;
             section++)
            reported = false;

        EspfsProbe probe = espfs_probe_begin(container->map);
        GError *error = NULL;
        espfs_probe_check_block(&probe, offset / ESPFS_BLOCK);
        if (probe.fault && !reported && !espfs_probe_end(&probe, &error))
            g_ptr_array_add(damage, error);
        reported = probe.fault != NULL;
    }
}
