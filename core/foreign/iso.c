/* The offsets of fields are those of ECMA-119, less one. */
#include "core/foreign/iso.h"

#include <string.h>

enum {
    SECTOR = 2048,
    FIRST_DESCRIPTOR = 16,
    /* Writers leave their name, or a copy of the descriptors, before the first structure. */
    LAST_PREAMBLE = 64,
    MAX_CONTINUATIONS = 16,

    BOOT = 0,
    PRIMARY = 1,
    SUPPLEMENTARY = 2,
    TERMINATOR = 255,

    RECORD_SIZE = 33,
    FLAG_DIRECTORY = 2,
};

typedef struct {
    uint64_t first; /* sector */
    uint64_t size;  /* in bytes */
} Extent;

typedef struct {
    EspfsStream *stream;
    uint64_t start;
    uint64_t sectors;
    uint8_t *claimed; /* a bit for each */
} Image;

static bool read_sector(const Image *image, uint64_t sector, uint8_t *bytes)
{
    return sector < image->sectors &&
           espfs_stream_read_at(image->stream, bytes, SECTOR, image->start + sector * SECTOR);
}

static bool read_descriptor(const Image *image, uint64_t sector, uint8_t *bytes)
{
    return read_sector(image, sector, bytes) && memcmp(bytes + 1, "CD001", 5) == 0 &&
           bytes[0] != TERMINATOR;
}

uint64_t espfs_iso_size(EspfsStream *stream)
{
    const Image image = {stream, stream->position, LAST_PREAMBLE, NULL};
    uint8_t descriptor[SECTOR];
    uint64_t sectors = FIRST_DESCRIPTOR + 1;
    for (uint64_t at = FIRST_DESCRIPTOR; read_descriptor(&image, at, descriptor); at++)
        if (descriptor[0] == PRIMARY)
            sectors = MAX(sectors, espfs_little_endian(descriptor + 80, 4));
    return sectors * SECTOR;
}

bool espfs_has_udf(const uint8_t *head, size_t size)
{
    for (size_t at = FIRST_DESCRIPTOR * SECTOR; at + 6 <= MIN(size, LAST_PREAMBLE * SECTOR);
         at += SECTOR)
        if (memcmp(head + at, "\0NSR0", 5) == 0)
            return true;
    return false;
}

static bool is_claimed(const Image *image, uint64_t sector)
{
    return image->claimed[sector / 8] >> sector % 8 & 1;
}

static void claim(const Image *image, Extent extent)
{
    const uint64_t end = MIN(extent.first + (extent.size + SECTOR - 1) / SECTOR, image->sectors);
    for (uint64_t sector = extent.first; sector < end; sector++)
        image->claimed[sector / 8] |= (uint8_t)(1U << sector % 8);
}

/* A record's data come after its extended attributes. */
static Extent extent_of(const uint8_t *record)
{
    return (Extent){espfs_little_endian(record + 2, 4),
                    record[1] * (uint64_t)SECTOR + espfs_little_endian(record + 10, 4)};
}

/* Rock Ridge's fields may go on in another sector, to which the field "CE" leads. */
static void claim_continuations(const Image *image, const uint8_t *fields, size_t size, int depth)
{
    for (; size >= 4 && fields[2] >= 4 && fields[2] <= size;
         size -= fields[2], fields += fields[2]) {
        if (memcmp(fields, "CE\x1c", 3) != 0)
            continue;
        const uint64_t sector = espfs_little_endian(fields + 4, 4);
        const uint64_t offset = espfs_little_endian(fields + 12, 4);
        const uint64_t length = espfs_little_endian(fields + 20, 4);
        claim(image, (Extent){sector, offset + length});
        uint8_t more[SECTOR];
        if (depth < MAX_CONTINUATIONS && offset + length <= SECTOR &&
            read_sector(image, sector, more))
            claim_continuations(image, more + offset, (size_t)length, depth + 1);
        return;
    }
}

