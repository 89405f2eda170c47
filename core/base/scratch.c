#include "core/base/scratch.h"

#include <fcntl.h>
#include <glib.h>
#include <unistd.h>

const char *espfs_scratch_directory(void)
{
    const char *directory = g_getenv("TMPDIR");
    return directory && *directory ? directory : "/var/tmp";
}

int espfs_scratch_open(const char *directory)
{
    g_autofree char *path = g_build_filename(directory, "espfs-XXXXXX", NULL);
    const int fd = g_mkstemp_full(path, O_RDWR | O_CLOEXEC, 0600);
    if (fd >= 0)
        unlink(path);
    return fd;
}

bool espfs_scratch_write(int fd, const void *bytes, size_t size)
{
    for (size_t done = 0; done < size;) {
        const ssize_t written = write(fd, (const char *)bytes + done, size - done);
        if (written < 0)
            return false;
        done += (size_t)written;
    }
    return true;
}
