#include "fs/files.h"

#include <sys/sysmacros.h>

#define MIME_XATTR "user.mime_type"

enum {
    LONG_READ = 64 << 10 /* takes much longer than waking a thread */
};

uint64_t fs_file_of(const Fs *fs, fuse_ino_t id)
{
    return id == FUSE_ROOT_ID ? fs->root : id - 1;
}

static uint32_t mask_for(const Fs *fs, uint32_t mode)
{
    if (S_ISLNK(mode))
        return FS_STORED_MODE;
    return S_ISDIR(mode) ? fs->options->directory_mask : fs->options->file_mask;
}

static uint32_t shown_mode(const Fs *fs, uint32_t mode)
{
    const uint32_t mask = mask_for(fs, mode);
    return mask == FS_STORED_MODE ? mode : (mode & S_IFMT) | (FS_PERMISSIONS & ~mask);
}

/* An ACL would overrule the mode that a mask gives. */
static bool is_hidden_xattr(const Fs *fs, uint32_t mode, const char *name)
{
    return mask_for(fs, mode) != FS_STORED_MODE &&
           (strcmp(name, ESPFS_ACCESS_ACL) == 0 || strcmp(name, ESPFS_DEFAULT_ACL) == 0);
}

FsEntry fs_file_describe(const Fs *fs, EspfsProbe *probe, uint64_t file)
{
    const EspfsStat stat = espfs_tree_stat(fs->archive->tree, probe, file);
    const struct timespec time = {.tv_sec = stat.mtime, .tv_nsec = stat.mtime_nsec};
    return (FsEntry){
        .ino = stat.inode,
        .generation = fs->generation,
        .attr_timeout = FS_FOREVER,
        .entry_timeout = FS_FOREVER,
        .attr.st_ino = stat.inode,
        .attr.st_mode = shown_mode(fs, stat.mode),
        .attr.st_nlink = stat.nlink,
        .attr.st_uid = fs->options->uid == FS_STORED_ID ? stat.uid : fs->options->uid,
        .attr.st_gid = fs->options->gid == FS_STORED_ID ? stat.gid : fs->options->gid,
        .attr.st_rdev = makedev(stat.device_major, stat.device_minor),
        .attr.st_size = (off_t)stat.size,
        .attr.st_blocks = (blkcnt_t)((stat.data_size + FS_SECTOR_SIZE - 1) / FS_SECTOR_SIZE),
        .attr.st_atim = time,
        .attr.st_mtim = time,
        .attr.st_ctim = time,
    };
}

bool fs_file_stat(const Fs *fs, uint64_t file, FsEntry *entry, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(fs->archive->tree);
    *entry = fs_file_describe(fs, &probe, file);
    return espfs_probe_end(&probe, error);
}

bool fs_file_lookup(const Fs *fs, uint64_t directory, const char *name, FsEntry *entry,
                    GError **error)
{
    if (strlen(name) > ESPFS_MAX_NAME)
        return espfs_fail(error, ENAMETOOLONG, "%s: name too long", name);
    EspfsProbe probe = espfs_tree_probe(fs->archive->tree);
    const uint64_t file = espfs_tree_lookup(fs->archive->tree, &probe, directory, name);
    if (file != ESPFS_NO_ENTRY)
        *entry = fs_file_describe(fs, &probe, file);
    return espfs_probe_end(&probe, error);
}

bool fs_file_list(const Fs *fs, uint64_t directory, FsDirents *listing, GError **error)
{
    const EspfsTree *tree = fs->archive->tree;
    EspfsProbe probe = espfs_tree_probe(tree);
    const uint64_t parent =
        directory == fs->root ? directory : espfs_tree_parent(tree, &probe, directory);
    fs_dirents_add_dots(listing, directory + 1, parent + 1);

    const EspfsEntryRange children = espfs_tree_children(tree, &probe, directory);
    for (uint64_t i = MAX(listing->from, FS_DOTS) - FS_DOTS;
         i < children.end - children.first && !probe.fault; i++) {
        char name[ESPFS_MAX_NAME + 1];
        espfs_tree_name(tree, &probe, children.first + i, name);
        /* A file whose status is damaged is listed all the same, and fails when looked up. */
        EspfsProbe status = espfs_tree_probe(tree);
        const FsEntry entry = fs_file_describe(fs, &status, children.first + i);
        if (status.fault
                ? !fs_dirents_add_name(listing, FS_DOTS + i, name, children.first + i + 1, 0)
                : !fs_dirents_add(listing, FS_DOTS + i, name, &entry))
            break;
    }
    return espfs_probe_end(&probe, error);
}