static void claim_records(const Image *image, const uint8_t *sector, bool files, GArray *pending)
{
    for (size_t at = 0; at < SECTOR && sector[at] > RECORD_SIZE && at + sector[at] <= SECTOR;
         at += sector[at]) {
        const uint8_t *record = sector + at;
        const Extent extent = extent_of(record);
        const size_t fields = (RECORD_SIZE + record[32] + 1U) & ~1U;
        if (fields < record[0])
            claim_continuations(image, record + fields, record[0] - fields, 0);
        if (record[25] & FLAG_DIRECTORY)
            g_array_append_val(pending, extent);
        else if (files)
            claim(image, extent);
    }
}

static void claim_tree(const Image *image, const uint8_t *descriptor, bool files)
{
    g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
    g_autoptr(GArray) pending = g_array_new(FALSE, FALSE, sizeof(Extent));
    const Extent root = extent_of(descriptor + 156);
    g_array_append_val(pending, root);
    while (pending->len > 0) {
        const Extent directory = g_array_index(pending, Extent, pending->len - 1);
        g_array_set_size(pending, pending->len - 1);
        uint8_t sector[SECTOR];
        for (uint64_t at = directory.first; (at - directory.first) * SECTOR < directory.size;
             at++) {
            if (!g_hash_table_add(seen, GUINT_TO_POINTER(at)) || !read_sector(image, at, sector))
                break;
            claim(image, (Extent){at, SECTOR});
            claim_records(image, sector, files, pending);
        }
    }
}

/* There are two in each byte order. */
static void claim_path_tables(const Image *image, const uint8_t *descriptor)
{
    for (size_t i = 0; i < 4; i++) {
        const uint32_t stored = (uint32_t)espfs_little_endian(descriptor + 140 + 4 * i, 4);
        if (stored != 0)
            claim(image, (Extent){i < 2 ? stored : GUINT32_SWAP_LE_BE(stored),
                                  espfs_little_endian(descriptor + 132, 4)});
    }
}

static bool is_joliet(const uint8_t *descriptor)
{
    return descriptor[0] == SUPPLEMENTARY && memcmp(descriptor + 88, "%/", 2) == 0;
}

static void claim_all(const Image *image, bool rock_ridge)
{
    uint8_t descriptor[SECTOR];
    bool joliet = false;
    for (uint64_t at = FIRST_DESCRIPTOR; read_descriptor(image, at, descriptor); at++)
        joliet |= !rock_ridge && is_joliet(descriptor);
    for (uint64_t at = FIRST_DESCRIPTOR;
         at < LAST_PREAMBLE && read_descriptor(image, at, descriptor); at++) {
        if (descriptor[0] == BOOT) {
            claim(image, (Extent){espfs_little_endian(descriptor + 71, 4), SECTOR});
        } else if (descriptor[0] == PRIMARY || descriptor[0] == SUPPLEMENTARY) {
            claim_path_tables(image, descriptor);
            claim_tree(image, descriptor,
                       joliet ? is_joliet(descriptor) : descriptor[0] == PRIMARY);
        }
    }
}

uint64_t espfs_iso_strays(EspfsStream *stream, uint64_t start, uint64_t end, bool rock_ridge)
{
    const uint64_t sectors = (end - start) / SECTOR;
    g_autofree uint8_t *claimed = g_malloc0(sectors / 8 + 1);
    const Image image = {stream, start, sectors, claimed};
    claim_all(&image, rock_ridge);

    uint64_t sector = FIRST_DESCRIPTOR, strays = 0;
    while (sector < MIN(sectors, LAST_PREAMBLE) && !is_claimed(&image, sector))
        sector++;
    for (; sector < sectors; sector++) {
        const uint64_t offset = start + sector * SECTOR;
        if (!is_claimed(&image, sector) && espfs_stream_has_data(stream, offset, offset + SECTOR))
            strays += SECTOR;
    }
    return strays;
}
