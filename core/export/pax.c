#include "core/export/pax.h"

#include "core/export/originals.h"
#include "core/foreign/acl.h"
#include "core/store/reader.h"

#include <locale.h>

typedef struct {
    EspfsLibarchive lib;
    EspfsArchive *archive;
    const EspfsReporter *reporter;
    EspfsPaxSink *sink;
    struct archive *writer;
    struct archive_entry *entry;
    locale_t utf8; /* or NULL */
    EspfsOriginals *originals;
    GString *original;
    uint8_t *buffer;
    const uint8_t *zeros; /* as many */
} Pax;

static la_ssize_t pass_on(struct archive *writer G_GNUC_UNUSED, void *data, const void *bytes,
                          size_t size)
{
    const Pax *pax = data;
    if (!pax->sink)
        return -1;
    pax->sink(bytes, size);
    return (la_ssize_t)size;
}

static bool fail_writing(const Pax *pax, GError **error)
{
    return espfs_fail(error, EIO, "tar output: %s", espfs_libarchive_cause(&pax->lib, pax->writer));
}

/* libarchive prints the seconds, a point and the nanoseconds, which is wrong before 1970. In the
 * last second of 1969 nothing makes it right, and the fraction is dropped. */
static void set_time(const Pax *pax, const EspfsStat *stat)
{
    if (stat->mtime < -1 && stat->mtime_nsec > 0)
        pax->lib.archive_entry_set_mtime(pax->entry, stat->mtime + 1,
                                         1000000000L - stat->mtime_nsec);
    else
        pax->lib.archive_entry_set_mtime(pax->entry, stat->mtime,
                                         stat->mtime < 0 ? 0 : stat->mtime_nsec);
}

static void describe(const Pax *pax, const EspfsItem *item)
{
    const EspfsLibarchive *lib = &pax->lib;
    const EspfsStat *stat = &item->visit->stat;
    struct archive_entry *entry = lib->archive_entry_clear(pax->entry);
    lib->archive_entry_copy_pathname(entry, item->visit->depth > 0 ? item->visit->path : ".");
    lib->archive_entry_set_mode(entry, stat->mode);
    lib->archive_entry_set_uid(entry, stat->uid);
    lib->archive_entry_set_gid(entry, stat->gid);
    lib->archive_entry_set_rdevmajor(entry, stat->device_major);
    lib->archive_entry_set_rdevminor(entry, stat->device_minor);
    lib->archive_entry_set_size(entry, 0);
    set_time(pax, stat);
    if (pax->original->len > 0)
        lib->archive_entry_copy_hardlink(entry, pax->original->str);
    else if (S_ISLNK(stat->mode))
        lib->archive_entry_copy_symlink(entry, item->target);
    else if (S_ISREG(stat->mode))
        lib->archive_entry_set_size(entry, (la_int64_t)stat->size);
    for (size_t i = 0; i < item->xattr_count; i++) {
        const EspfsXattr *xattr = &item->xattrs[i];
        if (!espfs_acl_export(lib, entry, xattr))
            lib->archive_entry_xattr_add_entry(entry, xattr->name, xattr->value, xattr->size);
    }
}

static EspfsReader pieces_of(const Pax *pax, const EspfsStat *stat)
{
    return (EspfsReader){.store = pax->archive->store,
                         .content = stat->content,
                         .content_size = stat->size,
                         .buffer = pax->buffer};
}

/* A header cannot be taken back, so a content is read once before it: to find any damage, and to
 * map its holes. */
static bool survey(const Pax *pax, const EspfsStat *stat, GError **error)
{
    EspfsReader reader = pieces_of(pax, stat);
    uint64_t mapped = 0;
    do {
        if (!espfs_reader_next(&reader, error))
            return false;
        if (stat->data_size < stat->size && reader.data_end > mapped) {
            pax->lib.archive_entry_sparse_add_entry(pax->entry, (la_int64_t)reader.offset,
                                                    (la_int64_t)(reader.data_end - reader.offset));
            mapped = reader.data_end;
        }
    } while (reader.size > 0);
    return true;
}

static bool write_bytes(const Pax *pax, const void *bytes, size_t size, GError **error)
{
    return size == 0 || pax->lib.archive_write_data(pax->writer, bytes, size) >= 0 ||
           fail_writing(pax, error);
}

/* libarchive wants the zeros of a hole too, and drops them. Those at the end can be cut short, but
 * not left out: it writes the map of holes when it is first given bytes. */
static bool write_hole(const Pax *pax, uint64_t start, const EspfsReader *next, GError **error)
{
    const uint64_t piece = ESPFS_READER_BUFFER;
    const uint64_t end = next->size > 0 ? next->offset : MIN(next->offset, start + piece);
    for (; start < end; start += piece)
        if (!write_bytes(pax, pax->zeros, MIN(end - start, piece), error))
            return false;
    return true;
}

