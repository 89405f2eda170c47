/* The offsets of fields are those of PKWARE's APPNOTE.TXT, sections 4.3 and 4.5. */
#include "core/foreign/zip.h"

#include "core/foreign/format.h"

#include <errno.h>
#include <string.h>
#include <zlib.h>

enum {
    LOCAL_SIZE = 30,
    CENTRAL_SIZE = 46,
    END_SIZE = 22,
    END64_SIZE = 56,
    LOCATOR_SIZE = 20,
    LONGEST_DESCRIPTOR = 24,
    LONGEST_HEADER = CENTRAL_SIZE + 2 * UINT16_MAX,
    SEARCH_STEP = 1 << 16,
    UNMARKED_REACH = 1 << 20,

    FLAG_ENCRYPTED = 1 << 0,
    FLAG_DESCRIPTOR = 1 << 3,
    FLAG_UTF8 = 1 << 11,
    FLAG_DIRECTORY_ENCRYPTED = 1 << 13,

    HOST_FAT = 0,
    HOST_NTFS = 10,
    HOST_NTFS_INFO_ZIP = 11,
    HOST_VFAT = 14,

    EXTRA_ZIP64 = 0x0001,
    EXTRA_NTFS = 0x000a,
    EXTRA_TIMES = 0x5455,
    EXTRA_UNICODE_PATH = 0x7075,
};

#define FIELD(bytes, offset, size) espfs_little_endian((bytes) + (offset), size)

static bool has_mark(EspfsStream *stream, uint64_t offset, const char *mark)
{
    char found[16];
    return espfs_stream_read_at(stream, found, strlen(mark), offset) &&
           memcmp(found, mark, strlen(mark)) == 0;
}

/* ---- Finding the directory */

typedef enum {
    END_NONE,
    END_FOUND,
    END_OF_SPLIT_SET,
} End;

/* Tries the end record at `at`. The directory is found from its end and its size, as the offsets
 * of a zip that was put behind something else are off. */
static End read_end(EspfsStream *stream, uint64_t at, EspfsZip *zip)
{
    uint8_t end[END_SIZE], end64[END64_SIZE];
    if (!espfs_stream_read_at(stream, end, sizeof end, at))
        return END_NONE;
    uint64_t disk = FIELD(end, 4, 2), size = FIELD(end, 12, 4), offset = FIELD(end, 16, 4);
    const uint64_t stated_end = at + END_SIZE + FIELD(end, 20, 2);
    uint64_t directory_end = at;
    if (at - stream->position >= END64_SIZE + LOCATOR_SIZE &&
        has_mark(stream, at - LOCATOR_SIZE, "PK\6\7") &&
        espfs_stream_read_at(stream, end64, sizeof end64, at - LOCATOR_SIZE - END64_SIZE) &&
        memcmp(end64, "PK\6\6", 4) == 0) {
        directory_end -= END64_SIZE + LOCATOR_SIZE;
        disk = FIELD(end64, 16, 4);
        size = FIELD(end64, 40, 8);
        offset = FIELD(end64, 48, 8);
    }
    if (disk != 0)
        return stated_end == stream->size ? END_OF_SPLIT_SET : END_NONE;
    if (size > directory_end - stream->position || offset > directory_end - size ||
        (size > 0 ? !has_mark(stream, directory_end - size, "PK\1\2") : FIELD(end, 10, 2) != 0))
        return END_NONE;
    *zip = (EspfsZip){
        .start = directory_end - size - offset,
        .directory = directory_end - size,
        .directory_end = directory_end,
        .records_end = at + END_SIZE,
        .end = MIN(stated_end, stream->size),
    };
    return END_FOUND;
}

