#include "fs/handles.h"

#include "fs/files.h"

#include <xxhash.h>

uint32_t fs_handle_generation(const EspfsArchive *archive)
{
    const EspfsMap *map = archive->container->map;
    struct stat status;
    if (fstat(espfs_map_fd(map), &status) != 0)
        return g_random_int() & INT32_MAX;
    const uint64_t identity[] = {status.st_ino, espfs_map_size(map),
                                 (uint64_t)status.st_mtim.tv_sec, (uint64_t)status.st_mtim.tv_nsec};
    return XXH32(identity, sizeof identity, 0) & INT32_MAX;
}

bool fs_is_handle_lookup(const char *name)
{
    return strcmp(name, ".") == 0 || strcmp(name, "..") == 0;
}

static bool has_link_in(const EspfsTree *tree, EspfsProbe *probe, const EspfsStat *file,
                        EspfsEntryRange range)
{
    if (!S_ISREG(file->mode)) {
        for (uint64_t entry = range.first; entry < range.end && !probe->fault; entry++)
            if (espfs_tree_stat(tree, probe, entry).inode == file->inode)
                return true;
        return false;
    }
    g_autoptr(GArray) holders = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    espfs_tree_holders(tree, probe, file->content, range, holders);
    for (guint i = 0; i < holders->len; i++)
        if (espfs_tree_stat(tree, probe, g_array_index(holders, uint64_t, i)).inode == file->inode)
            return true;
    return false;
}

/* Hard links have the id of the first of them, which may lie outside the mounted directory. */
static bool is_on_mount(const Fs *fs, EspfsProbe *probe, fuse_ino_t id)
{
    const EspfsTree *tree = fs->archive->tree;
    if (id == FUSE_ROOT_ID)
        return true;
    const uint64_t file = fs_file_of(fs, id);
    if (file >= espfs_tree_count(tree))
        return false;
    const EspfsStat stat = espfs_tree_stat(tree, probe, file);
    const EspfsEntryRange mounted = espfs_tree_below(tree, probe, fs->root);
    return stat.inode == id &&
           ((mounted.first <= file && file < mounted.end) ||
            (!S_ISDIR(stat.mode) && stat.nlink > 1 && has_link_in(tree, probe, &stat, mounted)));
}

bool fs_handle_lookup(const Fs *fs, fuse_ino_t id, const char *name, FsEntry *entry, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(fs->archive->tree);
    if (is_on_mount(fs, &probe, id)) {
        uint64_t file = fs_file_of(fs, id);
        if (strcmp(name, "..") == 0 && file != fs->root)
            file = espfs_tree_parent(fs->archive->tree, &probe, file);
        *entry = fs_file_describe(fs, &probe, file);
        if (file == fs->root) {
            entry->ino = FUSE_ROOT_ID;
            entry->generation = 0;
        }
    }
    return espfs_probe_end(&probe, error);
}
