/* A process that clears up after a daemon that was killed, or has crashed.
 *
 * A thread that is pushing may be waiting for a read that nobody is left to answer (pusher.c). It
 * cannot die, so the device stays open, and the kernel never gives up the read. The undertaker
 * breaks that ring by aborting the connection.
 *
 * It also carries out auto_unmount. libfuse has such an option, but up to 3.14 it leaves an
 * ordinary user's mount in place unless that has allow_other. */
#pragma once

#include "core/base/error.h"

#include <sys/types.h>

typedef struct {
    const char *directory;
    bool unmounts;
    dev_t device;  /* of the mount; 0 if not known */
    int abort_fd;  /* in the control file system, or -1 */
    pid_t process; /* 0 until it is started */
} FsUndertaker;

/* For a mount that has just been made. `directory` must outlive the result. */
FsUndertaker fs_undertaker_prepare(const char *directory, bool unmounts);

bool fs_undertaker_can_abort(const FsUndertaker *undertaker);

/* Forks, so no thread may have started. The calling thread must be the last to end. `session_fd` is
 * the mount's descriptor. */
bool fs_undertaker_start(FsUndertaker *undertaker, int session_fd, GError **error);

/* For a daemon that has unmounted by itself. */
void fs_undertaker_dismiss(const FsUndertaker *undertaker);
