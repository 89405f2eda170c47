#include "core/base/library.h"

#include <dlfcn.h>
#include <errno.h>
#include <string.h>

bool espfs_library_load(const char *soname, const char *const *names, size_t count, void *table,
                        GError **error)
{
    void *library = dlopen(soname, RTLD_LAZY | RTLD_LOCAL);
    if (!library)
        return espfs_fail(error, ELIBACC, "%s", dlerror());
    for (size_t i = 0; i < count; i++) {
        const void *function = dlsym(library, names[i]);
        if (!function)
            return espfs_fail(error, ELIBBAD, "%s: has no function %s", soname, names[i]);
        table = mempcpy(table, &function, sizeof function);
    }
    return true;
}
