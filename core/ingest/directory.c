/* The walk of a live tree. Any file may vanish or be swapped for another at any moment, so what is
 * stored about a regular file or a directory all comes from one open descriptor. */
#include "core/ingest/directory.h"

#include "core/base/dir_names.h"
#include "core/base/dir_stack.h"
#include "core/base/path.h"
#include "core/ingest/file_source.h"
#include "core/ingest/known_files.h"
#include "core/writer/xattrs.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

/* The mark of a cache directory, from https://bford.info/cachedir/. */
#define CACHE_TAG "CACHEDIR.TAG"
#define CACHE_SIGNATURE "Signature: 8a477f597d28d172789f06886806bc55"

/* A directory that the walk is in. */
typedef struct {
    EspfsDirNames listing;
    size_t next;
    EspfsNode node;
    size_t path_length;
    dev_t device;
    bool is_cache;
} Frame;

/* A file with several names. Its time tells it from a later file that got the same inode. */
typedef struct {
    struct {
        uint64_t device;
        uint64_t inode;
        int64_t mtime;
        int64_t mtime_nsec;
    } key;
    EspfsNode node;
} Linked;

enum {
    LINKED_MEMORY = sizeof(Linked) + 48, /* with its share of the heap and of the hash table */
    SOURCE_MEMORY = 4 * sizeof(EspfsPlacement), /* in the caller's lists, but for its names */
};

typedef struct {
    const EspfsIngest *ingest;
    const EspfsWalkOptions *options;
    EspfsDraft *draft;
    EspfsKnownFiles *known;
    GHashTable *linked;
    GHashTable *mount_points; /* the nodes of those that were not entered */
    GArray *xattrs;
    uint64_t memory;
    int no_atime;     /* O_NOATIME, until that is refused */
    const char *last; /* the destination of the last source that was not excluded */

    const EspfsPlacement *source;
    size_t top;    /* the length of its destination */
    GString *path; /* in the archive, of the file at hand */
    GArray *frames;
    EspfsDirStack *stack;
} Walk;

/* The file at hand. */
typedef struct {
    int parent;
    const char *name;
    EspfsNode base; /* it goes to `leaf` below this node */
    const char *leaf;
    int fd; /* open only for a regular file or a directory */
    struct stat status;
} File;

static guint hash_linked(const void *linked)
{
    return g_int64_hash(&((const Linked *)linked)->key.inode);
}

static gboolean equal_linked(const void *left, const void *right)
{
    const Linked *first = left, *second = right;
    return memcmp(&first->key, &second->key, sizeof first->key) == 0;
}

static void clear_frame(void *frame)
{
    espfs_dir_names_clear(&((Frame *)frame)->listing);
}

/* The path of the file at hand as the user would write it. */
static char *source_path(const Walk *walk)
{
    const char *below = walk->path->str + walk->top;
    return *below ? g_build_filename(walk->source->path, below, NULL)
                  : g_strdup(walk->source->path);
}

static void warn(const Walk *walk, const char *cause, const char *detail)
{
    g_autofree char *path = source_path(walk);
    espfs_warn(walk->ingest->reporter, "%s: %s%s", path, cause, detail);
}

static bool at_sole_source(const Walk *walk)
{
    return walk->source->sole && walk->path->len == walk->top;
}

static bool is_excluded(const Walk *walk, bool directory)
{
    return !at_sole_source(walk) &&
           espfs_excludes_match(walk->ingest->excludes, walk->path, walk->top, directory);
}

/* Reports that the file at hand cannot be read. Returns whether the walk goes on. */
static bool unreadable(const Walk *walk, int code, GError **error)
{
    if (at_sole_source(walk))
        return espfs_fail(error, code, "%s: %s", walk->source->path, g_strerror(code));
    const bool vanished = code == ENOENT && walk->frames->len > 0;
    warn(walk, vanished ? "vanished before it was read" : g_strerror(code), "");
    return true;
}

/* Takes over an error of the draft. Returns whether the walk goes on. */
static bool refused(const Walk *walk, GError *cause, GError **error)
{
    if (walk->path->len == walk->top || !espfs_draft_can_go_on(cause)) {
        g_propagate_error(error, cause);
        return false;
    }
    warn(walk, espfs_draft_cause(cause), "");
    g_error_free(cause);
    return true;
}

