#include "core/foreign/part_reader.h"

#include "core/archive/xattr_list.h"
#include "core/foreign/entry.h"
#include "core/foreign/feed.h"
#include "core/foreign/iso.h"
#include "core/foreign/zip_names.h"

#include <errno.h>
#include <inttypes.h>
#include <locale.h>
#include <string.h>

/* The current member's content, and how far it has been given out. */
typedef struct {
    uint64_t size;
    const EspfsZipEntry *in_zip; /* or NULL */
    bool encrypted;
    uint64_t offset;
    const void *block; /* the unused part of libarchive's last block */
    size_t block_size;
    bool ended;
} Content;

struct EspfsPartReader {
    const EspfsPart *part;
    const EspfsMembersOptions *options;
    EspfsFeed *feed; /* NULL for a zip without members */
    locale_t locale;
    size_t zip_index; /* of the next entry */
    GString *name;
    GString *original;
    char *target; /* if it had to be decoded */
    GArray *xattrs;
    Content content;
};

/* libarchive converts names to the locale's character set. Where that fails, tar and cpio names are
 * passed on untouched, which is what we want, so these get the C locale. The names of formats that
 * store Unicode would be lost instead, and get UTF-8. */
static locale_t choose_locale(EspfsFormat format)
{
    const bool bytes = format == ESPFS_FORMAT_TAR || format == ESPFS_FORMAT_CPIO;
    const locale_t utf8 = bytes ? NULL : newlocale(LC_CTYPE_MASK, "C.UTF-8", NULL);
    return utf8 ? utf8 : newlocale(LC_CTYPE_MASK, "C", NULL);
}

EspfsPartReader *espfs_part_reader_new(const EspfsPart *part, const EspfsMembersOptions *options,
                                       GError **error)
{
    g_autoptr(EspfsPartReader) reader = g_new(EspfsPartReader, 1);
    *reader = (EspfsPartReader){
        .part = part,
        .options = options,
        .locale = choose_locale(part->format),
        .name = g_string_new(NULL),
        .original = g_string_new(NULL),
        .xattrs = espfs_xattrs_new(),
    };
    if (part->zip && part->zip->entries->len == 0)
        return g_steal_pointer(&reader);
    if (part->zip && espfs_zip_decode_names(part->zip, options->name_encoding)) {
        g_autofree char *note = g_strdup_printf(
            "%s: its names are read as code page 437; --name-encoding chooses another",
            options->label);
        espfs_note(options->reporter, note);
    }
    reader->feed = espfs_feed_new(part->stream, part->format,
                                  part->zip ? part->zip->records_end : part->survey.end, error);
    return reader->feed ? g_steal_pointer(&reader) : NULL;
}

void espfs_part_reader_free(EspfsPartReader *reader)
{
    g_clear_pointer(&reader->feed, espfs_feed_free);
    if (reader->part->survey.end > 0)
        espfs_stream_seek(reader->part->stream, reader->part->survey.end);
    g_clear_pointer(&reader->locale, freelocale);
    g_string_free(reader->name, TRUE);
    g_string_free(reader->original, TRUE);
    g_free(reader->target);
    g_array_unref(reader->xattrs);
    g_free(reader);
}

/* ---- Failures */

/* The survey has shown that these archives are whole, whatever libarchive says. It cannot tell
 * damage from a method or filter that it does not know. */
static bool fail_undecoded(const EspfsPartReader *reader, GError **error)
{
    const EspfsFeed *feed = reader->feed;
    const char *said = feed->lib.archive_error_string(feed->reader);
    g_autofree char *cause = g_strchomp(g_strdup(said ? said : ""));
    const bool helps = *cause && !strcasestr(cause, "truncated");
    return espfs_fail(error, ENOTSUP,
                      "has a method or filter that libarchive cannot decode, or is damaged%s%s%s; "
                      "unpack the archive with '%s x' first",
                      helps ? " (" : "", helps ? cause : "", helps ? ")" : "",
                      reader->part->format == ESPFS_FORMAT_RAR ||
                              reader->part->format == ESPFS_FORMAT_RAR5
                          ? "unrar"
                          : "7z");
}

