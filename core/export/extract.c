/* Invariants:
 *
 *  - Every system call gets a single name and the descriptor of a directory that was reached
 *    without following a symlink. The file table guarantees that no name is ".." or has a slash.
 *  - No existing file is opened for writing: it might be a hard link to one elsewhere.
 *  - What we make is private until it is whole. A directory gets its metadata on the way out, so
 *    that its mode does not lock us out and nothing inherits its default ACL. */
#include "core/export/extract.h"

#include "core/base/dir_names.h"
#include "core/base/dir_stack.h"
#include "core/export/attributes.h"
#include "core/export/originals.h"
#include "core/store/reader.h"
#include "core/writer/xattrs.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>
#include <unistd.h>

/* What a directory gets on the way out. */
typedef enum {
    RESTORE_NOTHING,
    RESTORE_TIME,
    RESTORE_ALL,
} Restore;

typedef struct {
    EspfsArchive *archive;
    const EspfsReporter *reporter;
    const char *directory;
    bool force;
    EspfsDirStack *stack;
    GArray *restores; /* for each directory of the stack */
    GHashTable *made; /* the paths of the directories that we made, if paths can recur */
    EspfsOriginals *originals;
    GString *original; /* if the file at hand is another name of one that is done, that one */
    GString *label;    /* of the file at hand */
    uint8_t *buffer;
} Extraction;

/* Deals with errno for the file at hand. */
static EspfsWalkStep failed(const Extraction *extraction, GError **error)
{
    const char *label = extraction->label->str;
    if (errno == ENOSPC || errno == EDQUOT || errno == EROFS || errno == EIO) {
        espfs_fail_errno(error, "%s", label);
        return ESPFS_WALK_FAIL;
    }
    espfs_warn(extraction->reporter, "%s: %s", label,
               errno == EEXIST ? "exists, and is left as it is" : g_strerror(errno));
    return ESPFS_WALK_SKIP;
}

static bool write_all(int fd, const uint8_t *bytes, size_t size, uint64_t offset)
{
    for (size_t done = 0; done < size;) {
        const ssize_t written =
            TEMP_FAILURE_RETRY(pwrite(fd, bytes + done, size - done, (off_t)(offset + done)));
        if (written < 0)
            return false;
        done += (size_t)written;
    }
    return true;
}

static EspfsWalkStep write_content(const Extraction *extraction, const EspfsVisit *visit, int fd,
                                   GError **error)
{
    const EspfsStat *stat = &visit->stat;
    EspfsReader reader = {.store = extraction->archive->store,
                          .content = stat->content,
                          .content_size = stat->size,
                          .buffer = extraction->buffer};
    do {
        GError *cause = NULL;
        if (!espfs_reader_next(&reader, &cause))
            return espfs_skip_damage(extraction->reporter, visit->path, cause, error);
        if (!write_all(fd, reader.buffer, reader.size, reader.offset))
            return failed(extraction, error);
        espfs_progress(extraction->reporter, reader.size == 0, reader.size);
    } while (reader.size > 0);
    if (stat->data_size < stat->size && ftruncate(fd, (off_t)stat->size) != 0)
        return failed(extraction, error);
    return ESPFS_WALK_CONTINUE;
}

/* Sets errno. */
static bool make_link(const Extraction *extraction, const EspfsPlace *place)
{
    const char *name;
    const int parent =
        espfs_dir_stack_open_parent(extraction->stack, extraction->original->str, &name);
    if (parent < 0)
        return false;
    const bool linked = linkat(parent, name, place->parent, place->name, 0) == 0;
    close(parent);
    return linked;
}

/* Makes the file's name, and opens it if it needs a content. Sets errno. */
static bool make_name(Extraction *extraction, const EspfsItem *item, EspfsPlace *place)
{
    const EspfsStat *stat = &item->visit->stat;
    const mode_t private = S_IRUSR | S_IWUSR;
    if (extraction->original->len > 0) {
        if (make_link(extraction, place))
            return true;
        if (errno != EACCES && errno != EPERM && errno != EMLINK && errno != EXDEV)
            return false;
        espfs_warn(extraction->reporter, "%s: cannot link, so copying: %s", place->label,
                   g_strerror(errno));
        g_string_truncate(extraction->original, 0);
    }
    if (S_ISLNK(stat->mode))
        return symlinkat(item->target, place->parent, place->name) == 0;
    if (!S_ISREG(stat->mode))
        return mknodat(place->parent, place->name, (stat->mode & S_IFMT) | private,
                       makedev(stat->device_major, stat->device_minor)) == 0;
    place->fd =
        openat(place->parent, place->name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, private);
    return place->fd >= 0;
}

