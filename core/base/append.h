/* Appending to a GString once for each line or hit, where a call into GLib would be most of the
 * cost. */
#pragma once

#include <glib.h>
#include <stdint.h>
#include <string.h>

/* Makes `out` longer, and returns the new bytes for the caller to fill. */
static inline char *espfs_extend(GString *out, size_t size)
{
    if (G_UNLIKELY(size >= out->allocated_len - out->len))
        g_string_set_size(out, out->len + size);
    else
        out->str[out->len += size] = '\0';
    return out->str + out->len - size;
}

static inline void espfs_append(GString *out, const void *bytes, size_t size)
{
    if (size > 0)
        memcpy(espfs_extend(out, size), bytes, size);
}

/* In decimal. */
static inline void espfs_append_number(GString *out, uint64_t number)
{
    size_t digits = 1;
    for (uint64_t rest = number; rest >= 10; rest /= 10)
        digits++;
    for (char *first = espfs_extend(out, digits); digits > 0; number /= 10)
        first[--digits] = (char)('0' + number % 10);
}
