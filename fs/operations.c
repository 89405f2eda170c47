#include "fs/operations.h"

#include "fs/files.h"
#include "fs/handles.h"
#include "fs/heap.h"
#include "fs/hits.h"
#include "fs/query.h"

#include <unistd.h>

enum {
    MOST_BACKGROUND = 64, /* reads ahead that may be in flight */
    FORGETS_PER_TRIM = 1024,
};

/* Only errors that the caller can act on keep their code. Any other might be taken for an answer,
 * as ENOENT would, or change how the kernel treats the mount, as ENOSYS would. */
static void reply_error(fuse_req_t request, const GError *error)
{
    int code = error->code;
    const bool routine = code == ENODATA || code == ENXIO || code == ENAMETOOLONG || code == EINTR;
    if (!routine) {
        fuse_log(FUSE_LOG_ERR, "%s", error->message);
        if (code != EFBIG && code != EINVAL && code != E2BIG && code != ELOOP && code != ENOSPC)
            code = EIO;
    }
    /* A caller that tried again could find the directory under the mount. */
    if (code == EINTR && fs_loop_is_ending(fs_of(request)->loop))
        code = ENOTCONN;
    fuse_reply_err(request, code);
}

/* With allow_root the kernel lets everyone in, and it is libfuse that refuses the others' requests.
 * So they must have to make one: every open is asked for, and the names in the root, through which
 * all paths lead, are not cached. */
static bool is_gate(const Fs *fs, fuse_ino_t directory)
{
    return fs->options->allow_root && directory == FUSE_ROOT_ID;
}

static void on_init(void *data, struct fuse_conn_info *connection)
{
    Fs *fs = data;
    if (!fs->options->allow_root) {
        fs->needs_no_open = connection->capable & FUSE_CAP_NO_OPEN_SUPPORT;
        fs->needs_no_opendir = connection->capable & FUSE_CAP_NO_OPENDIR_SUPPORT;
    }
    const unsigned wanted = FUSE_CAP_ASYNC_READ | FUSE_CAP_ASYNC_DIO | FUSE_CAP_READDIRPLUS |
                            FUSE_CAP_PARALLEL_DIROPS | FUSE_CAP_CACHE_SYMLINKS |
                            FUSE_CAP_EXPORT_SUPPORT |
                            (fs->options->enforce_modes ? FUSE_CAP_POSIX_ACL : 0);
    connection->want = connection->capable & wanted;
    connection->max_background = MOST_BACKGROUND;
}

static bool look_up(fuse_req_t request, fuse_ino_t parent, const char *name, FsEntry *entry,
                    GError **error)
{
    Fs *fs = fs_of(request);
    if (fs_is_handle_lookup(name))
        return fs_handle_lookup(fs, parent, name, entry, error);
    FsNode *node = fs_node_find(fs, parent);
    if (node)
        return fs_query_lookup(request, node, name, entry, error);
    return fs_file_lookup(fs, fs_file_of(fs, parent), name, entry, error) &&
           (entry->ino || fs_query_enter(fs, parent, name, entry, error));
}

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    const Fs *fs = fs_of(request);
    g_autoptr(GError) error = NULL;
    FsEntry entry = {.entry_timeout = FS_FOREVER};
    const bool done = look_up(request, parent, name, &entry, &error);
    if (is_gate(fs, parent))
        entry.entry_timeout = 0;
    if (!done)
        reply_error(request, error);
    else if (fuse_reply_entry(request, &entry) != 0)
        fs_node_unref(fs_node_find(fs, entry.ino));
}

/* The kernel forgets when it wants memory, so it should get what the nodes and their answers had.
 */
static void forget(Fs *fs, fuse_ino_t id, uint64_t references)
{
    FsNode *node = fs_node_find(fs, id);
    fs_node_forget(node, references);
    if (node && ++fs->forgets % FORGETS_PER_TRIM == 0)
        fs_heap_trim();
}

static void on_forget(fuse_req_t request, fuse_ino_t id, uint64_t references)
{
    forget(fs_of(request), id, references);
    fuse_reply_none(request);
}

static void on_forget_multi(fuse_req_t request, size_t count, struct fuse_forget_data *forgets)
{
    for (size_t i = 0; i < count; i++)
        forget(fs_of(request), forgets[i].ino, forgets[i].nlookup);
    fuse_reply_none(request);
}

