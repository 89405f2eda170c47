/* A short mark can begin a file by chance, so it counts only with a header that makes sense. */
#include "core/foreign/format.h"

#include "core/foreign/stream.h"

#include <errno.h>
#include <string.h>
#include <zlib.h>

typedef bool Test(const uint8_t *head);

static bool is_gzip(const uint8_t *head)
{
    return (head[3] & 0xe0) == 0;
}

/* A block or the end of the stream must follow. */
static bool is_bzip2(const uint8_t *head)
{
    return head[3] >= '1' && head[3] <= '9' &&
           (memcmp(head + 4, "1AY&SY", 6) == 0 || memcmp(head + 4, "\x17rE8P\x90", 6) == 0);
}

static bool is_compress(const uint8_t *head)
{
    const unsigned bits = head[2] & 0x7f;
    return bits >= 9 && bits <= 16;
}

static bool is_lzip(const uint8_t *head)
{
    return head[4] <= 1;
}

static bool is_skippable(const uint8_t *head)
{
    return espfs_little_endian(head, 4) >> 4 == 0x184d2a5;
}

/* It has no mark: a byte of properties, the window, the size, and data that begin with a zero. */
static bool is_lzma(const uint8_t *head)
{
    const uint64_t window = espfs_little_endian(head + 1, 4);
    const uint64_t size = espfs_little_endian(head + 5, 8);
    return head[0] < 9 * 5 * 5 && window > 0 && window % 2048 == 0 && head[13] == 0 &&
           (size == UINT64_MAX || (head[0] == 0x5d && size > 0 && size >> 38 == 0));
}

/* The checksum counts itself as blanks. Old writers summed signed bytes. */
static bool is_tar(const uint8_t *head)
{
    enum {
        FIELD = 148,
        FIELD_SIZE = 8
    };
    char field[FIELD_SIZE + 1] = "";
    memcpy(field, head + FIELD, FIELD_SIZE);
    const char *digits = field + strspn(field, " ");
    const size_t count = strspn(digits, "01234567");
    if (count == 0 || (digits[count] != ' ' && digits[count] != '\0'))
        return false;
    int64_t sum = 0, signed_sum = 0;
    for (size_t i = 0; i < ESPFS_TAR_BLOCK; i++) {
        const uint8_t byte = i >= FIELD && i < FIELD + FIELD_SIZE ? ' ' : head[i];
        sum += byte;
        signed_sum += (int8_t)byte;
    }
    const int64_t stated = g_ascii_strtoll(digits, NULL, 8);
    return stated == sum || stated == signed_sum;
}

/* `size` digits and a name that ends where the field at `name_size` says, if that is in sight. */
static bool is_text_cpio(const uint8_t *head, size_t size, size_t name_size, unsigned base)
{
    for (size_t i = 0; i < size; i++)
        if ((unsigned)g_ascii_xdigit_value((char)head[i]) >= base)
            return false;
    char field[9] = "";
    memcpy(field, head + name_size, base == 8 ? 6 : 8);
    const uint64_t end = size + g_ascii_strtoull(field, NULL, base);
    return end > size && end < UINT16_MAX && (end > ESPFS_FORMAT_HEAD || head[end - 1] == 0);
}

static bool is_new_cpio(const uint8_t *head)
{
    return is_text_cpio(head, 110, 94, 16);
}

static bool is_old_cpio(const uint8_t *head)
{
    return is_text_cpio(head, 76, 59, 8);
}

static bool is_binary_cpio(const uint8_t *head)
{
    enum {
        SIZE = 26
    };
    const bool little = head[0] == 0xc7;
    const size_t name_size = (size_t)head[20 + little] << 8 | head[21 - little];
    return name_size > 1 && SIZE + name_size <= ESPFS_FORMAT_HEAD &&
           strnlen((const char *)head + SIZE, name_size) == name_size - 1;
}

static bool is_lha(const uint8_t *head)
{
    return head[0] != 0 && (memcmp(head + 2, "-lh", 3) == 0 || memcmp(head + 2, "-lz", 3) == 0) &&
           g_ascii_isalnum(head[5]) && head[6] == '-' && head[20] <= 3;
}

static bool is_xar(const uint8_t *head)
{
    return head[4] == 0 && head[6] == 0 && head[7] == 1;
}

static bool is_rpm(const uint8_t *head)
{
    return memcmp(head + 96, "\x8e\xad\xe8\x01", 4) == 0;
}