static bool fail_reading(const EspfsPartReader *reader, GError **error)
{
    const EspfsFeed *feed = reader->feed;
    const EspfsFormat format = reader->part->format;
    const char *said = espfs_libarchive_cause(&feed->lib, feed->reader);
    if (!espfs_stream_check(feed->stream, error))
        return false;
    if (strcasestr(said, "encrypted") || strstr(said, "Crypto"))
        return espfs_fail_unreadable(error, ESPFS_ENCRYPTED, "7z x");
    const bool surveyed =
        espfs_needs_seeking(format) && format != ESPFS_FORMAT_ZIP && format != ESPFS_FORMAT_ISO;
    if (surveyed || strcasestr(said, "unsupported"))
        return fail_undecoded(reader, error);
    /* GNU tar ends a volume at a whole record, and marks nothing. */
    if (format == ESPFS_FORMAT_TAR && feed->stream->ended && feed->given % ESPFS_TAR_RECORD == 0 &&
        strcasestr(said, "truncated"))
        return espfs_fail(error, EBADMSG,
                          "is cut short, or is part of a multi-volume tar; "
                          "if so, unpack it with 'tar -xM' first");
    return espfs_feed_fail(feed, error);
}

/* ---- Contents */

/* A content that stops short of its size ends in a hole, if it is in a tar or packed by zisofs. */
static bool end_content(EspfsPartReader *reader, uint64_t *zeros, GError **error)
{
    Content *content = &reader->content;
    *zeros = content->size - MIN(content->offset, content->size);
    content->ended = true;
    content->block_size = 0;
    const EspfsFormat format = reader->part->format;
    if (*zeros == 0 || format == ESPFS_FORMAT_TAR || format == ESPFS_FORMAT_ISO)
        return true;
    return espfs_stream_check(reader->part->stream, error) && fail_undecoded(reader, error);
}

/* Gets the next block, and the size of the hole before it or at the member's end. */
static bool next_block(EspfsPartReader *reader, uint64_t *zeros, GError **error)
{
    Content *content = &reader->content;
    if (content->in_zip && !espfs_zip_check_entry(content->in_zip, error))
        return false;
    if (content->encrypted)
        return espfs_fail_unreadable(error, ESPFS_ENCRYPTED, "7z x");
    la_int64_t offset = 0;
    const int result = reader->feed->lib.archive_read_data_block(
        reader->feed->reader, &content->block, &content->block_size, &offset);
    if (result == ARCHIVE_EOF)
        return end_content(reader, zeros, error);
    if (result != ARCHIVE_OK) {
        content->block_size = 0;
        return fail_reading(reader, error);
    }
    if (content->block_size == 0 || reader->part->format != ESPFS_FORMAT_TAR)
        return true;
    if (offset < 0 || (uint64_t)offset < content->offset)
        return espfs_fail(error, EBADMSG, "its sparse map is out of order");
    *zeros = (uint64_t)offset - content->offset;
    content->offset = (uint64_t)offset;
    return true;
}

bool espfs_part_reader_read(EspfsPartReader *reader, uint8_t *buffer, size_t capacity,
                            uint64_t *zeros, size_t *size, GError **error)
{
    Content *content = &reader->content;
    while (content->block_size == 0 && !content->ended)
        if (!next_block(reader, zeros, error))
            return false;
    *size = MIN(capacity, content->block_size);
    if (*size > 0) {
        memcpy(buffer, content->block, *size);
        content->block = (const uint8_t *)content->block + *size;
        content->block_size -= *size;
        content->offset += *size;
    }
    return true;
}

/* ---- The end */

static bool warn_unmarked(const EspfsPartReader *reader)
{
    espfs_warn(reader->options->reporter,
               "%s: has no end mark, so it may have been cut short after its last member here",
               reader->options->label);
    return true;
}

