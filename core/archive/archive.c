#include "core/archive/archive.h"

EspfsArchive *espfs_archive_open(const char *path, size_t cache_size, GError **error)
{
    g_autoptr(EspfsArchive) archive = g_new0(EspfsArchive, 1);
    archive->container = espfs_container_open(path, error);
    if (archive->container)
        archive->store = espfs_store_open(archive->container, cache_size, error);
    if (archive->store)
        archive->tree = espfs_tree_open(archive->container, archive->store, error);
    return archive->tree ? g_steal_pointer(&archive) : NULL;
}

void espfs_archive_free(EspfsArchive *archive)
{
    if (!archive)
        return;
    g_clear_pointer(&archive->tree, espfs_tree_free);
    g_clear_pointer(&archive->store, espfs_store_free);
    g_clear_pointer(&archive->container, espfs_container_free);
    g_free(archive);
}

bool espfs_archive_absorb_fault(EspfsArchive *archive, const void *address)
{
    return espfs_map_absorb_fault(archive->container->map, address);
}