#define MARK(text) text, sizeof(text) - 1

/* A tar begins with a name, which can look like anything, so it comes first. */
static const struct {
    EspfsFormat format;
    const char *mark;
    size_t mark_size;
    Test *test; /* or NULL */
} marks[] = {
    {ESPFS_FORMAT_TAR, MARK(""), is_tar},
    {ESPFS_FORMAT_GZIP, MARK("\x1f\x8b\x08"), is_gzip},
    {ESPFS_FORMAT_BZIP2, MARK("BZh"), is_bzip2},
    {ESPFS_FORMAT_XZ, MARK("\3757zXZ\0"), NULL},
    {ESPFS_FORMAT_ZSTD, MARK("\x28\xb5\x2f\xfd"), NULL},
    {ESPFS_FORMAT_LZ4, MARK("\x04\x22\x4d\x18"), NULL},
    {ESPFS_FORMAT_SKIPPABLE, MARK(""), is_skippable},
    {ESPFS_FORMAT_LZ4_LEGACY, MARK("\x02\x21\x4c\x18"), NULL},
    {ESPFS_FORMAT_LZIP, MARK("LZIP"), is_lzip},
    {ESPFS_FORMAT_COMPRESS, MARK("\x1f\x9d"), is_compress},
    {ESPFS_FORMAT_LZOP, MARK("\x89LZO\0\r\n\x1a\n"), NULL},
    {ESPFS_FORMAT_LRZIP, MARK("LRZI\0"), NULL},
    {ESPFS_FORMAT_GRZIP, MARK("GRZipII\0"), NULL},
    {ESPFS_FORMAT_CPIO, MARK("070701"), is_new_cpio},
    {ESPFS_FORMAT_CPIO, MARK("070702"), is_new_cpio},
    {ESPFS_FORMAT_CPIO, MARK("070707"), is_old_cpio},
    {ESPFS_FORMAT_CPIO, MARK("\xc7\x71"), is_binary_cpio},
    {ESPFS_FORMAT_CPIO, MARK("\x71\xc7"), is_binary_cpio},
    {ESPFS_FORMAT_ZIP, MARK("PK\3\4"), NULL},
    {ESPFS_FORMAT_ZIP, MARK("PK\5\6"), NULL},
    {ESPFS_FORMAT_ZIP, MARK("PK\6\6"), NULL},
    {ESPFS_FORMAT_ZIP, MARK("PK\7\10PK\3\4"), NULL},
    {ESPFS_FORMAT_ZIP, MARK("PK00PK\3\4"), NULL},
    {ESPFS_FORMAT_ZIP, MARK("JM\1\0PK\3\4"), NULL},
    {ESPFS_FORMAT_7Z, MARK("7z\xbc\xaf\x27\x1c"), NULL},
    {ESPFS_FORMAT_RAR, MARK("Rar!\x1a\7\0"), NULL},
    {ESPFS_FORMAT_RAR5, MARK("Rar!\x1a\7\1\0"), NULL},
    {ESPFS_FORMAT_CAB, MARK("MSCF\0\0\0\0"), NULL},
    {ESPFS_FORMAT_XAR, MARK("xar!"), is_xar},
    {ESPFS_FORMAT_DEB, MARK("!<arch>\ndebian-binary"), NULL},
    {ESPFS_FORMAT_AR, MARK("!<arch>\n"), NULL},
    {ESPFS_FORMAT_RPM, MARK("\xed\xab\xee\xdb"), is_rpm},
    {ESPFS_FORMAT_LHA, MARK(""), is_lha},
    {ESPFS_FORMAT_LZMA, MARK(""), is_lzma},
};

EspfsFormat espfs_format_of(const uint8_t *head, size_t size)
{
    enum {
        ISO_MARK = 16 * 2048 + 1
    };
    const bool iso = size >= ISO_MARK + 6 && memcmp(head + ISO_MARK, "CD001\1", 6) == 0;
    uint8_t padded[ESPFS_FORMAT_HEAD];
    if (size < sizeof padded) {
        memset(padded, 0xfe, sizeof padded); /* which passes no test */
        head = size > 0 ? memcpy(padded, head, size) : padded;
    }
    for (size_t i = 0; i < G_N_ELEMENTS(marks); i++)
        if (memcmp(head, marks[i].mark, marks[i].mark_size) == 0 &&
            (!marks[i].test || marks[i].test(head)))
            return marks[i].format;
    return iso ? ESPFS_FORMAT_ISO : ESPFS_FORMAT_NONE;
}