static void check_iso(const EspfsPartReader *reader)
{
    const EspfsFeed *feed = reader->feed;
    const bool rock_ridge =
        feed->lib.archive_format(feed->reader) == ARCHIVE_FORMAT_ISO9660_ROCKRIDGE;
    const uint64_t strays = espfs_iso_strays(feed->stream, feed->start, feed->end, rock_ridge);
    size_t size;
    const uint8_t *head = espfs_stream_peek(feed->stream, 1 << 16, &size);
    if (strays > 0)
        espfs_warn(reader->options->reporter,
                   "%s: %" PRIu64 " bytes in no file of ISO 9660 are left out; %s",
                   reader->options->label, strays,
                   espfs_has_udf(head, size)
                       ? "to get those of its UDF file system, mount it or use '7z x'"
                       : "they may be boot images or an earlier session");
}

static void skip_aliases(EspfsPartReader *reader)
{
    const GArray *entries = reader->part->zip->entries;
    for (; reader->zip_index < entries->len; reader->zip_index++) {
        const EspfsZipEntry *entry = &g_array_index(entries, EspfsZipEntry, reader->zip_index);
        if (!entry->aliased)
            break;
        espfs_warn(reader->options->reporter,
                   "%s: %s: left out, as it has the data of another member", reader->options->label,
                   entry->name);
    }
}

/* libarchive's writer ends a xar with the first bytes of its table of contents once more. */
static void skip_xar_echo(const EspfsPartReader *reader)
{
    const EspfsSurvey *survey = &reader->part->survey;
    espfs_feed_catch_up(reader->feed);
    size_t size;
    const uint8_t *rest = espfs_stream_peek(reader->part->stream, sizeof survey->echo, &size);
    if (size >= sizeof survey->echo && memcmp(rest, survey->echo, sizeof survey->echo) == 0)
        espfs_stream_skip(reader->part->stream, sizeof survey->echo);
}

static bool finish(const EspfsPartReader *reader, GError **error)
{
    const EspfsFeed *feed = reader->feed;
    const EspfsPart *part = reader->part;
    if (part->format == ESPFS_FORMAT_ISO)
        check_iso(reader);
    else if (part->format == ESPFS_FORMAT_XAR)
        skip_xar_echo(reader);
    if (!espfs_stream_check(part->stream, error))
        return false;
    if (part->zip && reader->zip_index < part->zip->entries->len)
        return espfs_fail(error, EBADMSG, "damaged: its central directory is wrong");
    const la_int64_t mark = feed->lib.archive_filter_bytes(feed->reader, 0) -
                            feed->lib.archive_read_header_position(feed->reader);
    if (part->survey.unmarked || (part->format == ESPFS_FORMAT_TAR && mark < ESPFS_TAR_BLOCK))
        warn_unmarked(reader);
    return true;
}

/* Whether a tar has stopped within the zeros of its end mark. */
static bool stops_in_mark(const EspfsPartReader *reader)
{
    const EspfsFeed *feed = reader->feed;
    if (reader->part->format != ESPFS_FORMAT_TAR)
        return false;
    espfs_feed_catch_up(feed);
    size_t size;
    const uint8_t *rest = espfs_stream_peek(feed->stream, ESPFS_TAR_BLOCK, &size);
    return (feed->stream->position - feed->start) % ESPFS_TAR_BLOCK == 0 && size > 0 &&
           size < ESPFS_TAR_BLOCK && espfs_leading_zeros(rest, size) == size;
}

/* ---- Headers */

/* Why a header that libarchive has read with `result` loses something, or NULL. */
static const char *find_flaw(const EspfsFeed *feed, int result)
{
    if (result == ARCHIVE_OK)
        return NULL;
    const char *warning = feed->lib.archive_error_string(feed->reader);
    if (!warning) /* as from some versions for a pax time before 1970 */
        return "libarchive cannot read all of its header";
    /* A name that could not be converted is no flaw: see choose_locale(). */
    return strstr(warning, "convert") ? NULL : warning;
}

