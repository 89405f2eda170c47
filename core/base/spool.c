#include "core/base/spool.h"

#include "core/base/scratch.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#define SPOOL_FILE "temporary file for a long text"

enum {
    MOST_IN_MEMORY = 4 << 20
};

EspfsSpool *espfs_spool_new(void)
{
    EspfsSpool *spool = g_new(EspfsSpool, 1);
    *spool = (EspfsSpool){.bytes = g_byte_array_new(), .fd = -1};
    return spool;
}

void espfs_spool_free(EspfsSpool *spool)
{
    if (!spool)
        return;
    if (spool->bytes)
        g_byte_array_unref(spool->bytes);
    if (spool->fd >= 0)
        close(spool->fd);
    g_free(spool);
}

static int open_nameless(void)
{
    const char *const directories[] = {g_getenv("TMPDIR"), "/var/tmp", "/tmp"};
    int fd = -1;
    for (size_t i = 0; fd < 0 && i < G_N_ELEMENTS(directories); i++) {
        /* A daemon works in /, where a relative or empty $TMPDIR was not meant to lead. */
        if (directories[i] && g_path_is_absolute(directories[i]))
            fd = espfs_scratch_open(directories[i]);
    }
    return fd;
}

static bool move_to_file(EspfsSpool *spool, GError **error)
{
    spool->fd = open_nameless();
    if (spool->fd < 0)
        return espfs_fail_errno(error, SPOOL_FILE);
    g_autoptr(GByteArray) bytes = g_steal_pointer(&spool->bytes);
    return espfs_scratch_write(spool->fd, bytes->data, bytes->len) ||
           espfs_fail_errno(error, SPOOL_FILE);
}

bool espfs_spool_write(void *data, const void *bytes, size_t size, GError **error)
{
    EspfsSpool *spool = data;
    spool->size += size;
    if (spool->bytes && spool->size > MOST_IN_MEMORY && !move_to_file(spool, error))
        return false;
    if (!spool->bytes)
        return espfs_scratch_write(spool->fd, bytes, size) || espfs_fail_errno(error, SPOOL_FILE);
    g_byte_array_append(spool->bytes, bytes, (guint)size);
    return true;
}

bool espfs_spool_write_zeros(EspfsSpool *spool, uint64_t size, GError **error)
{
    spool->size += size;
    if (spool->bytes && spool->size > MOST_IN_MEMORY && !move_to_file(spool, error))
        return false;
    if (!spool->bytes)
        return (ftruncate(spool->fd, (off_t)spool->size) == 0 &&
                lseek(spool->fd, 0, SEEK_END) >= 0) ||
               espfs_fail_errno(error, SPOOL_FILE);
    g_byte_array_set_size(spool->bytes, (guint)spool->size);
    if (size > 0)
        memset(spool->bytes->data + spool->size - size, 0, size);
    return true;
}

bool espfs_spool_read(const EspfsSpool *spool, uint64_t offset, void *buffer, size_t size,
                      GError **error)
{
    if (size == 0)
        return true;
    if (spool->bytes) {
        memcpy(buffer, spool->bytes->data + offset, size);
        return true;
    }
    errno = EIO; /* stands for a short read */
    return pread(spool->fd, buffer, size, (off_t)offset) == (ssize_t)size ||
           espfs_fail_errno(error, SPOOL_FILE);
}
