/* Long work polls one of these, from any of its threads, and ends with EINTR when asked to. */
#pragma once

#include "core/base/error.h"

#include <errno.h>

typedef struct {
    bool (*requested)(void *data);
    void *data;
} EspfsCancel;

/* Returns true, and sets *error, if the work should end. `cancel` may be NULL. */
static inline bool espfs_cancelled(const EspfsCancel *cancel, GError **error)
{
    if (!cancel || !cancel->requested(cancel->data))
        return false;
    espfs_fail(error, EINTR, "interrupted");
    return true;
}
