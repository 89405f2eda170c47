/* Paths: from entries to paths, and back. */
#include "core/archive/tree_private.h"

#include <stdlib.h>

enum {
    MAX_SYMLINKS = 40, /* in one resolution, as in Linux */
};

static void reverse(char *bytes, size_t size)
{
    for (size_t i = 0; i < size / 2; i++) {
        const char byte = bytes[i];
        bytes[i] = bytes[size - 1 - i];
        bytes[size - 1 - i] = byte;
    }
}

void espfs_tree_path(const EspfsTree *tree, EspfsProbe *probe, uint64_t ancestor, uint64_t entry,
                     GString *path)
{
    const size_t start = path->len;
    EspfsDirectory parent = espfs_directory_holding(tree, probe, entry);

    /* Written backwards, as the names come leaf first. */
    while (entry != ancestor && tree_require(tree, probe, entry > ancestor, TREE_DIRECTORY_BELOW,
                                             "entry outside its subtree")) {
        char name[ESPFS_MAX_NAME + 1];
        const size_t length = espfs_child_name(tree, probe, &parent, entry, name);
        reverse(name, length);
        if (path->len > start)
            g_string_append_c(path, '/');
        g_string_append_len(path, name, (gssize)length);
        tree_require(tree, probe, path->len - start <= ESPFS_MAX_PATH, TREE_DIRECTORY_ENTRY,
                     "path too long");
        entry = parent.entry;
        parent = espfs_directory_parent(tree, probe, &parent);
    }
    if (probe->fault)
        g_string_truncate(path, start);
    reverse(path->str + start, path->len - start);
}

/* Sorted by number, entries come directory by directory, in the order of the directories' paths.
 * What remains is to merge each directory's files with its subdirectories, so the files wait on a
 * stack of open directories until the next subdirectory's name has passed them. */
typedef struct {
    EspfsDirectory directory;
    size_t path_length; /* with the final slash */
    size_t next;        /* the files that wait, in `entries` */
    size_t end;
} OpenDirectory;

typedef struct {
    const EspfsTree *tree;
    EspfsProbe *probe;
    const uint64_t *entries;
    size_t count;
    size_t taken; /* the entries before this one belong to directories that have been opened */
    GArray *open;
    GString *path;
    GString *previous;
    EspfsPathFunc *func;
    void *data;
    bool stopped;
} Merge;

static bool merging(const Merge *merge)
{
    return !merge->stopped && !merge->probe->fault;
}

static OpenDirectory *innermost(const Merge *merge)
{
    return &g_array_index(merge->open, OpenDirectory, merge->open->len - 1);
}

/* Gives out the innermost directory's files: those before `limit`, or all if that is NULL. */
static void give_files(Merge *merge, const char *limit)
{
    OpenDirectory *top = innermost(merge);
    for (; top->next < top->end && merging(merge); top->next++) {
        const uint64_t entry = merge->entries[top->next];
        char name[ESPFS_MAX_NAME + 1];
        const size_t length =
            espfs_child_name(merge->tree, merge->probe, &top->directory, entry, name);
        if (limit && strcmp(name, limit) > 0)
            return;

        GString *path = g_string_truncate(merge->path, top->path_length);
        g_string_append_len(path, name, (gssize)length);
        if (!tree_require(merge->tree, merge->probe, strcmp(merge->previous->str, path->str) < 0,
                          TREE_DIRECTORY_ENTRY, "directories out of order") ||
            !tree_require(merge->tree, merge->probe, path->len <= ESPFS_MAX_PATH,
                          TREE_DIRECTORY_ENTRY, "path too long"))
            return;
        g_string_append_len(g_string_truncate(merge->previous, 0), path->str, (gssize)path->len);
        merge->stopped = !merge->func(merge->data, entry, path->str, path->len);
    }
}

static void push_directory(Merge *merge, const EspfsDirectory *directory)
{
    OpenDirectory opened = {*directory, merge->path->len, merge->taken, merge->taken};
    while (opened.end < merge->count && directory->first <= merge->entries[opened.end] &&
           merge->entries[opened.end] < directory->end)
        opened.end++;
    merge->taken = opened.end;
    g_array_append_val(merge->open, opened);
}

static void open_subdirectory(Merge *merge, const EspfsDirectory *directory)
{
    char name[ESPFS_MAX_NAME + 2];
    const size_t length = espfs_child_name(merge->tree, merge->probe, &innermost(merge)->directory,
                                           directory->entry, name);
    memcpy(name + length, "/", 2);
    give_files(merge, name);
    g_string_append(g_string_truncate(merge->path, innermost(merge)->path_length), name);
    tree_require(merge->tree, merge->probe, merge->path->len <= ESPFS_MAX_PATH,
                 TREE_DIRECTORY_ENTRY, "path too long");
    push_directory(merge, directory);
}

