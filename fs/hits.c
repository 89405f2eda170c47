#include "fs/hits.h"

#include "core/base/sort.h"
#include "fs/answers.h"
#include "fs/files.h"
#include "fs/names.h"

enum {
    ENTRY_BITS = 31,
    BATCH = 64, /* offsets asked for at once; those that do not fit the reply are wasted */
};

G_STATIC_ASSERT(ESPFS_MAX_ENTRIES == (UINT64_C(1) << ENTRY_BITS) - 1);

fuse_ino_t fs_hit_id(uint64_t directory, uint64_t file)
{
    return FS_HIT_IDS | directory << ENTRY_BITS | file;
}

static fuse_ino_t hit_id(const FsNode *pattern, const EspfsResultFile *file)
{
    return fs_hit_id(pattern->is.directory, file->entry);
}

static uint64_t file_of(fuse_ino_t id)
{
    return id & ESPFS_MAX_ENTRIES;
}

bool fs_hit_readlink(const Fs *fs, fuse_ino_t id, GString *target, GError **error)
{
    const EspfsTree *tree = fs->archive->tree;
    EspfsProbe probe = espfs_tree_probe(tree);
    uint64_t directory = id >> ENTRY_BITS & ESPFS_MAX_ENTRIES;
    g_string_append(target, "../../");
    /* A version may lie in another snapshot. */
    for (; directory != ESPFS_ROOT; directory = espfs_tree_parent(tree, &probe, directory)) {
        const EspfsEntryRange below = espfs_tree_below(tree, &probe, directory);
        if (below.first <= file_of(id) && file_of(id) < below.end)
            break;
        g_string_append(target, "../");
    }
    g_autoptr(GString) path = g_string_new(NULL);
    espfs_tree_path(tree, &probe, directory, file_of(id), path);
    g_string_append(target, path->str);
    return espfs_probe_end(&probe, error);
}

bool fs_hit_stat(const Fs *fs, fuse_ino_t id, FsEntry *entry, GError **error)
{
    g_autoptr(GString) target = g_string_new(NULL);
    if (!fs_hit_readlink(fs, id, target, error) || !fs_file_stat(fs, file_of(id), entry, error))
        return false;
    entry->ino = entry->attr.st_ino = id;
    entry->attr.st_mode = S_IFLNK | 0777;
    entry->attr.st_nlink = 1;
    entry->attr.st_size = (off_t)target->len;
    entry->attr.st_blocks = 0;
    return true;
}

/* The file in which a hit would have this name, or NULL. */
static const EspfsResultFile *file_named(const FsMatches *matches, const char *name,
                                         const FsHitName *hit)
{
    const size_t index =
        hit->path ? espfs_result_lower_bound(matches->result, hit->path) : hit->index;
    if (index >= matches->count)
        return NULL;
    g_autoptr(GString) path = g_string_new(NULL);
    g_autoptr(GString) proper = g_string_new(NULL);
    fs_escape_path(path, matches->files[index].path);
    fs_name_hit(proper, path, index, hit->offset);
    /* Escapes may be in either case. */
    const bool same = hit->path ? strcmp(hit->path, matches->files[index].path) == 0 &&
                                      g_ascii_strcasecmp(name, proper->str) == 0
                                : strcmp(name, proper->str) == 0;
    return same ? &matches->files[index] : NULL;
}

bool fs_hit_lookup(fuse_req_t request, FsNode *pattern, const char *name, FsEntry *entry,
                   GError **error)
{
    FsHitName hit;
    if (!fs_parse_hit(name, &hit))
        return true;
    G_GNUC_UNUSED g_autofree char *path = hit.path;
    g_autoptr(FsItem) item = fs_matches_of(request, pattern, error);
    if (!item)
        return false;
    const FsMatches *matches = fs_item_value(item);
    const EspfsResultFile *file = file_named(matches, name, &hit);
    if (!file || hit.offset >= file->size)
        return true;

    g_auto(FsErrand) errand;
    fs_errand_begin(&errand, request);
    uint64_t next;
    size_t count;
    if (!espfs_result_offsets(matches->result, file, hit.offset, &next, 1, &count, &errand.cancel,
                              error))
        return false;
    return count == 0 || next != hit.offset ||
           fs_hit_stat(pattern->fs, hit_id(pattern, file), entry, error);
}

/* A hit's position is its offset in all the files joined, so a listing can go on from any position
 * without state. `base` is that of the file's first byte. */
static bool list_file(const FsNode *pattern, const FsMatches *matches, size_t index, uint64_t base,
                      FsDirents *listing, const EspfsCancel *cancel, GError **error)
{
    const EspfsResultFile *file = &matches->files[index];
    g_autoptr(GString) path = g_string_new(NULL);
    g_autoptr(GString) name = g_string_new(NULL);
    fs_escape_path(path, file->path);

    size_t count = BATCH;
    for (uint64_t from = MAX(listing->from, base) - base; count == BATCH && !listing->full;) {
        uint64_t offsets[BATCH];
        if (!espfs_result_offsets(matches->result, file, from, offsets, BATCH, &count, cancel,
                                  error))
            return false;
        for (size_t i = 0; i < count; i++) {
            fs_name_hit(name, path, index, offsets[i]);
            fs_dirents_add_name(listing, base + offsets[i], name->str, hit_id(pattern, file),
                                S_IFLNK);
            from = offsets[i] + 1;
        }
    }
    return true;
}

bool fs_hits_list(FsNode *pattern, uint64_t first, FsDirents *listing, GError **error)
{
    g_autoptr(FsItem) item = fs_matches_of(listing->request, pattern, error);
    if (!item)
        return false;
    const FsMatches *matches = fs_item_value(item);
    if (!fs_check_max_hits(pattern, matches, error))
        return false;
    if (matches->starts[matches->count] >= INT64_MAX - first)
        return espfs_fail(error, EFBIG, "pattern '%s': the files are too large to list hits in",
                          pattern->name);

    g_auto(FsErrand) errand;
    fs_errand_begin(&errand, listing->request);
    const uint64_t from = MAX(listing->from, first) - first;
    for (size_t i = espfs_lower_bound(matches->starts + 1, matches->count, from + 1);
         i < matches->count && !listing->full; i++)
        if (!list_file(pattern, matches, i, first + matches->starts[i], listing, &errand.cancel,
                       error))
            return false;
    return true;
}
