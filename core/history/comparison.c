/* A stack of tasks takes the place of recursion. A pair of entries with one name gives up to two:
 * a change of the entries themselves, which sorts as the name, and a look inside them, which sorts
 * as the name and a slash. */
#include "core/history/comparison.h"

#include "core/search/world_readable.h"

enum {
    INSIDE = '/', /* in place of a status */
    TASKS_PER_POLL = 256,
};

typedef struct {
    char status;
    uint64_t before;
    uint64_t after;
    size_t prefix; /* the length of the path before its key */
    char *key;     /* with ESPFS_COMPARE_PATHS, but for the first pair */
} Task;

struct EspfsComparison {
    const EspfsTree *tree;
    EspfsProbe *probe;
    EspfsCompareFlags flags;
    const EspfsCancel *cancel;
    GError *cancelled;
    unsigned steps;
    GArray *tasks; /* the next is last */
    GArray *pairs;
    GString *path;
};

typedef struct {
    uint64_t entry;
    uint32_t mode; /* 0 if there is no entry */
    uint32_t content;
} Side;

static void clear_task(void *task)
{
    g_free(((Task *)task)->key);
}

EspfsComparison *espfs_comparison_new(const EspfsTree *tree, EspfsProbe *probe,
                                      EspfsCompareFlags flags, const EspfsCancel *cancel)
{
    EspfsComparison *comparison = g_new(EspfsComparison, 1);
    *comparison = (EspfsComparison){
        .tree = tree,
        .probe = probe,
        .flags = flags,
        .cancel = cancel,
        .tasks = g_array_new(false, false, sizeof(Task)),
        .pairs = g_array_new(false, false, sizeof(EspfsEntryPair)),
        .path = g_string_new(NULL),
    };
    g_array_set_clear_func(comparison->tasks, clear_task);
    return comparison;
}

void espfs_comparison_free(EspfsComparison *comparison)
{
    g_array_unref(comparison->tasks);
    g_array_unref(comparison->pairs);
    g_string_free(comparison->path, true);
    g_clear_error(&comparison->cancelled);
    g_free(comparison);
}

uint64_t espfs_if_public(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry)
{
    if (entry == ESPFS_NO_ENTRY)
        return entry;
    const bool directory = S_ISDIR(espfs_tree_mode(tree, probe, entry, NULL));
    return espfs_all_may(tree, probe, entry, S_IROTH | (directory ? S_IXOTH : 0)) ? entry
                                                                                  : ESPFS_NO_ENTRY;
}

static Side side_of(const EspfsComparison *comparison, uint64_t entry)
{
    if (comparison->flags & ESPFS_COMPARE_PUBLIC)
        entry = espfs_if_public(comparison->tree, comparison->probe, entry);
    Side side = {.entry = entry};
    if (entry != ESPFS_NO_ENTRY)
        side.mode = espfs_tree_mode(comparison->tree, comparison->probe, entry, &side.content);
    return side;
}

static bool targets_differ(const EspfsTree *tree, EspfsProbe *probe, uint64_t a, uint64_t b)
{
    char first[ESPFS_MAX_TARGET + 1], second[ESPFS_MAX_TARGET + 1];
    espfs_tree_target(tree, probe, a, first);
    espfs_tree_target(tree, probe, b, second);
    return strcmp(first, second) != 0;
}

static bool xattrs_differ(const EspfsTree *tree, EspfsProbe *probe, uint64_t a, uint64_t b)
{
    size_t count, other_count;
    g_autofree EspfsXattr *first = espfs_tree_xattrs(tree, probe, a, &count);
    g_autofree EspfsXattr *second = espfs_tree_xattrs(tree, probe, b, &other_count);
    bool differ = count != other_count;
    for (size_t i = 0; i < count && !differ; i++)
        differ = strcmp(first[i].name, second[i].name) != 0 || first[i].size != second[i].size ||
                 memcmp(first[i].value, second[i].value, first[i].size) != 0;
    return differ;
}

