#include "core/base/reporter.h"

void espfs_warn(const EspfsReporter *reporter, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *message = g_strdup_vprintf(format, args);
    va_end(args);
    reporter->warn(reporter->data, message);
}
