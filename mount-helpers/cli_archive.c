/* Reading a mapped file that has shrunk raises SIGBUS. Here that becomes an error. */
#include "mount-helpers/cli.h"

#include <signal.h>

static EspfsArchive *_Atomic guarded;

static void on_bus_error(int number, siginfo_t *info, void *context G_GNUC_UNUSED)
{
    const int saved_errno = errno;
    EspfsArchive *archive = guarded;
    if (!archive || !espfs_archive_absorb_fault(archive, info->si_addr)) {
        signal(number, SIG_DFL);
        raise(number);
    }
    errno = saved_errno;
}

CliArchive *cli_archive_open(const char *path, size_t cache_size, GError **error)
{
    const struct sigaction action = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO};
    sigaction(SIGBUS, &action, NULL);
    guarded = espfs_archive_open(path, cache_size, error);
    return guarded;
}

void cli_archive_close(CliArchive *archive)
{
    guarded = NULL;
    espfs_archive_free(archive);
}
