#include "core/base/write_at.h"

#include <errno.h>
#include <unistd.h>

bool espfs_write_at(int fd, const void *bytes, size_t size, uint64_t offset)
{
    for (size_t done = 0; done < size;) {
        const ssize_t written = TEMP_FAILURE_RETRY(
            pwrite(fd, (const uint8_t *)bytes + done, size - done, (off_t)(offset + done)));
        if (written < 0)
            return false;
        done += (size_t)written;
    }
    return true;
}