static bool describe(const Fs *fs, fuse_ino_t id, FsEntry *entry, GError **error)
{
    const FsNode *node = fs_node_find(fs, id);
    if (node)
        return fs_query_stat(node, entry, error);
    return fs_is_hit(id) ? fs_hit_stat(fs, id, entry, error)
                         : fs_file_stat(fs, fs_file_of(fs, id), entry, error);
}

/* Asked only where modes are not enforced. Whoever gets this far may read and enter everything, as
 * root may, and run what has any execute bit. */
static void on_access(fuse_req_t request, fuse_ino_t id, int wanted)
{
    g_autoptr(GError) error = NULL;
    FsEntry entry;
    if (!describe(fs_of(request), id, &entry, &error)) {
        reply_error(request, error);
        return;
    }
    const bool runs =
        S_ISDIR(entry.attr.st_mode) || (entry.attr.st_mode & (S_IXUSR | S_IXGRP | S_IXOTH));
    fuse_reply_err(request, (wanted & X_OK) && !runs ? EACCES : 0);
}

static void on_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file G_GNUC_UNUSED)
{
    g_autoptr(GError) error = NULL;
    FsEntry entry;
    if (describe(fs_of(request), id, &entry, &error))
        fuse_reply_attr(request, &entry.attr, FS_FOREVER);
    else
        reply_error(request, error);
}

static void on_readlink(fuse_req_t request, fuse_ino_t id)
{
    const Fs *fs = fs_of(request);
    g_autoptr(GError) error = NULL;
    g_autoptr(GString) target = g_string_new(NULL);
    if (fs_is_hit(id) ? !fs_hit_readlink(fs, id, target, &error)
                      : !fs_file_readlink(fs, fs_file_of(fs, id), target, &error))
        reply_error(request, error);
    else if (target->len > ESPFS_MAX_TARGET)
        fuse_reply_err(request, ENAMETOOLONG);
    else
        fuse_reply_readlink(request, target->str);
}

/* ENOSYS tells a kernel that can do without opening never to ask again, and to keep its caches. */
static void reply_open(fuse_req_t request, struct fuse_file_info *file, bool needless)
{
    file->keep_cache = true;
    if (needless)
        fuse_reply_err(request, ENOSYS);
    else
        fuse_reply_open(request, file);
}

static void on_open(fuse_req_t request, fuse_ino_t id G_GNUC_UNUSED, struct fuse_file_info *file)
{
    reply_open(request, file, fs_of(request)->needs_no_open);
}

static void on_opendir(fuse_req_t request, fuse_ino_t id G_GNUC_UNUSED, struct fuse_file_info *file)
{
    file->cache_readdir = true;
    reply_open(request, file, fs_of(request)->needs_no_opendir);
}

static void on_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
                    struct fuse_file_info *file G_GNUC_UNUSED)
{
    const Fs *fs = fs_of(request);
    FsNode *node = fs_node_find(fs, id);
    g_autoptr(GError) error = NULL;
    if (!node && offset == 0)
        fs_pusher_note_read(fs->pusher, fs_file_of(fs, id));
    g_autofree char *buffer = g_malloc(size);
    if (node ? fs_query_read(request, node, (uint64_t)offset, buffer, &size, &error)
             : fs_file_read(fs, fs_file_of(fs, id), (uint64_t)offset, buffer, &size, &error))
        fuse_reply_buf(request, buffer, size);
    else
        reply_error(request, error);
}

static void reply_listing(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset, bool plus)
{
    const Fs *fs = fs_of(request);
    FsNode *node = fs_node_find(fs, id);
    g_autoptr(GError) error = NULL;
    g_autofree char *bytes = g_malloc(size);
    FsDirents listing = {.request = request,
                         .plus = plus,
                         .names_only = is_gate(fs, id),
                         .from = (uint64_t)offset,
                         .bytes = bytes,
                         .capacity = size};
    const bool done = node ? fs_query_list(node, &listing, &error)
                           : fs_file_list(fs, fs_file_of(fs, id), &listing, &error);
    if (done && !node && plus && !listing.names_only && listing.size == 0)
        fs_pusher_note_listing(fs->pusher, fs_file_of(fs, id));
    if (done)
        fuse_reply_buf(request, bytes, listing.size);
    else
        reply_error(request, error);
}

