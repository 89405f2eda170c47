#include "core/ingest/observer.h"

void espfs_warn(const EspfsObserver *observer, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *message = g_strdup_vprintf(format, args);
    va_end(args);
    observer->warn(observer->data, message);
}
