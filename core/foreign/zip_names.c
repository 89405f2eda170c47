/* The offsets of fields are those of PKWARE's APPNOTE.TXT, section 4.3. */
#include "core/foreign/zip_names.h"

#include <stdint.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    END_SIZE = 22,
    END64_SIZE = 56,
    LOCATOR_SIZE = 20,
    HEADER_SIZE = 46,
    TAIL_SIZE = END64_SIZE + LOCATOR_SIZE + END_SIZE + UINT16_MAX,
    FLAG_UTF8 = 1 << 11,
    HOST_FAT = 0,
    HOST_NTFS = 10,
    HOST_NTFS_INFO_ZIP = 11,
    HOST_VFAT = 14,
};

typedef struct {
    uint64_t offset;
    char name[];
} Member;

struct EspfsZipNames {
    GHashTable *members; /* from key_of() to a GQueue of Member, in order of offset */
};

static uint64_t little_endian(const uint8_t *bytes, size_t size)
{
    uint64_t value = 0;
    while (size-- > 0)
        value = value << 8 | bytes[size];
    return value;
}

static bool read_at(int fd, void *buffer, size_t size, uint64_t offset)
{
    return pread(fd, buffer, size, (off_t)offset) == (ssize_t)size;
}

/* What a name has in common with whatever libarchive makes of it. */
static char *key_of(const char *name)
{
    char *key = g_utf8_validate(name, -1, NULL) ? g_utf8_normalize(name, -1, G_NORMALIZE_NFD)
                                                : g_strdup(name);
    g_strdelimit(key, "\\", '/');
    if (g_str_has_suffix(key, "/"))
        key[strlen(key) - 1] = '\0';
    return key;
}

static char *decode(const uint8_t *header, const char *raw)
{
    const uint8_t host = header[5];
    if (host != HOST_FAT && host != HOST_NTFS && host != HOST_NTFS_INFO_ZIP && host != HOST_VFAT)
        return g_strdup(raw);
    char *name = NULL;
    if (!(little_endian(header + 8, 2) & FLAG_UTF8) && !g_utf8_validate(raw, -1, NULL))
        name = g_convert(raw, -1, "UTF-8", "CP437", NULL, NULL, NULL);
    return g_strdelimit(name ? name : g_strdup(raw), "\\", '/');
}

static void add_member(EspfsZipNames *names, const uint8_t *header, const char *raw)
{
    g_autofree char *name = decode(header, raw);
    const size_t size = strlen(name) + 1;
    Member *member = g_malloc(sizeof *member + size);
    member->offset = little_endian(header + 42, 4);
    memcpy(member->name, name, size);

    g_autofree char *key = key_of(raw);
    GQueue *alike = g_hash_table_lookup(names->members, key);
    if (!alike)
        g_hash_table_insert(names->members, g_steal_pointer(&key), alike = g_queue_new());
    GList *before = alike->tail;
    while (before && ((const Member *)before->data)->offset > member->offset)
        before = before->prev;
    g_queue_insert_after(alike, before, member);
}

/* The directory is found from its end and size, as a self-extractor's offsets may be off. */
static bool find_directory(int fd, uint64_t *start)
{
    struct stat status;
    if (fstat(fd, &status) != 0 || status.st_size < END_SIZE)
        return false;
    const size_t size = (size_t)MIN(status.st_size, TAIL_SIZE);
    const uint64_t base = (uint64_t)status.st_size - size;
    g_autofree uint8_t *tail = g_malloc(size);
    if (!read_at(fd, tail, size, base))
        return false;

    size_t end = size - END_SIZE;
    while (memcmp(tail + end, "PK\5\6", 4) != 0)
        if (end-- == 0)
            return false;
    uint64_t length = little_endian(tail + end + 12, 4);
    const size_t zip64 = END64_SIZE + LOCATOR_SIZE;
    if (end >= zip64 && memcmp(tail + end - zip64, "PK\6\6", 4) == 0) {
        end -= zip64;
        length = little_endian(tail + end + 40, 8);
    }
    *start = base + end - length;
    return length <= base + end;
}

static void read_directory(EspfsZipNames *names, int fd, uint64_t offset)
{
    uint8_t header[HEADER_SIZE];
    while (read_at(fd, header, sizeof header, offset) && memcmp(header, "PK\1\2", 4) == 0) {
        const size_t length = little_endian(header + 28, 2);
        g_autofree char *raw = g_malloc0(length + 1);
        if (!read_at(fd, raw, length, offset + HEADER_SIZE))
            return;
        if (!g_str_is_ascii(raw))
            add_member(names, header, raw);
        offset +=
            HEADER_SIZE + length + little_endian(header + 30, 2) + little_endian(header + 32, 2);
    }
}

static void free_members(void *queue)
{
    g_queue_free_full(queue, g_free);
}

EspfsZipNames *espfs_zip_names_read(int fd)
{
    uint64_t start;
    if (!find_directory(fd, &start))
        return NULL;
    EspfsZipNames *names = g_new(EspfsZipNames, 1);
    names->members = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, free_members);
    read_directory(names, fd, start);
    return names;
}

void espfs_zip_names_free(EspfsZipNames *names)
{
    g_hash_table_unref(names->members);
    g_free(names);
}

char *espfs_zip_names_take(EspfsZipNames *names, const char *given)
{
    if (g_str_is_ascii(given))
        return g_strdup(given);
    g_autofree char *key = key_of(given);
    GQueue *alike = g_hash_table_lookup(names->members, key);
    g_autofree Member *member = alike ? g_queue_pop_head(alike) : NULL;
    return g_strdup(member ? member->name : given);
}
