/* auto_unmount. libfuse has such an option, but up to 3.14 it leaves an ordinary user's mount in
 * place unless that has allow_other. */
#pragma once

#include "core/base/error.h"

/* Forks a process that waits until this one has ended, and then unmounts `directory` if it was left
 * without a daemon. `device` is the mount's descriptor. Call it before any thread starts. */
bool fs_undertaker_start(const char *directory, int device, GError **error);
