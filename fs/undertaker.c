#include "fs/undertaker.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#define ABORT_FILE "/sys/fs/fuse/connections/%u/abort"

enum {
    GRACE = 500 /* milliseconds for a dying daemon to close its files */
};

/* Asks no daemon. */
static dev_t device_at(const char *directory)
{
#ifdef STATX_TYPE
    struct statx status;
    if (statx(AT_FDCWD, directory, AT_STATX_DONT_SYNC, 0, &status) == 0)
        return makedev(status.stx_dev_major, status.stx_dev_minor);
#endif
    (void)directory;
    return 0;
}

FsUndertaker fs_undertaker_prepare(const char *directory, bool unmounts)
{
    const dev_t device = device_at(directory);
    g_autofree char *path = g_strdup_printf(ABORT_FILE, minor(device));
    return (FsUndertaker){
        .directory = directory,
        .unmounts = unmounts,
        .device = device,
        .abort_fd = device ? open(path, O_WRONLY | O_CLOEXEC) : -1,
    };
}

bool fs_undertaker_can_abort(const FsUndertaker *undertaker)
{
    return undertaker->abort_fd >= 0 || (undertaker->device && geteuid() == 0);
}

static void abort_connection(const FsUndertaker *undertaker)
{
    if (write(undertaker->abort_fd, "1", 1) != 1 && undertaker->device &&
        device_at(undertaker->directory) == undertaker->device)
        umount2(undertaker->directory, MNT_FORCE | UMOUNT_NOFOLLOW);
}

static void unmount_if_dead(const char *directory)
{
    struct statvfs totals;
    const bool dead =
        statvfs(directory, &totals) != 0 && (errno == ENOTCONN || errno == ECONNABORTED);
    if (dead && umount2(directory, MNT_DETACH | UMOUNT_NOFOLLOW) != 0)
        execlp("fusermount3", "fusermount3", "-u", "-z", "--", directory, (char *)NULL);
}

/* Gets out of the way of what kills the daemon by its group or its name, and lets go of the streams
 * that the daemon's caller may be waiting on. */
static void withdraw(void)
{
    setsid();
    prctl(PR_SET_NAME, "undertaker");
    const int null = open("/dev/null", O_RDWR | O_CLOEXEC);
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        dup2(null, fd);
}

/* The signal comes when the daemon's first thread ends, and `lifeline` closes with its last. */
static void attend(const FsUndertaker *undertaker, int lifeline)
{
    sigset_t knell;
    sigemptyset(&knell);
    sigaddset(&knell, SIGUSR1);
    sigprocmask(SIG_BLOCK, &knell, NULL);
    prctl(PR_SET_PDEATHSIG, SIGUSR1);
    struct pollfd fds[] = {
        {.fd = lifeline, .events = POLLIN},
        {.fd = signalfd(-1, &knell, SFD_CLOEXEC), .events = POLLIN},
    };
    while (poll(fds, G_N_ELEMENTS(fds), -1) < 0 && errno == EINTR)
        continue;
    if (poll(fds, 1, GRACE) == 0)
        abort_connection(undertaker);
    if (undertaker->unmounts)
        unmount_if_dead(undertaker->directory);
}

bool fs_undertaker_start(FsUndertaker *undertaker, int session_fd, GError **error)
{
    int lifeline[2];
    if (pipe2(lifeline, O_CLOEXEC) != 0)
        return espfs_fail_errno(error, "daemon");
    const pid_t child = fork();
    if (child == 0) {
        close(session_fd);
        close(lifeline[1]);
        withdraw();
        attend(undertaker, lifeline[0]);
        _exit(EXIT_SUCCESS);
    }
    const bool started = child > 0 || espfs_fail_errno(error, "daemon");
    close(lifeline[0]);
    if (started)
        undertaker->process = child;
    else
        close(lifeline[1]);
    return started;
}

void fs_undertaker_dismiss(const FsUndertaker *undertaker)
{
    if (undertaker->process && kill(undertaker->process, SIGKILL) == 0)
        waitpid(undertaker->process, NULL, 0);
}