/* Finds the last end record that begins within `reach` bytes before `limit`. */
static End find_end(EspfsStream *stream, uint64_t limit, uint64_t reach, EspfsZip *zip)
{
    const uint64_t floor = limit - MIN(reach, limit - stream->position);
    g_autofree uint8_t *bytes = g_malloc(SEARCH_STEP);
    for (uint64_t high = limit; high > floor;) {
        const size_t size = (size_t)MIN(high - floor, SEARCH_STEP);
        const uint64_t low = high - size;
        if (!espfs_stream_read_at(stream, bytes, size, low))
            break;
        for (const uint8_t *at = bytes + size; (at = memrchr(bytes, 'P', (size_t)(at - bytes)));) {
            if (bytes + size - at < 4 || memcmp(at, "PK\5\6", 4) != 0)
                continue;
            const End end = read_end(stream, low + (size_t)(at - bytes), zip);
            if (end != END_NONE)
                return end;
        }
        high = low > floor ? low + 3 : floor;
    }
    return END_NONE;
}

/* Of zips that were joined, each begins where another ends. */
static End find_first(EspfsStream *stream, bool marked, EspfsZip *zip)
{
    const uint64_t reach = marked ? UINT64_MAX : UNMARKED_REACH;
    const End last = find_end(stream, stream->size, reach, zip);
    EspfsZip earlier;
    while (last == END_FOUND && zip->start > stream->position &&
           find_end(stream, zip->start, reach, &earlier) == END_FOUND)
        *zip = earlier;
    return last;
}

/* ---- Entries */

static void read_zip64(EspfsZipEntry *entry, const uint8_t *data, size_t size)
{
    uint64_t *const fields[] = {&entry->size, &entry->packed_size, &entry->offset};
    for (size_t i = 0, at = 0; i < G_N_ELEMENTS(fields); i++)
        if (*fields[i] == UINT32_MAX && at + 8 <= size) {
            *fields[i] = FIELD(data, at, 8);
            at += 8;
        }
}

/* In tenths of a microsecond since 1601. */
static void read_ntfs_time(EspfsZipEntry *entry, const uint8_t *data, size_t size)
{
    const uint64_t per_second = 10000000;
    const uint64_t ticks = size >= 16 && FIELD(data, 4, 2) == 1 ? FIELD(data, 8, 8) : 0;
    if (ticks == 0)
        return;
    entry->mtime = (int64_t)(ticks / per_second) - INT64_C(11644473600);
    entry->mtime_nsec = (uint32_t)(ticks % per_second * 100);
    entry->timed = true;
}

/* It holds only as long as the name that it was made from has not been changed. */
static void read_unicode_path(EspfsZipEntry *entry, const uint8_t *data, size_t size)
{
    if (size <= 5 || data[0] != 1 || !g_utf8_validate_len((const char *)data + 5, size - 5, NULL) ||
        FIELD(data, 1, 4) != crc32_z(0, (const uint8_t *)entry->name, strlen(entry->name)))
        return;
    g_free(entry->name);
    entry->name = g_strndup((const char *)data + 5, size - 5);
    entry->utf8 = true;
}

static void read_extras(EspfsZipEntry *entry, const uint8_t *extras, size_t left, bool central)
{
    while (left >= 4 && FIELD(extras, 2, 2) <= left - 4) {
        const uint64_t id = FIELD(extras, 0, 2);
        const size_t size = (size_t)FIELD(extras, 2, 2);
        const uint8_t *data = extras + 4;
        if (id == EXTRA_ZIP64 && central) {
            read_zip64(entry, data, size);
        } else if (id == EXTRA_NTFS) {
            read_ntfs_time(entry, data, size);
        } else if (id == EXTRA_UNICODE_PATH) {
            read_unicode_path(entry, data, size);
        } else if (id == EXTRA_TIMES && size >= 5 && data[0] & 1 && !entry->timed) {
            entry->mtime = (int64_t)FIELD(data, 1, 4);
            entry->timed = true;
        }
        extras += 4 + size;
        left -= 4 + size;
    }
}

