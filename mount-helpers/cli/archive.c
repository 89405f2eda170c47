/* Reading a mapped file that has shrunk raises SIGBUS. Here that becomes an error. */
#include "mount-helpers/cli/cli.h"

#include <inttypes.h>
#include <setjmp.h>
#include <signal.h>

static EspfsArchive *_Atomic guarded;

/* While an archive is being opened, there is none to absorb a fault. */
static volatile sig_atomic_t opening;
static sigjmp_buf before_opening;

static void on_bus_error(int number, siginfo_t *info, void *context G_GNUC_UNUSED)
{
    if (opening && info->si_code == BUS_ADRERR)
        siglongjmp(before_opening, 1);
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
    if (sigsetjmp(before_opening, true) == 0) {
        opening = true;
        guarded = espfs_archive_open(path, cache_size, error);
    } else {
        espfs_fail(error, ESTALE, "%s: cut short or unreadable while it was opened", path);
    }
    opening = false;
    return guarded;
}

void cli_archive_close(CliArchive *archive)
{
    if (archive && g_strcmp0(g_getenv("ESPFS_DEBUG"), "visits") == 0) {
        const EspfsVisits visits = espfs_store_visits(archive->store);
        cli_warn("debug: %" PRIu64 " visits to %" PRIu32 " segments", visits.visits,
                 visits.segments);
    }
    guarded = NULL;
    espfs_archive_free(archive);
}
