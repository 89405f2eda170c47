#include "core/writer/staging.h"

#include "core/archive/tree.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/xattr.h>
#include <unistd.h>

enum {
    MAX_TEMPORARY_NAMES = 1000
};

struct EspfsStaging {
    char *path; /* as given, for messages */
    EspfsStageMode mode;
    int directory;
    char *name;
    int fd;
    struct stat status;
    char proc_path[32]; /* names `fd` for linkat() */
    char temporary[32]; /* its name in `directory` for now, or empty */
    bool replaces;      /* `old` is valid */
    struct stat old;
    int lock; /* the file that is replaced, once it is locked; or -1 */
};

static bool same_file(const struct stat *a, const struct stat *b)
{
    return a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}

static bool is_named(int fd, int directory, const char *name)
{
    struct stat opened, named;
    return fstat(fd, &opened) == 0 && fstatat(directory, name, &named, AT_SYMLINK_NOFOLLOW) == 0 &&
           same_file(&opened, &named);
}

/* NFS gives an exclusive lock only to a writer. */
static int open_for_locking(int directory, const char *name)
{
    const int flags = O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK;
    const int fd = openat(directory, name, O_RDWR | flags);
    return fd >= 0 ? fd : openat(directory, name, O_RDONLY | flags);
}

/* Locks whichever file has the name by the time that the lock is granted. Sets errno. */
static bool lock_old(EspfsStaging *staging)
{
    do {
        if (staging->lock >= 0)
            close(staging->lock);
        staging->lock = open_for_locking(staging->directory, staging->name);
        if (staging->lock < 0 || flock(staging->lock, LOCK_EX) != 0)
            return false;
    } while (!is_named(staging->lock, staging->directory, staging->name));
    return fstat(staging->lock, &staging->old) == 0;
}

static bool refuse_existing(const EspfsStaging *staging, GError **error)
{
    return espfs_fail(error, EEXIST, "%s: %s", staging->path, g_strerror(EEXIST));
}