static void read_xattrs(Walk *walk, const File *file)
{
    g_array_set_size(walk->xattrs, 0);
    g_autofree char *path = NULL;
    if (file->fd < 0)
        path = file->parent == AT_FDCWD ? g_strdup(file->name)
               : access("/proc/self/fd", F_OK) != 0
                   ? source_path(walk)
                   : espfs_path_through_fd(file->parent, file->name);
    const int failure = espfs_xattrs_read(walk->xattrs, file->fd, path);
    if (failure)
        warn(walk, "extended attributes: ", g_strerror(failure));
}

/* Completes `metadata` and puts the file. Leaves *node alone if the draft refuses it. */
static bool put(Walk *walk, const File *file, EspfsMetadata *metadata, EspfsNode *node,
                GError **error)
{
    const struct stat *status = &file->status;
    metadata->mode = status->st_mode;
    metadata->uid = status->st_uid;
    metadata->gid = status->st_gid;
    metadata->mtime = status->st_mtim.tv_sec;
    metadata->mtime_nsec = (uint32_t)status->st_mtim.tv_nsec;
    if (S_ISCHR(status->st_mode) || S_ISBLK(status->st_mode)) {
        metadata->device_major = major(status->st_rdev);
        metadata->device_minor = minor(status->st_rdev);
    }
    read_xattrs(walk, file);
    espfs_xattrs_lend(walk->xattrs, metadata);

    GError *cause = NULL;
    return espfs_draft_put(walk->draft, file->base, file->leaf, metadata, node, &cause) ||
           refused(walk, cause, error);
}

static bool take_regular(Walk *walk, const File *file, EspfsNode *node, GError **error)
{
    EspfsPacker *packer = espfs_builder_packer(walk->ingest->builder);
    EspfsMetadata metadata = {0};
    if (espfs_known_files_find(walk->known, &file->status, packer, &metadata.content)) {
        espfs_progress(walk->ingest->reporter, 1, (uint64_t)file->status.st_size);
        return put(walk, file, &metadata, node, error);
    }

    EspfsFileSource content = espfs_file_source(file->fd, &file->status, walk->ingest->reporter);
    struct timespec began;
    clock_gettime(CLOCK_REALTIME_COARSE, &began);
    if (!espfs_packer_add(packer, &content.source, &metadata.content, error)) {
        if (!content.failure)
            return false;
        g_clear_error(error);
        return unreadable(walk, content.failure, error);
    }
    const char *change = espfs_file_source_change(&content);
    if (change) {
        warn(walk, change, " while it was read");
    } else if (walk->known) {
        const EspfsHash hash = espfs_packer_hash(packer, metadata.content);
        espfs_known_files_note(walk->known, file->fd, &file->status, began, &hash);
    }
    espfs_progress(walk->ingest->reporter, 1, 0);
    return put(walk, file, &metadata, node, error);
}

/* Takes anything but a regular file or a directory. */
static bool take_special(Walk *walk, const File *file, EspfsNode *node, GError **error)
{
    char target[ESPFS_MAX_TARGET + 1];
    EspfsMetadata metadata = {0};
    if (S_ISLNK(file->status.st_mode)) {
        const ssize_t length = readlinkat(file->parent, file->name, target, sizeof target);
        if (length < 0 || length > ESPFS_MAX_TARGET)
            return unreadable(walk, length < 0 ? errno : ENAMETOOLONG, error);
        target[length] = '\0';
        metadata.target = target;
    }
    return put(walk, file, &metadata, node, error);
}

