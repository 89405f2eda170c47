/* Errors. Every message has the form "<object>: <cause>", ready to follow "espfs: ". */
#pragma once

#include "core/base/libc.h"

#include <glib.h>
#include <stdbool.h>

/* The codes of this domain are errno values: EBADMSG for a damaged archive, ESTALE for one that
 * changed while open, EINTR for cancelled work, EFBIG for a limit, and otherwise the obvious. */
#define ESPFS_ERROR espfs_error_quark()
GQuark espfs_error_quark(void);

/* Sets *error. Returns false, so that a caller can `return espfs_fail(...)`. */
bool espfs_fail(GError **error, int code, const char *format, ...) G_GNUC_PRINTF(3, 4);

/* The same with errno as the code and its description as the cause; `format` names the object. */
bool espfs_fail_errno(GError **error, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* For threads that work together: takes `error` over, and puts it in *first unless that has one. */
void espfs_keep_first_error(_Atomic(GError *) *first, GError *error);