static void close_directory(Merge *merge)
{
    give_files(merge, NULL);
    g_array_set_size(merge->open, merge->open->len - 1);
}

/* Closes and opens directories until the next entry's is the innermost. `descent` is scratch. */
static void advance(Merge *merge, GArray *descent)
{
    const size_t taken = merge->taken;
    EspfsDirectory directory =
        espfs_directory_holding(merge->tree, merge->probe, merge->entries[taken]);

    g_array_set_size(descent, 0);
    while (merging(merge) && directory.number != innermost(merge)->directory.number) {
        if (directory.number > innermost(merge)->directory.number) {
            g_array_append_val(descent, directory);
            directory = espfs_directory_parent(merge->tree, merge->probe, &directory);
        } else if (tree_require(merge->tree, merge->probe, merge->open->len > 1,
                                TREE_DIRECTORY_BELOW, "entry outside its subtree")) {
            close_directory(merge);
        }
    }
    for (unsigned i = descent->len; i > 0 && merging(merge); i--)
        open_subdirectory(merge, &g_array_index(descent, EspfsDirectory, i - 1));
    tree_require(merge->tree, merge->probe, merge->stopped || merge->taken > taken,
                 TREE_DIRECTORY_FIRST, "directories overlap");
}

static int compare_entries(const void *left, const void *right)
{
    const uint64_t a = *(const uint64_t *)left;
    const uint64_t b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

void espfs_tree_sorted_paths(const EspfsTree *tree, EspfsProbe *probe, uint64_t ancestor,
                             uint64_t *entries, size_t count, EspfsPathFunc *func, void *data)
{
    if (count == 0)
        return;
    qsort(entries, count, sizeof *entries, compare_entries);

    g_autoptr(GArray) open = g_array_new(false, false, sizeof(OpenDirectory));
    g_autoptr(GArray) descent = g_array_new(false, false, sizeof(EspfsDirectory));
    g_autoptr(GString) path = g_string_new(NULL);
    g_autoptr(GString) previous = g_string_new(NULL);
    Merge merge = {tree, probe, entries, count, 0, open, path, previous, func, data, false};
    const EspfsDirectory top = espfs_directory_at(tree, probe, ancestor);

    tree_require(tree, probe, top.number > 0, TREE_KIND_MODE, "not a directory");
    push_directory(&merge, &top);
    while (merge.taken < count && merging(&merge))
        advance(&merge, descent);
    while (open->len > 0)
        close_directory(&merge);
}

/* Walks `rest` from *entry, putting the targets of symlinks in their place. Returns an errno. */
static int resolve(const EspfsTree *tree, EspfsProbe *probe, GString *rest, EspfsResolve how,
                   uint64_t *entry)
{
    unsigned symlinks = 0;
    for (size_t at = 0; at < rest->len && !probe->fault;) {
        if (!S_ISDIR(espfs_tree_mode(tree, probe, *entry, NULL)))
            return ENOTDIR;
        at += strspn(rest->str + at, "/");
        const size_t length = strcspn(rest->str + at, "/");
        g_autofree char *name = g_strndup(rest->str + at, length);
        at += length;

        if (length == 0 || strcmp(name, ".") == 0)
            continue;
        if (strcmp(name, "..") == 0) {
            if (*entry == ESPFS_ROOT)
                return ENOENT;
            *entry = espfs_tree_parent(tree, probe, *entry);
            continue;
        }
        const uint64_t child = espfs_tree_lookup(tree, probe, *entry, name);
        if (child == ESPFS_NO_ENTRY)
            return ENOENT;
        const bool follow =
            how == ESPFS_RESOLVE_FOLLOW || (how == ESPFS_RESOLVE_PARENTS && at < rest->len);
        if (!follow || !S_ISLNK(espfs_tree_mode(tree, probe, child, NULL))) {
            *entry = child;
            continue;
        }

        char target[ESPFS_MAX_TARGET + 1];
        espfs_tree_target(tree, probe, child, target);
        if (target[0] == '/')
            return ENOENT;
        if (++symlinks > MAX_SYMLINKS)
            return ELOOP;
        g_string_prepend(g_string_erase(rest, 0, (gssize)at), target);
        at = 0;
    }
    return 0;
}

bool espfs_tree_resolve(const EspfsTree *tree, uint64_t start, const char *path, EspfsResolve how,
                        uint64_t *entry, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(tree);
    g_autoptr(GString) rest = g_string_new(path);
    uint64_t found = path[0] == '/' ? ESPFS_ROOT : start;

    const int code = resolve(tree, &probe, rest, how, &found);
    if (!espfs_probe_end(&probe, error))
        return false;
    if (code != 0)
        return espfs_fail(error, code, "%s: %s", path, g_strerror(code));
    *entry = found;
    return true;
}
