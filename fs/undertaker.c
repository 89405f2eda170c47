#include "fs/undertaker.h"

#include <fcntl.h>
#include <sys/mount.h>
#include <sys/statvfs.h>
#include <unistd.h>

/* Holds on to nothing that the caller of mount might wait for, or want to unmount. */
static void withdraw(void)
{
    setsid();
    const int null = open("/dev/null", O_RDWR | O_CLOEXEC);
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (dup2(null, fd) < 0)
            close(fd);
    if (chdir("/") != 0)
        _exit(EXIT_FAILURE);
}

G_GNUC_NORETURN static void attend(const char *directory, int lifeline)
{
    withdraw();
    char byte;
    while (read(lifeline, &byte, 1) < 0 && errno == EINTR)
        continue;

    struct statvfs totals;
    const bool dead =
        statvfs(directory, &totals) != 0 && (errno == ENOTCONN || errno == ECONNABORTED);
    if (dead && umount2(directory, MNT_DETACH | UMOUNT_NOFOLLOW) != 0)
        execlp("fusermount3", "fusermount3", "-u", "-z", "--", directory, (char *)NULL);
    _exit(EXIT_SUCCESS);
}

bool fs_undertaker_start(const char *directory, int device, GError **error)
{
    int lifeline[2];
    if (pipe2(lifeline, O_CLOEXEC) != 0)
        return espfs_fail_errno(error, "auto_unmount");
    const pid_t child = fork();
    if (child == 0) {
        close(device);
        close(lifeline[1]);
        attend(directory, lifeline[0]);
    }
    const bool started = child > 0 || espfs_fail_errno(error, "auto_unmount");
    close(lifeline[0]);
    if (!started)
        close(lifeline[1]);
    return started;
}