/* For two entries of one type, and apart from what is below them. */
static bool sides_differ(const EspfsComparison *comparison, Side a, Side b)
{
    const EspfsTree *tree = comparison->tree;
    EspfsProbe *probe = comparison->probe;
    if (a.mode != b.mode || a.content != b.content ||
        (S_ISLNK(a.mode) && targets_differ(tree, probe, a.entry, b.entry)))
        return true;
    const bool metadata = comparison->flags & ESPFS_COMPARE_METADATA;
    if (!metadata && !S_ISCHR(a.mode) && !S_ISBLK(a.mode))
        return false;

    const EspfsStat first = espfs_tree_stat(tree, probe, a.entry);
    const EspfsStat second = espfs_tree_stat(tree, probe, b.entry);
    if (first.device_major != second.device_major || first.device_minor != second.device_minor)
        return true;
    return metadata && (first.mtime != second.mtime || first.mtime_nsec != second.mtime_nsec ||
                        first.uid != second.uid || first.gid != second.gid ||
                        ((first.has_xattrs || second.has_xattrs) &&
                         xattrs_differ(tree, probe, a.entry, b.entry)));
}

static void push(EspfsComparison *comparison, char status, uint64_t before, uint64_t after,
                 bool named)
{
    Task task = {status, before, after, comparison->path->len, NULL};
    if (named) {
        char name[ESPFS_MAX_NAME + 1];
        espfs_tree_name(comparison->tree, comparison->probe, MIN(before, after), name);
        task.key = g_strconcat(name, status == INSIDE ? "/" : "", NULL);
    }
    g_array_append_val(comparison->tasks, task);
}

static bool has_children(const EspfsComparison *comparison, Side side)
{
    if (!S_ISDIR(side.mode))
        return false;
    const EspfsEntryRange range =
        espfs_tree_children(comparison->tree, comparison->probe, side.entry);
    return range.first < range.end;
}

static void push_pair(EspfsComparison *comparison, EspfsEntryPair pair, bool named)
{
    static const Side absent = {.entry = ESPFS_NO_ENTRY};
    Side a = side_of(comparison, pair.a), b = side_of(comparison, pair.b);
    if (S_ISDIR(a.mode) && S_ISDIR(b.mode)) {
        push(comparison, INSIDE, a.entry, b.entry, named);
    } else if (has_children(comparison, a)) {
        push(comparison, INSIDE, a.entry, ESPFS_NO_ENTRY, named);
        a = absent;
    } else if (has_children(comparison, b)) {
        push(comparison, INSIDE, ESPFS_NO_ENTRY, b.entry, named);
        b = absent;
    }

    if (a.mode && b.mode && (a.mode & S_IFMT) != (b.mode & S_IFMT))
        push(comparison, 'T', a.entry, b.entry, named);
    else if (a.mode && b.mode && sides_differ(comparison, a, b))
        push(comparison, 'M', a.entry, b.entry, named);
    else if (!a.mode != !b.mode)
        push(comparison, a.mode ? 'D' : 'A', a.entry, b.entry, named);
}

static EspfsEntryRange children_of(const EspfsComparison *comparison, uint64_t directory)
{
    if (directory == ESPFS_NO_ENTRY)
        return (EspfsEntryRange){0};
    return espfs_tree_children(comparison->tree, comparison->probe, directory);
}

/* As espfs_tree_unequal_children(), but leaves out none. */
static void pair_all_children(EspfsComparison *comparison, uint64_t before, uint64_t after)
{
    EspfsEntryRange a = children_of(comparison, before), b = children_of(comparison, after);
    while ((a.first < a.end || b.first < b.end) && !comparison->probe->fault) {
        int order = (a.first == a.end) - (b.first == b.end);
        if (order == 0) {
            char first[ESPFS_MAX_NAME + 1], second[ESPFS_MAX_NAME + 1];
            espfs_tree_name(comparison->tree, comparison->probe, a.first, first);
            espfs_tree_name(comparison->tree, comparison->probe, b.first, second);
            order = strcmp(first, second);
        }
        const EspfsEntryPair pair = {order <= 0 ? a.first++ : ESPFS_NO_ENTRY,
                                     order >= 0 ? b.first++ : ESPFS_NO_ENTRY};
        g_array_append_val(comparison->pairs, pair);
    }
}

