#include "fs/pruned.h"

#include "fs/answers.h"
#include "fs/files.h"

/* What the result's paths below `directory` start with, or NULL. */
static GString *prefix_of(const FsNode *directory, const FsNode *pattern, GError **error)
{
    const EspfsTree *tree = directory->fs->archive->tree;
    g_autoptr(GString) prefix = g_string_new(NULL);
    EspfsProbe probe = espfs_tree_probe(tree);
    espfs_tree_path(tree, &probe, pattern->is.directory, directory->is.directory, prefix);
    if (prefix->len > 0)
        g_string_append_c(prefix, '/');
    return espfs_probe_end(&probe, error) ? g_steal_pointer(&prefix) : NULL;
}

bool fs_pruned_lookup(fuse_req_t request, const FsNode *directory, const char *name, FsEntry *entry,
                      GError **error)
{
    FsEntry found = {0};
    if (!fs_file_lookup(directory->fs, directory->is.directory, name, &found, error))
        return false;
    if (!found.ino)
        return true;

    FsNode *pattern = fs_node_pattern_above(directory);
    g_autoptr(GString) path = prefix_of(directory, pattern, error);
    g_autoptr(FsItem) item = path ? fs_matches_of(request, pattern, error) : NULL;
    if (!item)
        return false;
    const FsMatches *matches = fs_item_value(item);
    const bool is_directory = S_ISDIR(found.attr.st_mode);
    g_string_append(g_string_append(path, name), is_directory ? "/" : "");
    const size_t index = espfs_result_lower_bound(matches->result, path->str);
    if (index < matches->count &&
        strncmp(matches->files[index].path, path->str, path->len + !is_directory) == 0)
        *entry = found;
    return true;
}

/* Lists the child of `directory` that is or holds file number `index`, whose path has `skip` bytes
 * before that child's name. Returns the number of the first file after the child. */
static size_t list_child(const FsNode *directory, const FsMatches *matches, size_t index,
                         size_t skip, EspfsProbe *probe, FsDirents *listing)
{
    const EspfsResultFile *file = &matches->files[index];
    const char *slash = strchr(file->path + skip, '/');
    if (!slash) {
        const FsEntry entry = fs_file_describe(directory->fs, probe, file->entry);
        fs_dirents_add(listing, FS_DOTS + index, file->path + skip, &entry);
        return index + 1;
    }

    g_autoptr(GString) path = g_string_new_len(file->path, slash - file->path);
    g_autofree char *name = g_strdup(path->str + skip);
    const size_t end =
        espfs_result_lower_bound(matches->result, g_string_append_c(path, '/' + 1)->str);
    /* It takes its last file's position, so that the listing goes on after that. */
    fs_dirents_add_name(listing, FS_DOTS + end - 1, name, fs_node_id(directory->id, name), S_IFDIR);
    return MAX(end, index + 1);
}

bool fs_pruned_list(const FsNode *directory, FsDirents *listing, GError **error)
{
    FsNode *pattern = fs_node_pattern_above(directory);
    g_autoptr(GString) prefix = prefix_of(directory, pattern, error);
    g_autoptr(FsItem) item = prefix ? fs_matches_of(listing->request, pattern, error) : NULL;
    if (!item)
        return false;
    const FsMatches *matches = fs_item_value(item);

    EspfsProbe probe = espfs_tree_probe(directory->fs->archive->tree);
    const size_t first = espfs_result_lower_bound(matches->result, prefix->str);
    for (uint64_t i = MAX(listing->from, FS_DOTS + first) - FS_DOTS;
         i < matches->count && !listing->full &&
         g_str_has_prefix(matches->files[i].path, prefix->str);)
        i = list_child(directory, matches, (size_t)i, prefix->len, &probe, listing);
    return espfs_probe_end(&probe, error);
}
