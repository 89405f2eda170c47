#include "core/foreign/members.h"

#include "core/foreign/acl.h"
#include "core/foreign/decompressor.h"
#include "core/foreign/zip_names.h"

#include <fcntl.h>
#include <locale.h>
#include <string.h>
#include <unistd.h>

enum {
    TAR_BLOCK = 512,
    NANOSECONDS = 1000000000,
};

/* How far the current member's content has been given out. */
typedef struct {
    uint64_t offset;
    const void *block; /* the unused part of libarchive's last block */
    size_t block_size;
    bool ended;
} Position;

struct EspfsMembers {
    EspfsSource content;
    Position position;

    EspfsLibarchive lib;
    const EspfsReporter *reporter;
    const char *label;
    int fd;
    EspfsDecompressor *decompressor;
    struct archive *reader;
    locale_t locale;
    EspfsZipNames *zip_names;
    GHashTable *composed; /* the names so far of a 7z file, but for those in ASCII */
    char *name;
    GArray *xattrs;
};

/* `member` is the one whose content was being read, or NULL. */
static bool fail_reading(const EspfsMembers *members, const char *member, GError **error)
{
    const char *cause = espfs_decompressor_failure(members->decompressor);
    g_autofree char *line =
        g_strdup(cause ? cause : espfs_libarchive_cause(&members->lib, members->reader));
    return espfs_fail(error, EBADMSG, "%s: %s%s%s", members->label, member ? member : "",
                      member ? ": " : "", g_strchomp(line));
}

/* Gets the next block, and the size of the hole before it or at the member's end. */
static bool next_block(EspfsMembers *members, uint64_t *zeros, GError **error)
{
    Position *position = &members->position;
    la_int64_t offset = 0;
    const int result = members->lib.archive_read_data_block(members->reader, &position->block,
                                                            &position->block_size, &offset);
    if (result == ARCHIVE_EOF) {
        position->ended = true;
        position->block_size = 0;
        offset = (la_int64_t)MAX(position->offset, members->content.expected_size);
    } else if (result != ARCHIVE_OK) {
        return fail_reading(members, members->name, error);
    } else if (position->block_size == 0) {
        return true;
    } else if (offset < 0 || (uint64_t)offset < position->offset) {
        return espfs_fail(error, EBADMSG, "%s: %s: its sparse map is out of order", members->label,
                          members->name);
    }
    *zeros = (uint64_t)offset - position->offset;
    position->offset = (uint64_t)offset;
    return true;
}

static bool read_content(EspfsSource *source, uint8_t *buffer, size_t capacity, uint64_t *zeros,
                         size_t *size, GError **error)
{
    EspfsMembers *members = (EspfsMembers *)source;
    Position *position = &members->position;
    *zeros = 0;
    while (position->block_size == 0 && !position->ended)
        if (!next_block(members, zeros, error))
            return false;
    *size = MIN(capacity, position->block_size);
    if (*size > 0) {
        memcpy(buffer, position->block, *size);
        position->block = (const uint8_t *)position->block + *size;
        position->block_size -= *size;
        position->offset += *size;
    }
    espfs_progress(members->reporter, 0, *zeros + *size);
    return true;
}

/* libarchive converts names to the locale's character set. Where that fails, tar and cpio names are
 * passed on untouched, which is what we want, so these get the C locale. Zip and 7z names would be
 * lost instead, and get UTF-8. Before the first header, the format shows only in that these two can
 * be encrypted. */
static locale_t choose_locale(const EspfsMembers *members)
{
    const bool zip_or_7z = members->lib.archive_read_format_capabilities(members->reader) != 0;
    const locale_t utf8 = zip_or_7z ? newlocale(LC_CTYPE_MASK, "C.UTF-8", NULL) : NULL;
    return utf8 ? utf8 : newlocale(LC_CTYPE_MASK, "C", NULL);
}

