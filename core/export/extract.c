/* Invariants:
 *
 *  - Every system call gets a single name and the descriptor of a directory that was reached
 *    without following a symlink. The file table guarantees that no name is ".." or has a slash.
 *  - No existing file is opened for writing: it might be a hard link to one elsewhere.
 *  - What we make is private until it is whole. A directory gets its metadata on the way out, so
 *    that its mode does not lock us out and nothing inherits its default ACL.
 *
 * The selection is walked twice. The first walk is silent: it makes the directories, and lists the
 * regular files that nothing before them in the walk has a bearing on. Those are written in bulk.
 * The second walk does all that is left, which includes whatever has failed, and all reporting. */
#include "core/export/extract.h"

#include "core/base/dir_names.h"
#include "core/export/attributes.h"
#include "core/export/bulk.h"
#include "core/export/originals.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/xattr.h>
#include <unistd.h>

enum {
    /* The first walk goes no deeper, as a file in the bulk is reached from the top. */
    BULK_DEPTH = 64
};

/* What a directory gets on the way out. */
typedef enum {
    RESTORE_NOTHING,
    RESTORE_TIME,
    RESTORE_ALL,
} Restore;

typedef struct {
    EspfsDestination destination;
    EspfsFileMaker maker;
    GArray *restores; /* for each directory of the stack */
    GHashTable *made; /* the paths of the directories that we made, and may come to again */
    /* If paths can recur, those that the first walk has met, and whether only as directories. */
    GHashTable *taken;
    EspfsOriginals *originals;
    EspfsBulk *bulk;
} Extraction;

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
    *made = extraction->destination.force && unlinkat(parent, name, 0) == 0 &&
            mkdirat(parent, name, S_IRWXU) == 0;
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
        return espfs_file_failed(&extraction->maker, error);
    const char *path = item->visit->path;
    if (!made)
        made = g_hash_table_contains(extraction->made, path);
    else if (item->visit->depth <= BULK_DEPTH || extraction->taken)
        g_hash_table_add(extraction->made, g_strdup(path));
    const Restore restore =
        made || (extraction->destination.force && item->selected) ? RESTORE_ALL : RESTORE_NOTHING;
    if (restore == RESTORE_ALL)
        claim_directory(fd, !made);
    espfs_dir_stack_push(extraction->destination.stack, item->visit->name, fd);
    g_array_append_val(extraction->restores, restore);
    return ESPFS_WALK_CONTINUE;
}

static void pop_directory(Extraction *extraction)
{
    g_array_set_size(extraction->restores, extraction->restores->len - 1);
    espfs_dir_stack_pop(extraction->destination.stack);
}

static EspfsWalkStep leave_directory(Extraction *extraction, const EspfsItem *item, GError **error)
{
    const Restore restore = g_array_index(extraction->restores, Restore, item->visit->depth);
    const EspfsPlace place = {.fd = espfs_dir_stack_fd(extraction->destination.stack),
                              .label = extraction->maker.label->str};
    EspfsWalkStep step = ESPFS_WALK_CONTINUE;
    if (place.fd < 0) {
        step = espfs_file_failed(&extraction->maker, error);
    } else if (restore == RESTORE_ALL) {
        fremovexattr(place.fd, ESPFS_ACCESS_ACL);
        espfs_restore_metadata(&place, item, extraction->maker.reporter);
    } else if (restore == RESTORE_TIME) {
        espfs_restore_time(&place, &item->visit->stat, extraction->maker.reporter);
    }
    pop_directory(extraction);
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
    const char *path = extraction->destination.directory;
    const int fd = g_mkdir_with_parents(path, ACCESSPERMS) == 0
                       ? open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC)
                       : -1;
    if (fd >= 0)
        extraction->destination.stack = espfs_dir_stack_new(fd);
    struct stat status;
    if (fd < 0 || fstat(fd, &status) != 0) {
        espfs_fail_errno(error, "%s", path);
        return ESPFS_WALK_FAIL;
    }
    Restore restore = RESTORE_NOTHING;
    if (root->selected && status.st_uid == geteuid() && !(status.st_mode & S_ISVTX))
        restore = is_empty(fd)                    ? RESTORE_ALL
                  : extraction->destination.force ? RESTORE_TIME
                                                  : RESTORE_NOTHING;
    if (restore == RESTORE_ALL)
        claim_directory(fd, false);
    g_array_append_val(extraction->restores, restore);
    return ESPFS_WALK_CONTINUE;
}

/* Tells whether what happens at the path may depend on an earlier entry that has it too. */
static bool is_contested(Extraction *extraction, const EspfsVisit *visit)
{
    if (!extraction->taken)
        return false;
    void *only_directories = GINT_TO_POINTER(true);
    const bool met =
        g_hash_table_lookup_extended(extraction->taken, visit->path, NULL, &only_directories);
    const bool shared = only_directories && S_ISDIR(visit->stat.mode);
    g_hash_table_insert(extraction->taken, g_strdup(visit->path), GINT_TO_POINTER(shared));
    return met && !shared;
}