/* Finds the directory and the name, and what has that name now. */
static bool locate(EspfsStaging *staging, GError **error)
{
    const char *path = staging->path;
    const bool taken = lstat(path, &staging->old) == 0;
    if (!taken && (errno != ENOENT || staging->mode == ESPFS_STAGE_UPDATE || !path[0] ||
                   g_str_has_suffix(path, "/")))
        return espfs_fail_errno(error, "%s", path);

    staging->replaces = taken && stat(path, &staging->old) == 0;
    if (staging->replaces && S_ISDIR(staging->old.st_mode))
        return espfs_fail(error, EISDIR, "%s: %s", path, g_strerror(EISDIR));
    if (staging->replaces && !S_ISREG(staging->old.st_mode))
        return espfs_fail(error, EINVAL, "%s: not a regular file", path);
    if (taken && staging->mode == ESPFS_STAGE_NEW)
        return refuse_existing(staging, error);

    g_autofree char *real = taken ? realpath(path, NULL) : g_strdup(path);
    if (!real)
        return espfs_fail_errno(error, "%s", path);
    g_autofree char *directory = g_path_get_dirname(real);
    staging->name = g_path_get_basename(real);
    staging->directory = open(directory, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (staging->directory < 0 || (staging->mode == ESPFS_STAGE_UPDATE && !lock_old(staging)))
        return espfs_fail_errno(error, "%s", path);
    return true;
}

static void remove_if_abandoned(int directory, const char *name)
{
    const int fd = open_for_locking(directory, name);
    if (fd < 0)
        return;
    if (flock(fd, LOCK_EX | LOCK_NB) == 0 && is_named(fd, directory, name))
        unlinkat(directory, name, 0);
    close(fd);
}

/* What is replaced may be private, so its successor is until it has been given the same access. */
static mode_t first_mode(const EspfsStaging *staging)
{
    return staging->replaces ? S_IRUSR | S_IWUSR : DEFFILEMODE;
}

/* These two set errno, to EEXIST if the name is taken. */
static bool link_as(EspfsStaging *staging, const char *name)
{
    return linkat(AT_FDCWD, staging->proc_path, staging->directory, name, AT_SYMLINK_FOLLOW) == 0;
}

static bool create_as(EspfsStaging *staging, const char *name)
{
    const int fd = openat(staging->directory, name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC,
                          first_mode(staging));
    if (fd < 0)
        return false;
    /* Before the lock, another process may have taken the file for abandoned. */
    flock(fd, LOCK_EX);
    if (!is_named(fd, staging->directory, name)) {
        close(fd);
        errno = EEXIST;
        return false;
    }
    staging->fd = fd;
    return true;
}

static bool take_temporary_name(EspfsStaging *staging,
                                bool (*claim)(EspfsStaging *staging, const char *name))
{
    for (unsigned number = 0; number < MAX_TEMPORARY_NAMES; number++) {
        char name[sizeof staging->temporary];
        snprintf(name, sizeof name, ".espfs-tmp-%u", number);
        if (strcmp(name, staging->name) == 0)
            continue;
        remove_if_abandoned(staging->directory, name);
        if (claim(staging, name)) {
            memcpy(staging->temporary, name, sizeof name);
            return true;
        }
        if (errno != EEXIST)
            break;
    }
    return false;
}

static bool create_unnamed(EspfsStaging *staging)
{
    const int fd =
        openat(staging->directory, ".", O_WRONLY | O_TMPFILE | O_CLOEXEC, first_mode(staging));
    if (fd < 0)
        return false;
    snprintf(staging->proc_path, sizeof staging->proc_path, "/proc/self/fd/%d", fd);
    if (access(staging->proc_path, F_OK) != 0) {
        close(fd);
        return false;
    }
    flock(fd, LOCK_EX);
    staging->fd = fd;
    return true;
}

/* As far as this user and this file system allow, and never so that more people get in. */
static void inherit_access(const EspfsStaging *staging)
{
    const struct stat *old = &staging->old;
    g_autofree void *acl = g_malloc(XATTR_SIZE_MAX);
    const ssize_t acl_size = getxattr(staging->path, ESPFS_ACCESS_ACL, acl, XATTR_SIZE_MAX);

    const bool same_group = fchown(staging->fd, old->st_uid, old->st_gid) == 0 ||
                            fchown(staging->fd, (uid_t)-1, old->st_gid) == 0;
    fremovexattr(staging->fd, ESPFS_ACCESS_ACL);
    const bool same_acl =
        acl_size <= 0 || fsetxattr(staging->fd, ESPFS_ACCESS_ACL, acl, (size_t)acl_size, 0) == 0;
    const mode_t group_like_others = (old->st_mode & S_IRWXO) << 3;
    const mode_t allowed =
        same_group && same_acl ? ALLPERMS : S_IRWXU | group_like_others | S_IRWXO;
    fchmod(staging->fd, old->st_mode & allowed);
}

static EspfsStaging *staging_at(const char *path, EspfsStageMode mode, GError **error)
{
    g_autoptr(EspfsStaging) staging = g_new(EspfsStaging, 1);
    *staging =
        (EspfsStaging){.path = g_strdup(path), .mode = mode, .directory = -1, .fd = -1, .lock = -1};
    return locate(staging, error) ? g_steal_pointer(&staging) : NULL;
}

EspfsStaging *espfs_staging_lock(const char *path, GError **error)
{
    return staging_at(path, ESPFS_STAGE_UPDATE, error);
}

bool espfs_staging_begin(EspfsStaging *staging, GError **error)
{
    if (!(create_unnamed(staging) || take_temporary_name(staging, create_as)) ||
        fstat(staging->fd, &staging->status) != 0)
        return espfs_fail_errno(error, "%s", staging->path);
    if (staging->replaces)
        inherit_access(staging);
    return true;
}

EspfsStaging *espfs_staging_new(const char *path, EspfsStageMode mode, GError **error)
{
    g_autoptr(EspfsStaging) staging = staging_at(path, mode, error);
    return staging && espfs_staging_begin(staging, error) ? g_steal_pointer(&staging) : NULL;
}

int espfs_staging_in_place(const EspfsStaging *staging)
{
    struct stat status;
    return staging->lock >= 0 && (fcntl(staging->lock, F_GETFL) & O_ACCMODE) == O_RDWR &&
                   fstat(staging->lock, &status) == 0 && status.st_nlink == 1
               ? staging->lock
               : -1;
}

bool espfs_staging_check_name(const EspfsStaging *staging, GError **error)
{
    return is_named(staging->lock, staging->directory, staging->name) ||
           espfs_fail(error, ESTALE, "%s: replaced or removed meanwhile", staging->path);
}

static void drop_temporary_name(EspfsStaging *staging)
{
    if (staging->temporary[0])
        unlinkat(staging->directory, staging->temporary, 0);
    staging->temporary[0] = '\0';
}

void espfs_staging_free(EspfsStaging *staging)
{
    if (!staging)
        return;
    drop_temporary_name(staging);
    const int fds[] = {staging->fd, staging->lock, staging->directory};
    for (size_t i = 0; i < G_N_ELEMENTS(fds); i++)
        if (fds[i] >= 0)
            close(fds[i]);
    g_free(staging->name);
    g_free(staging->path);
    g_free(staging);
}

int espfs_staging_fd(const EspfsStaging *staging)
{
    return staging->fd;
}

bool espfs_staging_involves(const EspfsStaging *staging, const struct stat *status)
{
    return (staging->fd >= 0 && same_file(status, &staging->status)) ||
           (staging->replaces && same_file(status, &staging->old));
}

/* These two set errno. */
static bool name_if_free(EspfsStaging *staging)
{
    const int directory = staging->directory;
    if (!staging->temporary[0])
        return link_as(staging, staging->name);
    if (renameat2(directory, staging->temporary, directory, staging->name, RENAME_NOREPLACE) == 0) {
        staging->temporary[0] = '\0';
        return true;
    }
    return (errno == EINVAL || errno == ENOSYS) &&
           linkat(directory, staging->temporary, directory, staging->name, 0) == 0;
}

static bool name_over(EspfsStaging *staging)
{
    if ((!staging->temporary[0] && !take_temporary_name(staging, link_as)) ||
        renameat(staging->directory, staging->temporary, staging->directory, staging->name) != 0)
        return false;
    staging->temporary[0] = '\0';
    return true;
}

/* Signals wait meanwhile, so that none ends the process while the file has a temporary name. */
static bool give_name(EspfsStaging *staging, GError **error)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);

    bool named = staging->mode != ESPFS_STAGE_UPDATE && name_if_free(staging);
    if (!named && staging->mode != ESPFS_STAGE_NEW)
        named = name_over(staging);
    if (!named)
        espfs_fail_errno(error, "%s", staging->path);
    drop_temporary_name(staging);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return named;
}

/* A directory that may not be read cannot be synced, and some file systems sync none. */
static bool sync_directory(const EspfsStaging *staging, GError **error)
{
    const int fd = openat(staging->directory, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    const bool synced = (fd >= 0 && fsync(fd) == 0) || errno == EACCES || errno == EINVAL ||
                        espfs_fail_errno(error, "%s: syncing its directory", staging->path);
    if (fd >= 0)
        close(fd);
    return synced;
}

bool espfs_staging_commit(EspfsStaging *staging, GError **error)
{
    if (fsync(staging->fd) != 0)
        return espfs_fail_errno(error, "%s", staging->path);
    /* An update that is under way must end first, or it would put the old data back. If there is
     * nothing to lock, there is no such update. */
    if (staging->mode == ESPFS_STAGE_REPLACE && !lock_old(staging) && errno == EINTR)
        return espfs_fail_errno(error, "%s", staging->path);
    if (staging->mode == ESPFS_STAGE_UPDATE && !espfs_staging_check_name(staging, error))
        return false;
    return give_name(staging, error) && sync_directory(staging, error);
}