bool fs_file_readlink(const Fs *fs, uint64_t file, GString *target, GError **error)
{
    char text[ESPFS_MAX_TARGET + 1];
    EspfsProbe probe = espfs_tree_probe(fs->archive->tree);
    espfs_tree_target(fs->archive->tree, &probe, file, text);
    g_string_append(target, text);
    return espfs_probe_end(&probe, error);
}

static bool name_file(const Fs *fs, uint64_t file, GError **error)
{
    g_autoptr(GString) path = g_string_new(NULL);
    EspfsProbe probe = espfs_tree_probe(fs->archive->tree);
    espfs_tree_path(fs->archive->tree, &probe, ESPFS_ROOT, file, path);
    if (espfs_probe_end(&probe, NULL))
        g_prefix_error(error, "%s: ", path->str);
    return false;
}

bool fs_file_read(const Fs *fs, uint64_t file, uint64_t offset, void *buffer, size_t *size,
                  GError **error)
{
    EspfsStore *store = fs->archive->store;
    EspfsProbe probe = espfs_tree_probe(fs->archive->tree);
    uint32_t content = 0;
    espfs_tree_mode(fs->archive->tree, &probe, file, &content);
    const uint64_t end = espfs_store_info(store, &probe, content).size;
    *size = (size_t)MIN(*size, end - MIN(offset, end));
    /* Otherwise it is the read that notices a changed archive, which saves a system call. */
    if (probe.fault || *size == 0)
        return espfs_probe_end(&probe, error);

    const bool slow = *size >= LONG_READ;
    if (slow)
        fs_loop_step_aside(fs->loop);
    const bool done = espfs_store_read(store, content, offset, buffer, *size, error);
    if (slow)
        fs_loop_step_back(fs->loop);
    return done || name_file(fs, file, error);
}

bool fs_file_seek(const Fs *fs, uint64_t file, bool to_hole, uint64_t *offset, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(fs->archive->tree);
    const EspfsStat stat = espfs_tree_stat(fs->archive->tree, &probe, file);
    if (!espfs_probe_end(&probe, error))
        return false;

    const bool inside = *offset < stat.size;
    for (uint64_t end; *offset < stat.size; *offset = end) {
        bool hole;
        if (!espfs_store_span(fs->archive->store, stat.content, *offset, &hole, &end, error))
            return name_file(fs, file, error);
        if (hole == to_hole)
            return true;
    }
    return (inside && to_hole) || espfs_fail(error, ENXIO, "seek: past the last data");
}

bool fs_file_get_xattr(const Fs *fs, uint64_t file, const char *name, GString *value,
                       GError **error)
{
    const EspfsTree *tree = fs->archive->tree;
    EspfsProbe probe = espfs_tree_probe(tree);
    size_t count;
    uint32_t content = 0;
    g_autofree EspfsXattr *xattrs = espfs_tree_xattrs(tree, &probe, file, &count);
    const uint32_t mode = espfs_tree_mode(tree, &probe, file, &content);
    if (!espfs_probe_end(&probe, error))
        return false;

    for (size_t i = 0; i < count; i++) {
        if (strcmp(xattrs[i].name, name) == 0 && !is_hidden_xattr(fs, mode, name)) {
            g_string_append_len(value, (const char *)xattrs[i].value, (gssize)xattrs[i].size);
            return true;
        }
    }
    if (strcmp(name, MIME_XATTR) != 0 || !S_ISREG(mode))
        return espfs_fail(error, ENODATA, "%s: no such attribute", name);

    fs_loop_step_aside(fs->loop);
    g_autofree char *type = espfs_mime_type(fs->mime, fs->archive, content, error);
    fs_loop_step_back(fs->loop);
    if (!type)
        return name_file(fs, file, error);
    g_string_append(value, type);
    return true;
}

bool fs_file_list_xattrs(const Fs *fs, uint64_t file, bool privileged, GString *names,
                         GError **error)
{
    EspfsProbe probe = espfs_tree_probe(fs->archive->tree);
    size_t count;
    g_autofree EspfsXattr *xattrs = espfs_tree_xattrs(fs->archive->tree, &probe, file, &count);
    const uint32_t mode = espfs_tree_mode(fs->archive->tree, &probe, file, NULL);
    for (size_t i = 0; i < count; i++)
        if ((privileged || !g_str_has_prefix(xattrs[i].name, "trusted.")) &&
            !is_hidden_xattr(fs, mode, xattrs[i].name))
            g_string_append_c(g_string_append(names, xattrs[i].name), '\0');
    return espfs_probe_end(&probe, error);
}