/* Spares the bulk a segment that it would fetch for nothing. */
static bool is_in_the_way(const Extraction *extraction, const EspfsVisit *visit, int parent)
{
    struct stat status;
    return !extraction->destination.force &&
           g_array_index(extraction->restores, Restore, visit->depth - 1) != RESTORE_ALL &&
           fstatat(parent, visit->name, &status, AT_SYMLINK_NOFOLLOW) == 0;
}

/* The first walk, which leaves the top directory on the stack. */
static EspfsWalkStep prepare_item(void *data, const EspfsItem *item, GError **error)
{
    Extraction *extraction = data;
    const EspfsVisit *visit = item->visit;
    if (visit->depth == 0)
        return visit->leaving ? ESPFS_WALK_CONTINUE : enter_top(extraction, item, error);
    if (visit->leaving) {
        pop_directory(extraction);
        return ESPFS_WALK_CONTINUE;
    }
    const int parent = espfs_dir_stack_fd(extraction->destination.stack);
    if (is_contested(extraction, visit) || parent < 0 || visit->depth > BULK_DEPTH)
        return ESPFS_WALK_SKIP;
    if (S_ISDIR(visit->stat.mode)) {
        espfs_file_maker_aim(&extraction->maker, visit->path);
        return enter_directory(extraction, item, parent, error);
    }
    if (S_ISREG(visit->stat.mode) && !is_in_the_way(extraction, visit, parent))
        espfs_bulk_add(extraction->bulk, visit);
    return ESPFS_WALK_CONTINUE;
}

static EspfsWalkStep extract_file(Extraction *extraction, const EspfsItem *item, int parent,
                                  GError **error)
{
    const EspfsVisit *visit = item->visit;
    EspfsFileMaker *maker = &extraction->maker;
    GError *cause = NULL;
    if (!espfs_originals_find(extraction->originals, visit, maker->original, &cause))
        return espfs_skip_damage(maker->reporter, visit->path, cause, error);

    /* If the first walk passed over an earlier name of the file, the bulk's copy has to go. */
    const bool made = espfs_bulk_collect(extraction->bulk, visit->entry);
    const EspfsWalkStep step =
        made && maker->original->len == 0
            ? ESPFS_WALK_CONTINUE
            : espfs_file_make(maker, item, parent, made || extraction->destination.force, error);
    if (step == ESPFS_WALK_CONTINUE && maker->original->len == 0)
        espfs_originals_add(extraction->originals, visit);
    return step;
}

/* The second walk. */
static EspfsWalkStep extract_item(void *data, const EspfsItem *item, GError **error)
{
    Extraction *extraction = data;
    const EspfsVisit *visit = item->visit;
    espfs_file_maker_aim(&extraction->maker, visit->path);

    if (visit->leaving)
        return leave_directory(extraction, item, error);
    if (visit->depth == 0)
        return extraction->destination.stack ? ESPFS_WALK_CONTINUE
                                             : enter_top(extraction, item, error);
    const int parent = espfs_dir_stack_fd(extraction->destination.stack);
    if (parent < 0)
        return espfs_file_failed(&extraction->maker, error);
    return (S_ISDIR(visit->stat.mode) ? enter_directory : extract_file)(extraction, item, parent,
                                                                        error);
}

static void ignore(void *data G_GNUC_UNUSED, const char *message G_GNUC_UNUSED)
{
}

static GHashTable *new_path_table(void)
{
    return g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
}

bool espfs_extract_files(const EspfsSelection *selection, const char *directory, bool force,
                         const EspfsReporter *reporter, GError **error)
{
    static const EspfsReporter silence = {.warn = ignore};
    g_autoptr(GArray) restores = g_array_new(FALSE, FALSE, sizeof(Restore));
    g_autoptr(GHashTable) made = new_path_table();
    g_autoptr(GHashTable) taken = espfs_selection_merges(selection) ? new_path_table() : NULL;
    g_autoptr(EspfsOriginals) originals = espfs_originals_new(selection);
    Extraction extraction = {
        .destination = {selection, directory, force, NULL},
        .maker = espfs_file_maker(&extraction.destination, &silence),
        .restores = restores,
        .made = made,
        .taken = taken,
        .originals = originals,
        .bulk = espfs_bulk_new(&extraction.destination, reporter),
    };
    bool ok = espfs_selection_walk(selection, &silence, prepare_item, &extraction, error);
    if (ok) {
        espfs_bulk_write(extraction.bulk);
        extraction.maker.reporter = reporter;
        ok = espfs_selection_walk(selection, reporter, extract_item, &extraction, error);
    }
    espfs_bulk_free(extraction.bulk);
    espfs_file_maker_clear(&extraction.maker);
    g_clear_pointer(&extraction.destination.stack, espfs_dir_stack_free);
    return ok;
}
