#include "core/present/mime.h"

#include <magic.h>
#include <pthread.h>

/* libmagic reads all that it is given, and hardly any type shows later than this. */
enum {
    SAMPLE_SIZE = 1 << 20
};

struct EspfsMime {
    pthread_mutex_t lock;
    magic_t magic; /* NULL until first needed */
};

EspfsMime *espfs_mime_new(void)
{
    EspfsMime *mime = g_new0(EspfsMime, 1);
    pthread_mutex_init(&mime->lock, NULL);
    return mime;
}

void espfs_mime_free(EspfsMime *mime)
{
    if (!mime)
        return;
    if (mime->magic)
        magic_close(mime->magic);
    pthread_mutex_destroy(&mime->lock);
    g_free(mime);
}

static bool fail_magic(magic_t magic, GError **error)
{
    const char *cause = magic_error(magic);
    return espfs_fail(error, EIO, "libmagic: %s", cause ? cause : "unknown error");
}

static bool load_database(EspfsMime *mime, GError **error)
{
    magic_t magic = magic_open(MAGIC_MIME_TYPE | MAGIC_ERROR);
    if (!magic)
        return espfs_fail_errno(error, "libmagic");
    if (magic_load(magic, NULL) != 0) {
        fail_magic(magic, error);
        magic_close(magic);
        return false;
    }
    mime->magic = magic;
    return true;
}

static char *identify(EspfsMime *mime, const uint8_t *sample, size_t size, GError **error)
{
    if (!mime->magic && !load_database(mime, error))
        return NULL;
    const char *type = magic_buffer(mime->magic, sample, size);
    if (!type)
        fail_magic(mime->magic, error);
    return g_strdup(type);
}

char *espfs_mime_type(EspfsMime *mime, EspfsArchive *archive, uint32_t content, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(archive->tree);
    const EspfsContentInfo info = espfs_store_info(archive->store, &probe, content);
    if (!espfs_probe_end(&probe, error))
        return NULL;
    /* file(1) says this of an empty file, where libmagic has another name for an empty buffer. */
    if (info.size == 0)
        return g_strdup("inode/x-empty");

    const size_t size = (size_t)MIN(info.size, SAMPLE_SIZE);
    g_autofree uint8_t *sample = g_malloc(size);
    if (!espfs_store_read(archive->store, content, 0, sample, size, error))
        return NULL;
    pthread_mutex_lock(&mime->lock);
    char *type = identify(mime, sample, size, error);
    pthread_mutex_unlock(&mime->lock);
    return type;
}