static EspfsWalkStep complete(const Extraction *extraction, const EspfsItem *item,
                              const EspfsPlace *place, GError **error)
{
    if (extraction->original->len > 0)
        return ESPFS_WALK_CONTINUE;
    const EspfsWalkStep step = place->fd < 0
                                   ? ESPFS_WALK_CONTINUE
                                   : write_content(extraction, item->visit, place->fd, error);
    if (step == ESPFS_WALK_CONTINUE)
        espfs_restore_metadata(place, item, extraction->reporter);
    if (place->fd >= 0 && close(place->fd) != 0 && step == ESPFS_WALK_CONTINUE)
        return failed(extraction, error);
    return step;
}

/* Sets errno. */
static bool replace(int parent, const char *temporary, const char *name)
{
    return renameat(parent, temporary, parent, name) == 0 ||
           (errno == EISDIR && unlinkat(parent, name, AT_REMOVEDIR) == 0 &&
            renameat(parent, temporary, parent, name) == 0);
}

static EspfsWalkStep extract_file(Extraction *extraction, const EspfsItem *item, int parent,
                                  GError **error)
{
    const EspfsVisit *visit = item->visit;
    GError *cause = NULL;
    if (!espfs_originals_find(extraction->originals, visit, extraction->original, &cause))
        return espfs_skip_damage(extraction->reporter, visit->path, cause, error);

    EspfsPlace place = {-1, parent, visit->name, extraction->label->str};
    char temporary[32];
    while (!make_name(extraction, item, &place)) {
        if (errno != EEXIST || !extraction->force)
            return failed(extraction, error);
        snprintf(temporary, sizeof temporary, ".espfs-new-%08x", g_random_int());
        place.name = temporary;
    }
    EspfsWalkStep step = complete(extraction, item, &place, error);
    const bool replacing = place.name == temporary;
    if (step == ESPFS_WALK_CONTINUE && replacing && !replace(parent, temporary, visit->name))
        step = failed(extraction, error);
    if (step != ESPFS_WALK_CONTINUE)
        unlinkat(parent, place.name, 0);
    else if (extraction->original->len == 0)
        espfs_originals_add(extraction->originals, visit);
    return step;
}

/* Opens the directory, and tells whether it is new. Sets errno. */
static int make_directory(const Extraction *extraction, int parent, const char *name, bool *made)
{
    *made = mkdirat(parent, name, S_IRWXU) == 0;
    if (!*made && errno != EEXIST)
        return -1;
    const int fd = espfs_open_directory(parent, name);
    if (fd >= 0 || (errno != ENOTDIR && errno != ELOOP))
        return fd;
    errno = EEXIST;
    *made =
        extraction->force && unlinkat(parent, name, 0) == 0 && mkdirat(parent, name, S_IRWXU) == 0;
    return *made ? espfs_open_directory(parent, name) : -1;
}

/* Readies a directory that will get all its metadata. If it is not ours, restoring that will tell.
 * One that is in use keeps the access that it gives to others until then. */
static void claim_directory(int fd, bool in_use)
{
    struct stat status;
    const mode_t kept = in_use && fstat(fd, &status) == 0 ? status.st_mode & ALLPERMS : 0;
    fchmod(fd, kept | S_IRWXU);
    fremovexattr(fd, ESPFS_DEFAULT_ACL);
}

static EspfsWalkStep enter_directory(Extraction *extraction, const EspfsItem *item, int parent,
                                     GError **error)
{
    bool made;
    const int fd = make_directory(extraction, parent, item->visit->name, &made);
    if (fd < 0)
        return failed(extraction, error);
    if (extraction->made && made)
        g_hash_table_add(extraction->made, g_strdup(item->visit->path));
    else if (extraction->made)
        made = g_hash_table_contains(extraction->made, item->visit->path);
    const Restore restore =
        made || (extraction->force && item->selected) ? RESTORE_ALL : RESTORE_NOTHING;
    if (restore == RESTORE_ALL)
        claim_directory(fd, !made);
    espfs_dir_stack_push(extraction->stack, item->visit->name, fd);
    g_array_append_val(extraction->restores, restore);
    return ESPFS_WALK_CONTINUE;
}