static bool open_reader(EspfsMembers *members, GError **error)
{
    const EspfsLibarchive *lib = &members->lib;
    members->decompressor = espfs_decompressor_new(lib, members->fd, error);
    if (!members->decompressor)
        return false;
    members->reader = lib->archive_read_new();
    lib->archive_read_support_format_tar(members->reader);
    lib->archive_read_support_format_cpio(members->reader);
    lib->archive_read_support_format_zip(members->reader);
    lib->archive_read_support_format_7zip(members->reader);
    if (espfs_decompressor_attach(members->decompressor, members->reader)) {
        members->locale = choose_locale(members);
        return true;
    }
    if (espfs_decompressor_failure(members->decompressor) ||
        lib->archive_errno(members->reader) != EILSEQ)
        return fail_reading(members, NULL, error);
    return espfs_fail(error, EBADMSG, "%s: not a tar, cpio, zip or 7z file", members->label);
}

EspfsMembers *espfs_members_open(const char *file, const EspfsReporter *reporter, GError **error)
{
    EspfsLibarchive lib;
    if (!espfs_libarchive_load(&lib, error))
        return NULL;
    const bool standard_input = strcmp(file, "-") == 0;
    g_autoptr(EspfsMembers) members = g_new0(EspfsMembers, 1);
    members->content.read = read_content;
    members->lib = lib;
    members->reporter = reporter;
    members->label = standard_input ? "standard input" : file;
    members->composed = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    members->xattrs = espfs_xattrs_new();
    members->fd = standard_input ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
                                 : open(file, O_RDONLY | O_NOCTTY | O_CLOEXEC);
    if (members->fd < 0) {
        espfs_fail_errno(error, "%s", members->label);
        return NULL;
    }
    return open_reader(members, error) ? g_steal_pointer(&members) : NULL;
}

void espfs_members_free(EspfsMembers *members)
{
    members->lib.archive_read_free(members->reader);
    g_clear_pointer(&members->decompressor, espfs_decompressor_free);
    g_clear_pointer(&members->zip_names, espfs_zip_names_free);
    g_clear_pointer(&members->locale, freelocale);
    if (members->fd >= 0)
        close(members->fd);
    g_hash_table_unref(members->composed);
    g_array_unref(members->xattrs);
    g_free(members->name);
    g_free(members);
}

const char *espfs_members_label(const EspfsMembers *members)
{
    return members->label;
}

static bool has_format(const EspfsMembers *members, int family)
{
    return (members->lib.archive_format(members->reader) & ARCHIVE_FORMAT_BASE_MASK) == family;
}

static bool check_end(EspfsMembers *members, GError **error)
{
    if (!espfs_decompressor_finish(members->decompressor))
        return fail_reading(members, NULL, error);
    /* libarchive accepts a tar file that stops between two members, without its blocks of zeros. */
    const EspfsLibarchive *lib = &members->lib;
    const la_int64_t marker = lib->archive_filter_bytes(members->reader, 0) -
                              lib->archive_read_header_position(members->reader);
    if (has_format(members, ARCHIVE_FORMAT_TAR) && marker < TAR_BLOCK)
        return espfs_fail(error, EBADMSG, "%s: truncated: the end-of-archive mark is missing",
                          members->label);
    return true;
}

static bool read_name(EspfsMembers *members, struct archive_entry *entry, GError **error)
{
    const char *given = members->lib.archive_entry_pathname(entry);
    if (!given)
        return espfs_fail(error, EILSEQ, "%s: a member's name cannot be decoded", members->label);
    const int file = espfs_decompressor_file(members->decompressor);
    if (has_format(members, ARCHIVE_FORMAT_ZIP) && !members->zip_names) {
        /* Only the central directory has the types and modes. */
        if (file < 0)
            return espfs_fail(error, ESPIPE, "%s: this zip file cannot be read as a stream",
                              members->label);
        members->zip_names = espfs_zip_names_read(file);
        if (!members->zip_names)
            return espfs_fail(error, EBADMSG, "%s: truncated: the central directory is missing",
                              members->label);
    }
    g_free(members->name);
    members->name =
        members->zip_names ? espfs_zip_names_take(members->zip_names, given) : g_strdup(given);
    return true;
}

static void read_time(const EspfsMembers *members, struct archive_entry *entry,
                      EspfsMetadata *metadata)
{
    metadata->mtime = members->lib.archive_entry_mtime(entry);
    metadata->mtime_nsec = (uint32_t)members->lib.archive_entry_mtime_nsec(entry);
    /* libarchive takes the pax time -1.25 for -1 + 0.25. */
    if (has_format(members, ARCHIVE_FORMAT_TAR) && metadata->mtime < 0 &&
        metadata->mtime > INT64_MIN && metadata->mtime_nsec > 0) {
        metadata->mtime--;
        metadata->mtime_nsec = NANOSECONDS - metadata->mtime_nsec;
    }
}