static EspfsZipEntry entry_of(const uint8_t *header)
{
    const uint8_t host = header[5];
    const size_t name_size = (size_t)FIELD(header, 28, 2);
    EspfsZipEntry entry = {
        .name = g_strndup((const char *)header + CENTRAL_SIZE, name_size),
        .offset = FIELD(header, 42, 4),
        .packed_size = FIELD(header, 20, 4),
        .size = FIELD(header, 24, 4),
        .method = (uint16_t)FIELD(header, 10, 2),
        .encrypted = FIELD(header, 8, 2) & FLAG_ENCRYPTED,
        .utf8 = FIELD(header, 8, 2) & FLAG_UTF8,
        .from_dos = host == HOST_FAT || host == HOST_NTFS || host == HOST_NTFS_INFO_ZIP ||
                    host == HOST_VFAT,
    };
    read_extras(&entry, header + CENTRAL_SIZE + name_size, (size_t)FIELD(header, 30, 2), true);
    return entry;
}

static int compare_offsets(const void *left, const void *right)
{
    const EspfsZipEntry *first = left, *second = right;
    return (first->offset > second->offset) - (first->offset < second->offset);
}

static bool read_directory(EspfsStream *stream, EspfsZip *zip, uint8_t *header)
{
    uint64_t at = zip->directory;
    while (at < zip->directory_end) {
        if (!espfs_stream_read_at(stream, header, CENTRAL_SIZE, at) ||
            memcmp(header, "PK\1\2", 4) != 0)
            return false;
        const size_t more = (size_t)(FIELD(header, 28, 2) + FIELD(header, 30, 2));
        if (!espfs_stream_read_at(stream, header + CENTRAL_SIZE, more, at + CENTRAL_SIZE))
            return false;
        at += CENTRAL_SIZE + more + FIELD(header, 32, 2);
        EspfsZipEntry entry = entry_of(header);
        const bool within =
            entry.offset < zip->directory - zip->start && entry.packed_size < zip->directory;
        entry.offset += zip->start;
        g_array_append_val(zip->entries, entry);
        if (!within || entry.offset < stream->position)
            return false;
    }
    g_array_sort(zip->entries, compare_offsets); /* which is stable */
    return at == zip->directory_end;
}

/* ---- What lies between the members */

/* A data descriptor holds a checksum and two sizes of 4 or 8 bytes, and may begin with a mark. */
static uint64_t descriptor_size(EspfsStream *stream, uint64_t at, uint64_t next)
{
    const uint64_t longest = LONGEST_DESCRIPTOR - (has_mark(stream, at, "PK\7\10") ? 0 : 4);
    return at < next && next - at >= longest ? longest : longest - 8;
}

/* Android's signatures stand before the directory, between two copies of their size. */
static uint64_t signatures_size(EspfsStream *stream, uint64_t start, uint64_t directory)
{
    uint8_t size[8];
    if (directory < start + 32 || !has_mark(stream, directory - 16, "APK Sig Block 42") ||
        !espfs_stream_read_at(stream, size, sizeof size, directory - 24))
        return 0;
    return MIN(FIELD(size, 0, 8), directory - start - 8) + 8;
}

static void count_gap(EspfsStream *stream, EspfsZip *zip, uint64_t start, uint64_t end)
{
    if (espfs_stream_has_data(stream, start, end))
        zip->strays += end - start;
}

static bool read_local_headers(EspfsStream *stream, EspfsZip *zip, uint8_t *header)
{
    uint64_t covered = stream->position;
    /* Four bytes may say that it could have been split, or that it is a Java module. */
    if (has_mark(stream, covered, "PK\7\10") || has_mark(stream, covered, "PK00") ||
        has_mark(stream, covered, "JM\1"))
        covered += 4;
    EspfsZipEntry *entries = (EspfsZipEntry *)(void *)zip->entries->data;
    for (size_t i = 0, count = zip->entries->len; i < count; i++) {
        EspfsZipEntry *entry = &entries[i];
        entry->aliased = i > 0 && entry->offset == entries[i - 1].offset;
        if (!espfs_stream_read_at(stream, header, LOCAL_SIZE, entry->offset) ||
            memcmp(header, "PK\3\4", 4) != 0)
            return false;
        const uint64_t extras = entry->offset + LOCAL_SIZE + FIELD(header, 26, 2);
        const size_t extras_size = (size_t)FIELD(header, 28, 2);
        if (!espfs_stream_read_at(stream, header + LOCAL_SIZE, extras_size, extras))
            return false;
        read_extras(entry, header + LOCAL_SIZE, extras_size, false);

        uint64_t end = extras + extras_size + entry->packed_size;
        if (FIELD(header, 6, 2) & FLAG_DESCRIPTOR)
            end += descriptor_size(stream, end,
                                   i + 1 < count ? entries[i + 1].offset : zip->directory);
        count_gap(stream, zip, covered, entry->offset);
        covered = MAX(covered, end);
    }
    count_gap(stream, zip, covered,
              zip->directory - signatures_size(stream, covered, zip->directory));
    return true;
}

