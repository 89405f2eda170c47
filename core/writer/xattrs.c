#include "core/writer/xattrs.h"

#include <linux/limits.h>
#include <string.h>
#include <sys/xattr.h>

static ssize_t list_names(int fd, const char *path, char *names, size_t size)
{
    return fd >= 0 ? flistxattr(fd, names, size) : llistxattr(path, names, size);
}

int espfs_xattrs_read(GArray *xattrs, int fd, const char *path)
{
    /* Most files have none, and without a buffer the kernel allocates nothing. */
    ssize_t length = list_names(fd, path, NULL, 0);
    if (length <= 0)
        return length == 0 || errno == ENOTSUP ? 0 : errno;

    g_autofree char *names = g_malloc(XATTR_LIST_MAX);
    g_autofree char *value = g_malloc(XATTR_SIZE_MAX);
    length = list_names(fd, path, names, XATTR_LIST_MAX);
    if (length < 0)
        return errno;
    int failure = 0;
    for (const char *name = names; name < names + length; name += strlen(name) + 1) {
        const ssize_t size = fd >= 0 ? fgetxattr(fd, name, value, XATTR_SIZE_MAX)
                                     : lgetxattr(path, name, value, XATTR_SIZE_MAX);
        if (size >= 0)
            espfs_xattrs_add(xattrs, name, value, (size_t)size);
        else if (errno != ENODATA)
            failure = errno;
    }
    return failure;
}