static EspfsWalkStep leave_directory(Extraction *extraction, const EspfsItem *item, GError **error)
{
    const size_t depth = item->visit->depth;
    const Restore restore = g_array_index(extraction->restores, Restore, depth);
    const EspfsPlace place = {.fd = espfs_dir_stack_fd(extraction->stack),
                              .label = extraction->label->str};
    EspfsWalkStep step = ESPFS_WALK_CONTINUE;
    if (place.fd < 0) {
        step = failed(extraction, error);
    } else if (restore == RESTORE_ALL) {
        fremovexattr(place.fd, ESPFS_ACCESS_ACL);
        espfs_restore_metadata(&place, item, extraction->reporter);
    } else if (restore == RESTORE_TIME) {
        espfs_restore_time(&place, &item->visit->stat, extraction->reporter);
    }
    g_array_set_size(extraction->restores, (guint)depth);
    espfs_dir_stack_pop(extraction->stack);
    return step;
}

static bool is_empty(int fd)
{
    EspfsDirNames listing;
    const bool empty = espfs_dir_names_read(&listing, fd) == 0 && listing.names->len == 0;
    espfs_dir_names_clear(&listing);
    return empty;
}

/* The top directory may be one such as /tmp, which must keep its owner and mode. */
static EspfsWalkStep enter_top(Extraction *extraction, const EspfsItem *root, GError **error)
{
    const char *path = extraction->directory;
    const int fd = g_mkdir_with_parents(path, ACCESSPERMS) == 0
                       ? open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC)
                       : -1;
    if (fd >= 0)
        extraction->stack = espfs_dir_stack_new(fd);
    struct stat status;
    if (fd < 0 || fstat(fd, &status) != 0) {
        espfs_fail_errno(error, "%s", path);
        return ESPFS_WALK_FAIL;
    }
    Restore restore = RESTORE_NOTHING;
    if (root->selected && status.st_uid == geteuid() && !(status.st_mode & S_ISVTX))
        restore = is_empty(fd) ? RESTORE_ALL : extraction->force ? RESTORE_TIME : RESTORE_NOTHING;
    if (restore == RESTORE_ALL)
        claim_directory(fd, false);
    g_array_append_val(extraction->restores, restore);
    return ESPFS_WALK_CONTINUE;
}

static EspfsWalkStep extract_item(void *data, const EspfsItem *item, GError **error)
{
    Extraction *extraction = data;
    const EspfsVisit *visit = item->visit;
    const bool slash = visit->depth > 0 && !g_str_has_suffix(extraction->directory, "/");
    g_string_assign(extraction->label, extraction->directory);
    g_string_append(g_string_append(extraction->label, slash ? "/" : ""), visit->path);

    if (visit->leaving)
        return leave_directory(extraction, item, error);
    if (visit->depth == 0)
        return enter_top(extraction, item, error);
    const int parent = espfs_dir_stack_fd(extraction->stack);
    if (parent < 0)
        return failed(extraction, error);
    return (S_ISDIR(visit->stat.mode) ? enter_directory : extract_file)(extraction, item, parent,
                                                                        error);
}

bool espfs_extract_files(const EspfsSelection *selection, const char *directory, bool force,
                         const EspfsReporter *reporter, GError **error)
{
    g_autoptr(GArray) restores = g_array_new(FALSE, FALSE, sizeof(Restore));
    g_autoptr(GHashTable) made = espfs_selection_merges(selection)
                                     ? g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL)
                                     : NULL;
    g_autoptr(EspfsOriginals) originals = espfs_originals_new(selection);
    g_autoptr(GString) original = g_string_new(NULL);
    g_autoptr(GString) label = g_string_new(NULL);
    g_autofree uint8_t *buffer = g_malloc(ESPFS_READER_BUFFER);
    Extraction extraction = {
        .archive = espfs_selection_archive(selection),
        .reporter = reporter,
        .directory = directory,
        .force = force,
        .restores = restores,
        .made = made,
        .originals = originals,
        .original = original,
        .label = label,
        .buffer = buffer,
    };
    const bool ok = espfs_selection_walk(selection, reporter, extract_item, &extraction, error);
    g_clear_pointer(&extraction.stack, espfs_dir_stack_free);
    return ok;
}
