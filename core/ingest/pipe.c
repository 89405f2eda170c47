#include "core/ingest/pipe.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

typedef struct {
    EspfsSource source;
    const EspfsReporter *reporter;
    const char *label;
    int fd;
} Stream;

int espfs_named_descriptor(const char *path)
{
    static const char *const directories[] = {"/dev/fd/", "/proc/self/fd/"};
    if (strcmp(path, "-") == 0 || strcmp(path, "/dev/stdin") == 0)
        return STDIN_FILENO;
    guint64 fd;
    for (size_t i = 0; i < G_N_ELEMENTS(directories); i++)
        if (g_str_has_prefix(path, directories[i]) &&
            g_ascii_string_to_unsigned(path + strlen(directories[i]), 10, 0, INT_MAX, &fd, NULL))
            return (int)fd;
    return -1;
}

static bool read_stream(EspfsSource *source, uint8_t *buffer, size_t capacity, uint64_t *zeros,
                        size_t *size, GError **error)
{
    const Stream *stream = (const Stream *)source;
    ssize_t got;
    while ((got = read(stream->fd, buffer, capacity)) < 0) {
        if (errno == EAGAIN)
            poll(&(struct pollfd){.fd = stream->fd, .events = POLLIN}, 1, -1);
        else if (errno != EINTR)
            return espfs_fail_errno(error, "%s", stream->label);
    }
    *zeros = 0;
    *size = (size_t)got;
    espfs_progress(stream->reporter, 0, *size);
    return true;
}

EspfsMetadata espfs_describe_pipe(const struct stat *status)
{
    if (S_ISREG(status->st_mode))
        return (EspfsMetadata){.mode = status->st_mode,
                               .uid = status->st_uid,
                               .gid = status->st_gid,
                               .mtime = status->st_mtim.tv_sec,
                               .mtime_nsec = (uint32_t)status->st_mtim.tv_nsec};

    const mode_t mask = umask(S_IRWXG | S_IRWXO);
    umask(mask);
    gint64 time = g_get_real_time() / G_USEC_PER_SEC;
    const char *fixed = g_getenv("SOURCE_DATE_EPOCH");
    if (fixed)
        g_ascii_string_to_signed(fixed, 10, 0, INT64_MAX, &time, NULL);
    return (EspfsMetadata){
        .mode = S_IFREG | (0666 & ~mask), .uid = geteuid(), .gid = getegid(), .mtime = time};
}

static bool take_stream(const EspfsIngest *ingest, Stream *stream, const char *destination,
                        GError **error)
{
    struct stat status;
    if (fstat(stream->fd, &status) != 0)
        return espfs_fail_errno(error, "%s", stream->label);
    if (espfs_builder_is_output(ingest->builder, &status))
        return espfs_fail(error, EINVAL, "%s: is the archive itself", stream->label);

    EspfsMetadata metadata = espfs_describe_pipe(&status);
    espfs_progress(ingest->reporter, 1, 0);
    return espfs_packer_add(espfs_builder_packer(ingest->builder), &stream->source,
                            &metadata.content, error) &&
           espfs_draft_put(espfs_builder_draft(ingest->builder), ESPFS_ROOT_NODE, destination,
                           &metadata, NULL, error);
}

bool espfs_ingest_pipe(const EspfsIngest *ingest, const char *path, const char *destination,
                       GError **error)
{
    /* A socket cannot be opened again by its name, nor can another user's pipe. */
    const int inherited = espfs_named_descriptor(path);
    Stream stream = {
        .source = {.read = read_stream},
        .reporter = ingest->reporter,
        .label = inherited == STDIN_FILENO ? "standard input" : path,
        .fd = inherited >= 0 ? inherited : open(path, O_RDONLY | O_NOCTTY | O_CLOEXEC),
    };
    if (stream.fd < 0)
        return espfs_fail_errno(error, "%s", path);
    const bool taken = take_stream(ingest, &stream, destination, error);
    if (inherited < 0)
        close(stream.fd);
    return taken;
}