EspfsFormat espfs_format_suggested(uint32_t head)
{
    const uint32_t little = GUINT32_TO_LE(head);
    const uint8_t *bytes = (const uint8_t *)&little;
    for (size_t i = 0; i < G_N_ELEMENTS(marks); i++)
        if (marks[i].mark_size > 0 && bytes[0] == (uint8_t)marks[i].mark[0] &&
            memcmp(bytes, marks[i].mark, MIN(marks[i].mark_size, sizeof head)) == 0)
            return marks[i].format;
    if (is_skippable(bytes))
        return ESPFS_FORMAT_SKIPPABLE;
    /* LZMA has no mark, but its usual settings make one. */
    return memcmp(bytes, MARK("]\0\0")) == 0 ? ESPFS_FORMAT_LZMA : ESPFS_FORMAT_NONE;
}

/* A program that unpacks a format has its mark somewhere, but no sound header after it. */
static bool is_payload(const uint8_t *bytes)
{
    if (memcmp(bytes, MARK("7z\xbc\xaf\x27\x1c")) == 0)
        return crc32(0, bytes + 12, 20) == espfs_little_endian(bytes + 8, 4);
    if (memcmp(bytes, MARK("Rar!\x1a\7\0")) == 0)
        return (crc32(0, bytes + 9, 11) & 0xffff) == espfs_little_endian(bytes + 7, 2);
    if (memcmp(bytes, MARK("Rar!\x1a\7\1\0")) == 0)
        return bytes[12] > 0 && bytes[12] < 48 &&
               crc32(0, bytes + 12, 1U + bytes[12]) == espfs_little_endian(bytes + 8, 4);
    return memcmp(bytes, MARK("MSCF\0\0\0\0")) == 0 && bytes[24] == 3 && bytes[25] == 1;
}

size_t espfs_find_in_program(const uint8_t *head, size_t size)
{
    enum {
        LOOK = 64
    };
    if (size < LOOK || (memcmp(head, MARK("MZ")) != 0 && memcmp(head, MARK("\177ELF")) != 0))
        return 0;
    for (size_t at = 1; at <= size - LOOK; at++)
        if (is_payload(head + at))
            return at;
    return 0;
}

bool espfs_fail_unreadable(GError **error, const char *what, const char *command)
{
    return espfs_fail(error, ENOTSUP, "%s, which cannot be read here; unpack it with '%s' first",
                      what, command);
}

/* ---- Names */

static const char *const compressor_suffixes[] = {"gz",  "bgz",  "bz2", "xz",  "zst", "zstd", "lz",
                                                  "lz4", "lzma", "lzo", "lrz", "z",   NULL};
static const char *const archive_suffixes[] = {
    "tar", "tgz", "tbz",   "tbz2", "txz", "tzst", "tlz", "taz", "pax", "zip", "cpio", "7z",
    "jar", "whl", "crate", "iso",  "rar", "deb",  "cab", "lha", "lzh", "xar", NULL};

static bool strip_suffix(char *name, const char *const *suffixes)
{
    char *dot = strrchr(name, '.');
    if (!dot || strspn(name, ".") >= (size_t)(dot - name))
        return false;
    g_autofree char *suffix = g_ascii_strdown(dot + 1, -1);
    if (!g_strv_contains(suffixes, suffix))
        return false;
    *dot = '\0';
    return true;
}

char *espfs_decompressed_name(const char *file)
{
    char *name = g_path_get_basename(file);
    strip_suffix(name, compressor_suffixes);
    return name;
}

char *espfs_archive_stem(const char *file)
{
    char *name = espfs_decompressed_name(file);
    strip_suffix(name, archive_suffixes);
    return name;
}

bool espfs_is_named_as_archive(const char *file)
{
    g_autofree char *name = espfs_decompressed_name(file);
    return strip_suffix(name, archive_suffixes);
}

bool espfs_is_named_as_piece(const char *file)
{
    return g_regex_match_simple("(\\.[rz]?\\d{2,}|([._-]|\\bx)a[a-p]|\\.part[^./]*)$", file,
                                G_REGEX_RAW | G_REGEX_CASELESS, 0);
}
