#include "core/archive/xattr_list.h"

#include <string.h>

/* The name and the value are one allocation. */
static void clear_xattr(void *xattr)
{
    g_free((void *)(uintptr_t)((EspfsXattr *)xattr)->name);
}

GArray *espfs_xattrs_new(void)
{
    GArray *xattrs = g_array_new(FALSE, FALSE, sizeof(EspfsXattr));
    g_array_set_clear_func(xattrs, clear_xattr);
    return xattrs;
}

void espfs_xattrs_add(GArray *xattrs, const char *name, const void *value, size_t size)
{
    const size_t name_size = strlen(name) + 1;
    char *block = g_malloc(name_size + size);
    uint8_t *copy = mempcpy(block, name, name_size);
    if (size > 0)
        memcpy(copy, value, size);
    const EspfsXattr xattr = {block, copy, size};
    g_array_append_val(xattrs, xattr);
}