static void read_xattrs(EspfsMembers *members, struct archive_entry *entry, EspfsMember *member)
{
    const EspfsLibarchive *lib = &members->lib;
    const char *name;
    const void *value;
    size_t size;
    g_array_set_size(members->xattrs, 0);
    lib->archive_entry_xattr_reset(entry);
    while (lib->archive_entry_xattr_next(entry, &name, &value, &size) == ARCHIVE_OK) {
        /* libarchive does not undo the escapes that it and GNU tar write in SCHILY.xattr names. */
        g_autofree char *plain = g_uri_unescape_string(name, NULL);
        espfs_xattrs_add(members->xattrs, plain ? plain : name, value, size);
    }
    if (!espfs_acl_import(lib, entry, members->xattrs, &member->metadata.mode))
        member->flaw = "its ACL names an unknown user or group, and is left out";
    espfs_xattrs_lend(members->xattrs, &member->metadata);
}

static void describe(EspfsMembers *members, struct archive_entry *entry, EspfsMember *member)
{
    const EspfsLibarchive *lib = &members->lib;
    EspfsMetadata *metadata = &member->metadata;
    member->name = members->name;
    member->original = lib->archive_entry_hardlink(entry);
    metadata->mode = lib->archive_entry_mode(entry);
    metadata->uid = (uint32_t)lib->archive_entry_uid(entry);
    metadata->gid = (uint32_t)lib->archive_entry_gid(entry);
    if (S_ISCHR(metadata->mode) || S_ISBLK(metadata->mode)) {
        metadata->device_major = (uint32_t)lib->archive_entry_rdevmajor(entry);
        metadata->device_minor = (uint32_t)lib->archive_entry_rdevminor(entry);
    }
    read_time(members, entry, metadata);
    read_xattrs(members, entry, member);
    if (S_ISLNK(metadata->mode)) {
        const char *target = lib->archive_entry_symlink(entry);
        metadata->target = target ? target : "";
        metadata->mode = S_IFLNK | ACCESSPERMS; /* the only mode that Linux gives a symlink */
    }
    const la_int64_t size = lib->archive_entry_size(entry);
    members->content.expected_size = size > 0 ? (uint64_t)size : 0;
    members->position = (Position){0};
    member->content = &members->content;
}

/* Why a header that libarchive has read with `result` loses something, or NULL. */
static const char *find_flaw(EspfsMembers *members, int result)
{
    /* libarchive composes the accents in 7z names, and gives no way to the originals. */
    if (has_format(members, ARCHIVE_FORMAT_7ZIP) && !g_str_is_ascii(members->name) &&
        !g_hash_table_add(members->composed, g_strdup(members->name)))
        return "takes the place of a member that has the same name once accents are composed";
    if (result == ARCHIVE_OK)
        return NULL;
    const char *warning = members->lib.archive_error_string(members->reader);
    if (!warning) /* as from some versions for a pax time before 1970 */
        return "libarchive cannot read all of its header";
    /* A name that could not be converted is no flaw: see choose_locale(). */
    return strstr(warning, "convert") ? NULL : warning;
}

static bool read_header(EspfsMembers *members, EspfsMember *member, GError **error)
{
    const EspfsLibarchive *lib = &members->lib;
    struct archive_entry *entry;
    const int result = lib->archive_read_next_header(members->reader, &entry);
    if (result == ARCHIVE_EOF)
        return check_end(members, error);
    if (result != ARCHIVE_OK && result != ARCHIVE_WARN)
        return fail_reading(members, NULL, error);
    if (!read_name(members, entry, error))
        return false;
    member->flaw = find_flaw(members, result);
    describe(members, entry, member);
    return true;
}

bool espfs_members_next(EspfsMembers *members, EspfsMember *member, GError **error)
{
    *member = (EspfsMember){0};
    const locale_t previous = uselocale(members->locale);
    const bool ok = read_header(members, member, error);
    uselocale(previous);
    return ok;
}
