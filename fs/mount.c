#include "fs/mount.h"

#include "fs/files.h"
#include "fs/handles.h"
#include "fs/heap.h"
#include "fs/nodes.h"
#include "fs/operations.h"
#include "fs/undertaker.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/mount.h>
#include <unistd.h>

#define DEVICE "/dev/fuse"

enum {
    RESULTS_SHARE = 4,           /* they get up to a quarter of cache_size */
    LEAST_FOR_RESULTS = 4 << 20, /* or a view would be written anew for each read */
    NOSYMFOLLOW = 256,           /* MS_NOSYMFOLLOW, which not every C library has */
};

struct FsMount {
    Fs fs;
    char *source; /* both absolute */
    char *directory;
    struct fuse_session *session;
    FsUndertaker undertaker;
};

/* The store has whatever part of cache_size the results of queries are not using. */
static void share_memory(void *data, size_t results)
{
    const Fs *fs = data;
    const size_t total = (size_t)fs->options->cache_size;
    espfs_store_set_cache_size(fs->archive->store, total - MIN(results, total / RESULTS_SHARE));
}

static bool find_root(Fs *fs, GError **error)
{
    const char *subdir = fs->options->subdir;
    FsEntry root;
    return espfs_tree_resolve(fs->archive->tree, ESPFS_ROOT, subdir, ESPFS_RESOLVE_FOLLOW,
                              &fs->root, error) &&
           fs_file_stat(fs, fs->root, &root, error) &&
           (S_ISDIR(root.attr.st_mode) ||
            espfs_fail(error, ENOTDIR, "%s: %s", subdir, g_strerror(ENOTDIR)));
}

static bool find_paths(FsMount *mount, const char *directory, GError **error)
{
    const char *source = espfs_map_path(mount->fs.archive->container->map);
    mount->source = realpath(source, NULL);
    if (!mount->source)
        return espfs_fail_errno(error, "%s", source);

    struct stat status;
    mount->directory = realpath(directory, NULL);
    if (!mount->directory || stat(mount->directory, &status) != 0)
        return espfs_fail_errno(error, "%s", directory);
    return S_ISDIR(status.st_mode) ||
           espfs_fail(error, ENOTDIR, "%s: %s", directory, g_strerror(ENOTDIR));
}

FsMount *fs_mount_new(EspfsArchive *archive, const FsOptions *options, const char *directory,
                      GError **error)
{
    g_autoptr(FsMount) mount = g_new0(FsMount, 1);
    mount->fs = (Fs){
        .archive = archive,
        .options = options,
        .owner = getuid(),
        .group = getgid(),
        .generation = fs_handle_generation(archive),
        .mime = espfs_mime_new(),
        .loop = fs_loop_new(),
        .cache = fs_cache_new((size_t)MAX(options->cache_size / RESULTS_SHARE, LEAST_FOR_RESULTS),
                              share_memory, &mount->fs),
        .nodes = fs_nodes_new(),
    };
    if (!find_root(&mount->fs, error) || !find_paths(mount, directory, error))
        return NULL;
    return g_steal_pointer(&mount);
}

/* fusermount3 opens the device with its caller's rights, so it could do no better. */
static bool check_device(GError **error)
{
    if (access(DEVICE, R_OK | W_OK) == 0)
        return true;
    if (errno == ENOENT)
        return espfs_fail(error, ENOENT,
                          DEVICE
                          ": missing; load the fuse module, or give the container the device");
    if (errno == EACCES)
        return espfs_fail(error, EACCES,
                          DEVICE
                          ": closed to this user; mount as root, or have its mode set to 0666");
    return espfs_fail_errno(error, DEVICE);
}

static struct fuse_session *new_session(FsMount *mount)
{
    const FsOptions *options = mount->fs.options;
    g_autofree char *fsname =
        g_strconcat("fsname=", options->fsname ? options->fsname : mount->source, NULL);
    g_autofree char *fixed = g_strconcat(
        "-oro,nosuid,nodev,subtype=" FS_SUBTYPE, options->allow_other ? ",allow_other" : "",
        options->allow_root ? ",allow_root" : "", options->noexec ? ",noexec" : "",
        options->enforce_modes ? ",default_permissions" : "", options->passed->str, NULL);
    char *list = NULL;
    struct fuse_args args = FUSE_ARGS_INIT(0, NULL);
    struct fuse_session *session = NULL;
    if (fuse_opt_add_opt(&list, fixed) == 0 && fuse_opt_add_opt_escaped(&list, fsname) == 0 &&
        fuse_opt_add_arg(&args, FS_SUBTYPE) == 0 && fuse_opt_add_arg(&args, list) == 0)
        session = fuse_session_new(&args, &fs_operations, sizeof fs_operations, &mount->fs);
    fuse_opt_free_args(&args);
    free(list);
    return session;
}

/* libfuse does not know this flag, so it is set afterwards. Nobody is served until then. */
static bool forbid_symlinks(const char *directory, const FsOptions *options, GError **error)
{
    const unsigned long flags =
        MS_RDONLY | MS_NOSUID | MS_NODEV | NOSYMFOLLOW | (options->noexec ? MS_NOEXEC : 0);
    if (mount(NULL, directory, NULL, MS_REMOUNT | MS_BIND | flags, NULL) == 0)
        return true;
    return errno == EPERM ? espfs_fail(error, EPERM, "nosymfollow: only root can set it")
                          : espfs_fail_errno(error, "nosymfollow");
}

bool fs_mount_attach(FsMount *mount, GError **error)
{
    const FsOptions *options = mount->fs.options;
    if (!check_device(error))
        return false;
    if (geteuid() != 0 && access(mount->directory, W_OK) != 0)
        return espfs_fail_errno(error, "%s: a mount point must be writable", mount->directory);
    mount->session = new_session(mount);
    if (!mount->session || fuse_session_mount(mount->session, mount->directory) != 0) {
        g_clear_pointer(&mount->session, fuse_session_destroy);
        return espfs_fail(error, EIO, "%s: cannot mount", mount->directory);
    }
    mount->undertaker = fs_undertaker_prepare(mount->directory, options->auto_unmount);
    return !options->nosymfollow || forbid_symlinks(mount->directory, options, error);
}

static void stop_pushing(void *pusher)
{
    fs_pusher_stop(pusher);
}

bool fs_mount_serve(FsMount *mount, GError **error)
{
    Fs *fs = &mount->fs;
    if (!fs_undertaker_start(&mount->undertaker, fuse_session_fd(mount->session), error))
        return false;
    if (fs_undertaker_can_abort(&mount->undertaker))
        fs->pusher = fs_pusher_new(fs->archive, mount->session, fs->loop);
    signal(SIGPIPE, SIG_IGN);
    fs_heap_bound();
    /* GLib makes a lock for its first error. Among threads, ThreadSanitizer would see a race. */
    g_error_free(g_error_new_literal(ESPFS_ERROR, 0, ""));
    return fs_loop_run(fs->loop, mount->session, stop_pushing, fs->pusher, error);
}

void fs_mount_free(FsMount *mount)
{
    if (mount->session) {
        fuse_session_unmount(mount->session);
        fuse_session_destroy(mount->session);
    }
    fs_undertaker_dismiss(&mount->undertaker);
    fs_pusher_free(mount->fs.pusher);
    fs_cache_stop(mount->fs.cache);
    fs_nodes_free(mount->fs.nodes);
    fs_cache_free(mount->fs.cache);
    fs_loop_free(mount->fs.loop);
    espfs_mime_free(mount->fs.mime);
    free(mount->source);
    free(mount->directory);
    g_free(mount);
}