static void clear_entry(void *entry)
{
    g_free(((EspfsZipEntry *)entry)->name);
}

static bool find_zip(EspfsStream *stream, bool marked, EspfsZip *zip, GError **error)
{
    const End end = find_first(stream, marked, zip);
    if (!espfs_stream_check(stream, error))
        return false;
    if (end == END_OF_SPLIT_SET ||
        (end == END_NONE && has_mark(stream, stream->position, "PK\7\10")))
        return espfs_fail(error, ENOTSUP,
                          "is part of a split zip; "
                          "join the parts with 'zip -s 0 NAME.zip --out whole.zip' first");
    uint8_t first[8];
    if (marked && end == END_NONE &&
        espfs_stream_read_at(stream, first, sizeof first, stream->position) &&
        FIELD(first, 6, 2) & FLAG_DIRECTORY_ENCRYPTED)
        return espfs_fail_unreadable(error, ESPFS_ENCRYPTED, "pkzip");
    /* An end that leads elsewhere is that of a zip which is stored in this one. */
    if (marked && (end == END_NONE || zip->start > stream->position + 4))
        return espfs_fail(error, EBADMSG, "truncated: the central directory is missing");
    return end == END_FOUND && (marked || zip->directory < zip->directory_end);
}

EspfsZip *espfs_zip_read(EspfsStream *stream, bool marked, GError **error)
{
    g_autoptr(EspfsZip) zip = g_new0(EspfsZip, 1);
    if (!find_zip(stream, marked, zip, error))
        return NULL;
    zip->entries = g_array_new(FALSE, FALSE, sizeof(EspfsZipEntry));
    g_array_set_clear_func(zip->entries, clear_entry);
    g_autofree uint8_t *header = g_malloc(LONGEST_HEADER);
    const bool sound =
        read_directory(stream, zip, header) && read_local_headers(stream, zip, header);
    if (espfs_stream_check(stream, error) &&
        (sound || espfs_fail(error, EBADMSG, "damaged: its central directory is wrong")))
        return g_steal_pointer(&zip);
    return NULL;
}

void espfs_zip_free(EspfsZip *zip)
{
    g_clear_pointer(&zip->entries, g_array_unref);
    g_free(zip);
}

bool espfs_zip_check_entry(const EspfsZipEntry *entry, GError **error)
{
    static const struct {
        uint16_t method;
        const char *name; /* NULL if libarchive has it */
    } methods[] = {
        {0, NULL},
        {8, NULL},
        {12, NULL},
        {14, NULL},
        {93, NULL},
        {95, NULL},
        {98, NULL},
        {1, "Shrink"},
        {6, "Implode"},
        {9, "Deflate64"},
        {96, "WinZip's JPEG"},
        {97, "WavPack"},
    };
    if (entry->encrypted)
        return espfs_fail_unreadable(error, ESPFS_ENCRYPTED, "7z x");
    const char *name = "an unknown method";
    for (size_t i = 0; i < G_N_ELEMENTS(methods); i++)
        if (methods[i].method == entry->method)
            name = methods[i].name;
    if (!name || entry->size == 0)
        return true;
    g_autofree char *what = g_strdup_printf("is compressed with %s (%u)", name, entry->method);
    return espfs_fail_unreadable(error, what, "7z x");
}