static const char *with_prefix(const EspfsPartReader *reader, GString *path, const char *name)
{
    return g_string_append(g_string_assign(path, reader->part->prefix), name)->str;
}

/* Puts right what libarchive has made of a zip's entry. */
static bool amend_from_zip(EspfsPartReader *reader, const EspfsZipEntry *entry, EspfsMember *member,
                           GError **error)
{
    if (entry->timed) {
        member->mtime = entry->mtime;
        member->mtime_nsec = entry->mtime_nsec;
    }
    if (entry->flaw)
        member->flaw = entry->flaw;
    if (S_ISREG(member->mode) && entry->size == 0 && g_str_has_suffix(entry->name, "/"))
        member->mode = S_IFDIR | (member->mode & ALLPERMS) | S_IXUSR | S_IXGRP | S_IXOTH;
    if (!S_ISREG(member->mode) && !S_ISLNK(member->mode) && entry->size > 0)
        member->flaw = "its content is left out, as it is not marked as a file";
    if (!S_ISLNK(member->mode))
        return true;
    g_clear_pointer(&reader->target, g_free);
    if (reader->options->name_encoding && !entry->utf8)
        reader->target = espfs_decode_name(member->target, reader->options->name_encoding);
    if (reader->target)
        member->target = reader->target;
    return espfs_zip_check_entry(entry, error);
}

/* The tables of symbols and long names in an ar file. */
static bool is_framing(EspfsFormat format, const char *name)
{
    return format == ESPFS_FORMAT_AR && name &&
           (strcmp(name, "/") == 0 || strcmp(name, "//") == 0 || strcmp(name, "/SYM64/") == 0 ||
            g_str_has_prefix(name, "__.SYMDEF"));
}

static bool read_header(EspfsPartReader *reader, EspfsMember *member, GError **error)
{
    const EspfsFeed *feed = reader->feed;
    const EspfsPart *part = reader->part;
    struct archive_entry *entry;
    int result;
    do
        result = feed->lib.archive_read_next_header(feed->reader, &entry);
    while (result == ARCHIVE_OK &&
           is_framing(part->format, feed->lib.archive_entry_pathname(entry)));

    if (part->zip)
        skip_aliases(reader);
    if (result == ARCHIVE_EOF)
        return finish(reader, error);
    if (result == ARCHIVE_FATAL && stops_in_mark(reader))
        return espfs_stream_check(part->stream, error) && warn_unmarked(reader);
    const EspfsZipEntry *in_zip = NULL;
    if (part->zip && reader->zip_index < part->zip->entries->len) {
        in_zip = &g_array_index(part->zip->entries, EspfsZipEntry, reader->zip_index++);
        member->name = with_prefix(reader, reader->name, in_zip->name);
    }
    if (result != ARCHIVE_OK && result != ARCHIVE_WARN)
        return (!in_zip || espfs_zip_check_entry(in_zip, error)) && fail_reading(reader, error);
    if (!in_zip) {
        const char *name = feed->lib.archive_entry_pathname(entry);
        if (!name)
            return espfs_fail(error, ENOTSUP, "a member's name cannot be decoded");
        member->name = with_prefix(reader, reader->name, name);
    }
    member->flaw = find_flaw(feed, result);
    espfs_describe_entry(&feed->lib, entry, part->format, reader->xattrs, member);
    if (member->original)
        member->original = with_prefix(reader, reader->original, member->original);
    reader->content = (Content){.size = member->size,
                                .in_zip = in_zip,
                                .encrypted = feed->lib.archive_entry_is_data_encrypted(entry)};
    return !in_zip || amend_from_zip(reader, in_zip, member, error);
}

bool espfs_part_reader_next(EspfsPartReader *reader, EspfsMember *member, GError **error)
{
    if (!reader->feed)
        return true;
    const locale_t previous = uselocale(reader->locale);
    const bool ok = read_header(reader, member, error);
    uselocale(previous);
    return ok;
}
