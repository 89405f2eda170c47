#include "core/base/error.h"

#include <errno.h>
#include <stdatomic.h>

GQuark espfs_error_quark(void)
{
    return g_quark_from_static_string("espfs-error");
}

bool espfs_fail(GError **error, int code, const char *format, ...)
{
    if (!error)
        return false;
    va_list args;
    va_start(args, format);
    g_propagate_error(error, g_error_new_valist(ESPFS_ERROR, code, format, args));
    va_end(args);
    return false;
}

bool espfs_fail_errno(GError **error, const char *format, ...)
{
    const int code = errno;
    va_list args;
    va_start(args, format);
    g_autofree char *object = g_strdup_vprintf(format, args);
    va_end(args);
    return espfs_fail(error, code, "%s: %s", object, g_strerror(code));
}

void espfs_keep_first_error(_Atomic(GError *) *first, GError *error)
{
    GError *none = NULL;
    if (error && !atomic_compare_exchange_strong(first, &none, error))
        g_error_free(error);
}