static void on_readdir(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
                       struct fuse_file_info *file G_GNUC_UNUSED)
{
    reply_listing(request, id, size, offset, false);
}

static void on_readdirplus(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
                           struct fuse_file_info *file G_GNUC_UNUSED)
{
    reply_listing(request, id, size, offset, true);
}

static void on_lseek(fuse_req_t request, fuse_ino_t id, off_t offset, int whence,
                     struct fuse_file_info *file G_GNUC_UNUSED)
{
    const Fs *fs = fs_of(request);
    const FsNode *node = fs_node_find(fs, id);
    g_autoptr(GError) error = NULL;
    uint64_t at = (uint64_t)offset;
    FsEntry entry;
    if (node ? !fs_query_stat(node, &entry, &error)
             : !fs_file_seek(fs, fs_file_of(fs, id), whence == SEEK_HOLE, &at, &error))
        reply_error(request, error);
    else if (node && at >= (uint64_t)entry.attr.st_size)
        fuse_reply_err(request, ENXIO);
    else
        fuse_reply_lseek(request, node && whence == SEEK_HOLE ? entry.attr.st_size : (off_t)at);
}

/* The entry whose extended attributes `id` has, or ESPFS_NO_ENTRY. */
static uint64_t xattr_source(const Fs *fs, fuse_ino_t id)
{
    const FsNode *node = fs_node_find(fs, id);
    if (node)
        return node->is.kind == FS_NODE_TREE ? node->is.directory : ESPFS_NO_ENTRY;
    return fs_is_hit(id) ? ESPFS_NO_ENTRY : fs_file_of(fs, id);
}

static void reply_xattr(fuse_req_t request, const GString *text, size_t room)
{
    if (room == 0)
        fuse_reply_xattr(request, text->len);
    else if (room < text->len)
        fuse_reply_err(request, ERANGE);
    else
        fuse_reply_buf(request, text->str, text->len);
}

static void on_getxattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t room)
{
    const Fs *fs = fs_of(request);
    const uint64_t file = xattr_source(fs, id);
    g_autoptr(GError) error = NULL;
    g_autoptr(GString) value = g_string_new(NULL);
    if (file == ESPFS_NO_ENTRY)
        fuse_reply_err(request, ENODATA);
    else if (fs_file_get_xattr(fs, file, name, value, &error))
        reply_xattr(request, value, room);
    else
        reply_error(request, error);
}

static void on_listxattr(fuse_req_t request, fuse_ino_t id, size_t room)
{
    const Fs *fs = fs_of(request);
    const uint64_t file = xattr_source(fs, id);
    g_autoptr(GError) error = NULL;
    g_autoptr(GString) names = g_string_new(NULL);
    if (file == ESPFS_NO_ENTRY ||
        fs_file_list_xattrs(fs, file, fuse_req_ctx(request)->uid == 0, names, &error))
        reply_xattr(request, names, room);
    else
        reply_error(request, error);
}

static void on_statfs(fuse_req_t request, fuse_ino_t id G_GNUC_UNUSED)
{
    const EspfsArchive *archive = fs_of(request)->archive;
    const struct statvfs totals = {
        .f_bsize = FS_BLOCK_SIZE,
        .f_frsize = FS_BLOCK_SIZE,
        .f_blocks = (espfs_map_size(archive->container->map) + FS_BLOCK_SIZE - 1) / FS_BLOCK_SIZE,
        .f_files = espfs_tree_count(archive->tree),
        .f_namemax = ESPFS_MAX_NAME,
    };
    fuse_reply_statfs(request, &totals);
}

/* Nothing here writes: the mount is read-only, so the kernel answers EROFS by itself. */
const struct fuse_lowlevel_ops fs_operations = {
    .init = on_init,
    .lookup = on_lookup,
    .forget = on_forget,
    .forget_multi = on_forget_multi,
    .access = on_access,
    .getattr = on_getattr,
    .readlink = on_readlink,
    .open = on_open,
    .opendir = on_opendir,
    .read = on_read,
    .readdir = on_readdir,
    .readdirplus = on_readdirplus,
    .lseek = on_lseek,
    .getxattr = on_getxattr,
    .listxattr = on_listxattr,
    .statfs = on_statfs,
};