static bool take_leaf(Walk *walk, const File *file, GError **error)
{
    const struct stat *status = &file->status;
    Linked linked = {
        {status->st_dev, status->st_ino, status->st_mtim.tv_sec, status->st_mtim.tv_nsec},
        ESPFS_NO_NODE,
    };
    const Linked *first = status->st_nlink > 1 ? g_hash_table_lookup(walk->linked, &linked) : NULL;
    if (first) {
        GError *cause = NULL;
        return espfs_draft_link(walk->draft, file->base, file->leaf, first->node, &cause) ||
               refused(walk, cause, error);
    }
    if (!(S_ISREG(status->st_mode) ? take_regular : take_special)(walk, file, &linked.node, error))
        return false;
    if (status->st_nlink <= 1 || linked.node == ESPFS_NO_NODE)
        return true;
    g_hash_table_add(walk->linked, g_memdup2(&linked, sizeof linked));
    walk->memory += LINKED_MEMORY;
    return espfs_draft_reserve(walk->draft, walk->memory, error);
}

static bool has_cache_tag(int directory)
{
    char start[sizeof CACHE_SIGNATURE - 1];
    struct stat status;
    if (fstatat(directory, CACHE_TAG, &status, 0) != 0 || !S_ISREG(status.st_mode))
        return false;
    const int fd = openat(directory, CACHE_TAG, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (fd < 0)
        return false;
    const ssize_t got = read(fd, start, sizeof start);
    close(fd);
    return got == sizeof start && memcmp(start, CACHE_SIGNATURE, sizeof start) == 0;
}

static bool is_beyond_file_system(const Walk *walk, const File *file)
{
    const GArray *frames = walk->frames;
    return walk->options->one_file_system && S_ISDIR(file->status.st_mode) && frames->len > 0 &&
           file->status.st_dev != g_array_index(frames, Frame, frames->len - 1).device;
}

static bool take_mount_point(Walk *walk, const File *file, GError **error)
{
    EspfsNode node = ESPFS_NO_NODE;
    espfs_excludes_pass_over(walk->ingest->excludes, walk->path, walk->top);
    if (!put(walk, file, &(EspfsMetadata){0}, &node, error))
        return false;
    g_hash_table_add(walk->mount_points, GUINT_TO_POINTER(node));
    return true;
}

/* Puts a directory and, if it is open, enters it. */
static bool take_directory(Walk *walk, File *file, GError **error)
{
    Frame frame = {
        .node = ESPFS_NO_NODE, .path_length = walk->path->len, .device = file->status.st_dev};
    if (!put(walk, file, &(EspfsMetadata){0}, &frame.node, error))
        return false;
    if (frame.node == ESPFS_NO_NODE || file->fd < 0)
        return true;

    g_hash_table_remove(walk->mount_points, GUINT_TO_POINTER(frame.node));
    frame.is_cache = walk->options->exclude_caches && has_cache_tag(file->fd);
    if (frame.is_cache)
        espfs_excludes_pass_over(walk->ingest->excludes, walk->path, walk->top);
    const int failure = espfs_dir_names_read(&frame.listing, file->fd);
    g_array_append_val(walk->frames, frame);
    if (walk->stack)
        espfs_dir_stack_push(walk->stack, file->name, file->fd);
    else
        walk->stack = espfs_dir_stack_new(file->fd);
    file->fd = -1;
    walk->memory += espfs_dir_names_memory(&frame.listing);
    return (!failure || unreadable(walk, failure, error)) &&
           espfs_draft_reserve(walk->draft, walk->memory, error);
}

/* Opens the file and takes its status. Returns 0 or an errno. */
static int open_file(Walk *walk, File *file)
{
    /* Without O_NONBLOCK, a FIFO that has just taken the file's place would stop the walk. */
    const int flags = O_RDONLY | O_NOFOLLOW | O_NOCTTY | O_CLOEXEC;
    file->fd = openat(file->parent, file->name, flags | O_NONBLOCK | walk->no_atime);
    if (file->fd < 0 && errno == EPERM && walk->no_atime) {
        walk->no_atime = 0;
        file->fd = openat(file->parent, file->name, flags | O_NONBLOCK);
    }
    if (file->fd < 0 && errno == EWOULDBLOCK) /* another process holds a lease */
        file->fd = openat(file->parent, file->name, flags);
    return file->fd < 0 || fstat(file->fd, &file->status) != 0 ? errno : 0;
}

/* `type` is the file's d_type, which spares most files a stat by name. */
static bool take_file(Walk *walk, File *file, unsigned char type, GError **error)
{
    if (type != DT_UNKNOWN && is_excluded(walk, type == DT_DIR))
        return true;
    if (type != DT_REG) {
        if (fstatat(file->parent, file->name, &file->status, AT_SYMLINK_NOFOLLOW) != 0)
            return unreadable(walk, errno, error);
        if (type == DT_UNKNOWN && is_excluded(walk, S_ISDIR(file->status.st_mode)))
            return true;
        if (is_beyond_file_system(walk, file))
            return take_mount_point(walk, file, error);
        type = (unsigned char)IFTODT(file->status.st_mode);
    }
    const int failure = type == DT_REG || type == DT_DIR ? open_file(walk, file) : 0;
    if (failure && !unreadable(walk, failure, error))
        return false;
    /* A directory that may not be listed is still stored, empty. */
    if (failure && (type == DT_REG || failure != EACCES))
        return true;
    if (S_ISDIR(file->status.st_mode))
        return take_directory(walk, file, error);
    if (!espfs_builder_is_output(walk->ingest->builder, &file->status))
        return take_leaf(walk, file, error);
    if (at_sole_source(walk))
        return espfs_fail(error, EINVAL, "%s: is the archive itself", walk->source->path);
    return true;
}

static bool take_and_close(Walk *walk, File file, unsigned char type, GError **error)
{
    file.fd = -1;
    const bool ok = take_file(walk, &file, type, error);
    if (file.fd >= 0)
        close(file.fd);
    return ok;
}

static void leave_directory(Walk *walk, const Frame *frame)
{
    walk->memory -= espfs_dir_names_memory(&frame->listing);
    g_array_set_size(walk->frames, walk->frames->len - 1);
    if (walk->frames->len > 0)
        espfs_dir_stack_pop(walk->stack);
    else
        g_clear_pointer(&walk->stack, espfs_dir_stack_free);
}

/* Takes the next file of the deepest directory, or leaves that. */
static bool step(Walk *walk, GError **error)
{
    Frame *frame = &g_array_index(walk->frames, Frame, walk->frames->len - 1);
    g_string_truncate(walk->path, frame->path_length);
    if (frame->next == frame->listing.names->len) {
        leave_directory(walk, frame);
        return true;
    }
    const char *name = frame->listing.names->pdata[frame->next++];
    if (frame->is_cache && strcmp(name, CACHE_TAG) != 0)
        return true;
    espfs_path_push(walk->path, name);
    const int parent = espfs_dir_stack_fd(walk->stack);
    if (parent < 0)
        return unreadable(walk, errno, error);
    const File file = {.parent = parent, .name = name, .base = frame->node, .leaf = name};
    return take_and_close(walk, file, espfs_listed_type(name), error);
}

/* Makes `source` the one that paths are spelled and excluded by, and `path` the file at hand. */
static void aim(Walk *walk, const EspfsPlacement *source, const char *path)
{
    walk->source = source;
    walk->top = strlen(source->destination);
    g_string_assign(walk->path, path);
    espfs_excludes_set_source(walk->ingest->excludes, source->path, source->sole);
}

/* Puts a directory on the way to a source, unless it is there. The source's own turn will tell if
 * it cannot be reached. */
static bool put_parent(Walk *walk, const char *path, GError **error)
{
    g_autofree char *itself = g_build_filename(path, ".", NULL);
    File file = {AT_FDCWD, itself, ESPFS_ROOT_NODE, walk->path->str, .fd = -1};
    return espfs_draft_find(walk->draft, file.base, file.leaf) != ESPFS_NO_NODE ||
           stat(itself, &file.status) != 0 || put(walk, &file, &(EspfsMetadata){0}, NULL, error);
}

static bool is_kept(Walk *walk, const char *path G_GNUC_UNUSED, GError **error G_GNUC_UNUSED)
{
    return !is_excluded(walk, true);
}

/* Makes each directory between the source's base and it the file at hand, and visits it, until a
 * visit returns false. Passes by those that the last source has gone through. */
static bool visit_parents(Walk *walk, const EspfsPlacement *source,
                          bool (*visit)(Walk *walk, const char *path, GError **error),
                          GError **error)
{
    const char *destination = source->destination;
    const size_t start = source->outer ? strlen(source->outer->destination) : source->mirrored;
    bool ok = true;
    for (size_t end = start + 1, length = strlen(destination); ok && end < length; end++) {
        if (destination[end] != '/' || strncmp(walk->last, destination, end + 1) == 0)
            continue;
        g_autofree char *name = g_strndup(destination, end);
        g_autofree char *path = g_build_filename(source->base, name + source->mirrored, NULL);
        const EspfsPlacement parent = {.path = path, .destination = name};
        aim(walk, source->outer ? source->outer : &parent, name);
        ok = visit(walk, path, error);
        walk->source = NULL;
    }
    return ok;
}

/* Whether a source that keeps its path is excluded, by itself or with a directory above it. */
static bool is_way_excluded(Walk *walk, const EspfsPlacement *source)
{
    struct stat status;
    if (source->sole)
        return false;
    if (!visit_parents(walk, source, is_kept, NULL))
        return true;
    aim(walk, source->outer ? source->outer : source, source->destination);
    return is_excluded(walk, lstat(source->path, &status) == 0 && S_ISDIR(status.st_mode));
}

/* Whether the walk of its outer source has dealt with this one. */
static bool is_settled(const Walk *walk, const EspfsPlacement *source)
{
    if (espfs_draft_find(walk->draft, ESPFS_ROOT_NODE, source->outer->destination) == ESPFS_NO_NODE)
        return true;
    const EspfsNode node = espfs_draft_find(walk->draft, ESPFS_ROOT_NODE, source->destination);
    return node != ESPFS_NO_NODE &&
           !g_hash_table_contains(walk->mount_points, GUINT_TO_POINTER(node));
}

static bool take_source(Walk *walk, const EspfsPlacement *source, GError **error)
{
    if ((source->outer && is_settled(walk, source)) ||
        (source->base && is_way_excluded(walk, source)))
        return true;
    if (source->base && !visit_parents(walk, source, put_parent, error))
        return false;
    walk->last = source->destination;
    aim(walk, source->outer ? source->outer : source, source->destination);

    g_autofree char *followed = source->sole ? realpath(source->path, NULL) : NULL;
    const File file = {.parent = AT_FDCWD,
                       .name = followed ? followed : source->path,
                       .base = ESPFS_ROOT_NODE,
                       .leaf = source->destination};
    bool ok = take_and_close(walk, file, DT_UNKNOWN, error);
    while (ok && walk->frames->len > 0)
        ok = step(walk, error);
    return ok;
}

bool espfs_ingest_files(const EspfsIngest *ingest, const EspfsPlacement *sources, size_t count,
                        const EspfsWalkOptions *options, GError **error)
{
    g_autoptr(GHashTable) linked = g_hash_table_new_full(hash_linked, equal_linked, g_free, NULL);
    g_autoptr(GHashTable) mount_points = g_hash_table_new(NULL, NULL);
    g_autoptr(GArray) xattrs = espfs_xattrs_new();
    g_autoptr(GString) path = g_string_new(NULL);
    g_autoptr(GArray) frames = g_array_new(FALSE, FALSE, sizeof(Frame));
    g_array_set_clear_func(frames, clear_frame);
    g_autoptr(EspfsKnownFiles) known =
        options->archive ? espfs_known_files_open(options->archive) : NULL;
    Walk walk = {
        .ingest = ingest,
        .options = options,
        .draft = espfs_builder_draft(ingest->builder),
        .known = known,
        .linked = linked,
        .mount_points = mount_points,
        .xattrs = xattrs,
        .no_atime = O_NOATIME,
        .last = "",
        .path = path,
        .frames = frames,
    };
    for (size_t i = 0; i < count; i++)
        walk.memory += SOURCE_MEMORY + strlen(sources[i].path) + strlen(sources[i].destination);
    bool ok = espfs_draft_reserve(walk.draft, walk.memory, error);
    for (size_t i = 0; ok && i < count; i++)
        ok = take_source(&walk, &sources[i], error);
    g_clear_pointer(&walk.stack, espfs_dir_stack_free);
    espfs_known_files_save(known, espfs_builder_packer(ingest->builder));
    return ok;
}