static int compare_backwards(const void *left, const void *right)
{
    return strcmp(((const Task *)right)->key, ((const Task *)left)->key);
}

static void look_inside(EspfsComparison *comparison, uint64_t before, uint64_t after)
{
    const bool named = comparison->flags & ESPFS_COMPARE_PATHS;
    GArray *pairs = g_array_set_size(comparison->pairs, 0);
    if (comparison->flags & ESPFS_COMPARE_METADATA)
        pair_all_children(comparison, before, after);
    else
        espfs_tree_unequal_children(comparison->tree, comparison->probe, before, after, pairs);

    GArray *tasks = comparison->tasks;
    const guint first = tasks->len;
    for (guint i = 0; i < pairs->len; i++)
        push_pair(comparison, g_array_index(pairs, EspfsEntryPair, i), named);
    if (named && tasks->len > first)
        qsort(&g_array_index(tasks, Task, first), tasks->len - first, sizeof(Task),
              compare_backwards);
}

void espfs_comparison_begin(EspfsComparison *comparison, uint64_t before, uint64_t after)
{
    g_array_set_size(comparison->tasks, 0);
    g_string_truncate(comparison->path, 0);
    push_pair(comparison, (EspfsEntryPair){before, after}, false);
}

bool espfs_comparison_next(EspfsComparison *comparison, EspfsChange *change)
{
    GArray *tasks = comparison->tasks;
    while (tasks->len > 0 && !comparison->probe->fault && !comparison->cancelled) {
        const Task task = g_array_index(tasks, Task, tasks->len - 1);
        if (task.key)
            g_string_append(g_string_truncate(comparison->path, task.prefix), task.key);
        g_array_set_size(tasks, tasks->len - 1);
        if (++comparison->steps % TASKS_PER_POLL == 0)
            espfs_cancelled(comparison->cancel, &comparison->cancelled);
        if (task.status != INSIDE) {
            *change = (EspfsChange){task.status, task.before, task.after, comparison->path->str};
            return true;
        }
        look_inside(comparison, task.before, task.after);
    }
    return false;
}

bool espfs_comparison_check(const EspfsComparison *comparison, GError **error)
{
    if (!comparison->cancelled)
        return espfs_probe_end(comparison->probe, error);
    g_propagate_error(error, g_error_copy(comparison->cancelled));
    return false;
}

static bool find_directory(const EspfsTree *tree, const char *path, uint64_t *entry, GError **error)
{
    if (!espfs_tree_resolve(tree, ESPFS_ROOT, path, ESPFS_RESOLVE_FOLLOW, entry, error))
        return false;
    EspfsProbe probe = espfs_tree_probe(tree);
    const uint32_t mode = espfs_tree_mode(tree, &probe, *entry, NULL);
    return espfs_probe_end(&probe, error) &&
           (S_ISDIR(mode) || espfs_fail(error, ENOTDIR, "%s: %s", path, g_strerror(ENOTDIR)));
}

bool espfs_compare_directories(const EspfsTree *tree, const char *before, const char *after,
                               bool metadata, EspfsChangeFunc *func, void *data, GError **error)
{
    uint64_t a, b;
    if (!find_directory(tree, before, &a, error) || !find_directory(tree, after, &b, error))
        return false;

    EspfsProbe probe = espfs_tree_probe(tree);
    g_autoptr(EspfsComparison) comparison = espfs_comparison_new(
        tree, &probe, ESPFS_COMPARE_PATHS | (metadata ? ESPFS_COMPARE_METADATA : 0), NULL);
    look_inside(comparison, a, b);
    for (EspfsChange change; espfs_comparison_next(comparison, &change);)
        if (!espfs_probe_end(&probe, error) || !func(data, &change, error))
            return !*error;
    return espfs_probe_end(&probe, error);
}
