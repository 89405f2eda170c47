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

/* Sets `path` to that of a part of `file`, escaped. */
static void escape_part(GString *path, const EspfsResultFile *file, const EspfsResultPart *part)
{
    g_autofree char *whole = g_strconcat(file->path, part->member, NULL);
    fs_escape_path(g_string_truncate(path, 0), whole);
}

/* Whether a hit in `part` of the file at `index` would have this name. */
static bool is_name_in(const FsMatches *matches, size_t index, const EspfsResultPart *part,
                       const char *name, const FsHitName *hit)
{
    const EspfsResultFile *file = &matches->files[index];
    if (hit->offset >= part->end - part->start ||
        (hit->path && strcmp(hit->path + strlen(file->path), part->member) != 0))
        return false;
    g_autoptr(GString) path = g_string_new(NULL);
    g_autoptr(GString) proper = g_string_new(NULL);
    escape_part(path, file, part);
    fs_name_hit(proper, path, index, hit->offset);
    /* Escapes may be in either case. */
    return (hit->path ? g_ascii_strcasecmp : strcmp)(name, proper->str) == 0;
}

/* Sets *found if the file at `index`, if there is one, has a hit of this name. */
static bool find_hit(const FsMatches *matches, size_t index, const char *name, const FsHitName *hit,
                     const EspfsResultFile **found, const EspfsCancel *cancel, GError **error)
{
    const EspfsResultFile *file = index < matches->count ? &matches->files[index] : NULL;
    if (!file || (hit->path && !g_str_has_prefix(hit->path, file->path)))
        return true;
    for (EspfsResultPart part = {0};
         !*found && espfs_result_part(matches->result, file, part.end, &part);) {
        uint64_t next;
        size_t count;
        if (!is_name_in(matches, index, &part, name, hit))
            continue;
        if (!espfs_result_offsets(matches->result, file, part.start + hit->offset, &next, 1, &count,
                                  cancel, error))
            return false;
        if (count > 0 && next == part.start + hit->offset)
            *found = file;
    }
    return true;
}

bool fs_hit_lookup(fuse_req_t request, FsNode *pattern, const char *name, FsEntry *entry,
                   GError **error)
{
    FsHitName hit;
    if (!fs_parse_hit(name, &hit))
        return true;
    g_autofree char *path = hit.path;
    g_autoptr(FsItem) item = fs_matches_of(request, pattern, error);
    if (!item)
        return false;
    const FsMatches *matches = fs_item_value(item);

    g_auto(FsErrand) errand;
    fs_errand_begin(&errand, request);
    const EspfsResultFile *file = NULL;
    if (!path && !find_hit(matches, hit.index, name, &hit, &file, &errand.cancel, error))
        return false;
    /* The file's own path ends where the name does, or at any brace that may open a member. */
    for (size_t length = path ? strlen(path) : 0; length > 0 && !file; length--) {
        if (path[length] != '\0' && path[length] != '{')
            continue;
        g_autofree char *outer = g_strndup(path, length);
        if (!find_hit(matches, espfs_result_lower_bound(matches->result, outer), name, &hit, &file,
                      &errand.cancel, error))
            return false;
    }
    return !file || fs_hit_stat(pattern->fs, hit_id(pattern, file), entry, error);
}

/* A hit's position is its offset in all the files joined, so a listing can go on from any position
 * without state. `base` is that of the file's first byte. */
static bool list_file(const FsNode *pattern, const FsMatches *matches, size_t index, uint64_t base,
                      FsDirents *listing, const EspfsCancel *cancel, GError **error)
{
    const EspfsResultFile *file = &matches->files[index];
    g_autoptr(GString) path = g_string_new(NULL);
    g_autoptr(GString) name = g_string_new(NULL);
    EspfsResultPart part = {0};

    size_t count = BATCH;
    for (uint64_t from = MAX(listing->from, base) - base; count == BATCH && !listing->full;) {
        uint64_t offsets[BATCH];
        if (!espfs_result_offsets(matches->result, file, from, offsets, BATCH, &count, cancel,
                                  error))
            return false;
        for (size_t i = 0; i < count; i++) {
            if (offsets[i] >= part.end) {
                espfs_result_part(matches->result, file, offsets[i], &part);
                escape_part(path, file, &part);
            }
            fs_name_hit(name, path, index, offsets[i] - part.start);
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