/* In the C locale, libarchive marks names that are not ASCII as binary. That keeps their bytes, but
 * GNU tar warns of the mark, so it is spared the names that are UTF-8. */
static int write_header(const Pax *pax, const EspfsItem *item)
{
    const bool utf8 = g_utf8_validate(item->visit->path, -1, NULL) &&
                      g_utf8_validate(item->target ? item->target : "", -1, NULL) &&
                      g_utf8_validate(pax->original->str, -1, NULL);
    const locale_t previous = uselocale(utf8 ? pax->utf8 : NULL);
    const int result = pax->lib.archive_write_header(pax->writer, pax->entry);
    uselocale(previous);
    return result;
}

static bool write_content(const Pax *pax, const EspfsStat *stat, GError **error)
{
    if (stat->data_size == stat->size && stat->size <= ESPFS_READER_BUFFER) /* left by the survey */
        return write_bytes(pax, pax->buffer, stat->size, error);

    EspfsReader reader = pieces_of(pax, stat);
    do {
        const uint64_t written = reader.offset + reader.size;
        if (!espfs_reader_next(&reader, error))
            return false;
        if (!write_hole(pax, written, &reader, error) ||
            !write_bytes(pax, reader.buffer, reader.size, error))
            return false;
    } while (reader.size > 0);
    return true;
}

static EspfsWalkStep write_item(void *data, const EspfsItem *item, GError **error)
{
    const Pax *pax = data;
    const EspfsVisit *visit = item->visit;
    if (visit->leaving || !item->selected)
        return ESPFS_WALK_CONTINUE;
    if (S_ISSOCK(visit->stat.mode)) {
        espfs_warn(pax->reporter, "%s: left out, as tar cannot hold a socket", visit->path);
        return ESPFS_WALK_CONTINUE;
    }
    GError *cause = NULL;
    if (!espfs_originals_find(pax->originals, visit, pax->original, &cause))
        return espfs_skip_damage(pax->reporter, visit->path, cause, error);
    describe(pax, item);
    const bool has_content = S_ISREG(visit->stat.mode) && pax->original->len == 0;
    if (has_content && !survey(pax, &visit->stat, &cause))
        return espfs_skip_damage(pax->reporter, visit->path, cause, error);

    /* A warning only says that a name was not converted. */
    const int result = write_header(pax, item);
    if (result == ARCHIVE_FAILED) {
        espfs_warn(pax->reporter, "%s: %s", visit->path,
                   espfs_libarchive_cause(&pax->lib, pax->writer));
        return ESPFS_WALK_CONTINUE;
    }
    if (result < ARCHIVE_WARN) {
        fail_writing(pax, error);
        return ESPFS_WALK_FAIL;
    }
    if (pax->original->len == 0)
        espfs_originals_add(pax->originals, visit);
    return !has_content || write_content(pax, &visit->stat, error) ? ESPFS_WALK_CONTINUE
                                                                   : ESPFS_WALK_FAIL;
}

static bool write_stream(Pax *pax, const EspfsSelection *selection, GError **error)
{
    const EspfsLibarchive *lib = &pax->lib;
    if (lib->archive_write_set_format_pax(pax->writer) != ARCHIVE_OK ||
        lib->archive_write_set_options(pax->writer, "xattrheader=SCHILY") != ARCHIVE_OK ||
        lib->archive_write_open(pax->writer, pax, NULL, pass_on, NULL) != ARCHIVE_OK)
        return fail_writing(pax, error);
    return espfs_selection_walk(selection, pax->reporter, write_item, pax, error) &&
           (lib->archive_write_close(pax->writer) == ARCHIVE_OK || fail_writing(pax, error));
}

bool espfs_write_pax(const EspfsSelection *selection, EspfsPaxSink *sink,
                     const EspfsReporter *reporter, GError **error)
{
    EspfsLibarchive lib;
    if (!espfs_libarchive_load(&lib, error))
        return false;
    g_autoptr(EspfsOriginals) originals = espfs_originals_new(selection);
    g_autoptr(GString) original = g_string_new(NULL);
    g_autofree uint8_t *buffer = g_malloc(ESPFS_READER_BUFFER);
    g_autofree uint8_t *zeros = g_malloc0(ESPFS_READER_BUFFER);
    Pax pax = {
        .lib = lib,
        .archive = espfs_selection_archive(selection),
        .reporter = reporter,
        .sink = sink,
        .writer = lib.archive_write_new(),
        .entry = lib.archive_entry_new(),
        .utf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", NULL),
        .originals = originals,
        .original = original,
        .buffer = buffer,
        .zeros = zeros,
    };
    const bool ok = write_stream(&pax, selection, error);
    /* Freeing a writer that is still open pads its last member and ends the stream. */
    pax.sink = NULL;
    lib.archive_write_free(pax.writer);
    lib.archive_entry_free(pax.entry);
    g_clear_pointer(&pax.utf8, freelocale);
    return ok;
}
