/* The walk. Ending a probe costs a system call, so entries are read and checked in batches. A batch
 * ends with its first directory, and thus one batch serves all levels. */
#include "core/archive/tree_private.h"

enum {
    BATCH = 64
};

typedef struct {
    EspfsDirectory directory;
    EspfsStat stat;
    uint64_t next; /* child */
    size_t path_length;
    size_t name_offset;
    bool losing_names; /* the last child's name could not be read */
} Level;

typedef struct {
    EspfsStat stat;
    char name[ESPFS_MAX_NAME + 1];
} Item;

typedef struct {
    const EspfsTree *tree;
    const EspfsVisitor *visitor;
    GArray *levels;
    GString *path;
    Item *batch;
} Walk;

static Level *innermost(const Walk *walk)
{
    return &g_array_index(walk->levels, Level, walk->levels->len - 1);
}

static bool goes_on(EspfsWalkStep step)
{
    return step == ESPFS_WALK_CONTINUE || step == ESPFS_WALK_SKIP;
}

/* Deals with a probe that has failed at the walk's present path. */
static EspfsWalkStep pass_over(const Walk *walk, const EspfsProbe *probe, GError **error)
{
    g_autoptr(GError) cause = NULL;
    espfs_probe_end(probe, &cause);
    if (!walk->visitor->damaged || cause->code != EBADMSG) {
        g_propagate_error(error, g_steal_pointer(&cause));
        return ESPFS_WALK_FAIL;
    }
    walk->visitor->damaged(walk->visitor->data, walk->path->str, cause);
    return ESPFS_WALK_CONTINUE;
}

static EspfsWalkStep visit(const Walk *walk, uint64_t entry, const EspfsStat *stat,
                           size_t name_offset, bool leaving, GError **error)
{
    const char *path = walk->path->str;
    const EspfsVisit seen = {entry, path, path + name_offset, walk->levels->len, *stat, leaving};
    return walk->visitor->visit(walk->visitor->data, &seen, error);
}

/* Visits the entry at the walk's present path, and enters it if it is a directory. */
static EspfsWalkStep arrive(Walk *walk, uint64_t entry, const EspfsStat *stat, size_t name_offset,
                            GError **error)
{
    if (!S_ISDIR(stat->mode))
        return visit(walk, entry, stat, name_offset, false, error);

    EspfsProbe probe = espfs_tree_probe(walk->tree);
    const EspfsDirectory directory = espfs_directory_at(walk->tree, &probe, entry);
    if (!espfs_probe_end(&probe, NULL))
        return pass_over(walk, &probe, error);

    const EspfsWalkStep step = visit(walk, entry, stat, name_offset, false, error);
    if (step == ESPFS_WALK_CONTINUE) {
        const Level level = {directory,       *stat,       directory.first,
                             walk->path->len, name_offset, false};
        g_array_append_val(walk->levels, level);
    }
    return step;
}

static EspfsWalkStep leave(Walk *walk, GError **error)
{
    const Level level = *innermost(walk);
    g_array_set_size(walk->levels, walk->levels->len - 1);
    g_string_truncate(walk->path, level.path_length);
    return visit(walk, level.directory.entry, &level.stat, level.name_offset, true, error);
}

/* Makes the walk's path that of a child of `level`, or its own. Returns where the name starts. */
static size_t set_path(Walk *walk, const Level *level, const char *name)
{
    g_string_truncate(walk->path, level->path_length);
    if (level->path_length > 0 && name[0])
        g_string_append_c(walk->path, '/');
    const size_t name_offset = walk->path->len;
    g_string_append(walk->path, name);
    return name_offset;
}

/* Returns the number of children read without a fault. The next item has what is known of the one
 * that had a fault. */
static size_t read_batch(Walk *walk, EspfsProbe *probe, const Level *level)
{
    const EspfsTree *tree = walk->tree;
    const size_t wanted = MIN(level->directory.end - level->next, BATCH);
    for (size_t i = 0; i < wanted; i++) {
        Item *item = &walk->batch[i];
        const size_t length =
            espfs_child_name(tree, probe, &level->directory, level->next + i, item->name);
        item->stat = espfs_child_stat(tree, probe, &level->directory, level->next + i);
        if (!tree_require(tree, probe, level->path_length + 1 + length <= ESPFS_MAX_PATH,
                          TREE_DIRECTORY_ENTRY, "path too long"))
            return i;
        if (S_ISDIR(item->stat.mode))
            return i + 1;
    }
    return wanted;
}

static EspfsWalkStep visit_batch(Walk *walk, GError **error)
{
    const Level level = *innermost(walk);
    EspfsProbe probe = espfs_tree_probe(walk->tree);
    const size_t count = read_batch(walk, &probe, &level);

    innermost(walk)->next += MAX(count, 1);
    innermost(walk)->losing_names = count == 0 && !walk->batch[0].name[0];
    if (level.losing_names && innermost(walk)->losing_names)
        return ESPFS_WALK_CONTINUE;
    if (count == 0) {
        set_path(walk, &level, walk->batch[0].name);
        return pass_over(walk, &probe, error);
    }
    /* What came before a fault is sound unless the file has changed, which any probe tells. The
     * fault itself is met again at the start of the next batch. */
    probe = espfs_tree_probe(walk->tree);
    EspfsWalkStep step = espfs_probe_end(&probe, error) ? ESPFS_WALK_CONTINUE : ESPFS_WALK_FAIL;
    for (size_t i = 0; i < count && goes_on(step); i++) {
        const Item *item = &walk->batch[i];
        step = arrive(walk, level.next + i, &item->stat, set_path(walk, &level, item->name), error);
    }
    return step;
}

bool espfs_tree_walk(const EspfsTree *tree, uint64_t start, const EspfsVisitor *visitor,
                     GError **error)
{
    g_autoptr(GArray) levels = g_array_new(false, false, sizeof(Level));
    g_autoptr(GString) path = g_string_new(NULL);
    g_autofree Item *batch = g_new0(Item, BATCH);
    Walk walk = {tree, visitor, levels, path, batch};

    EspfsProbe probe = espfs_tree_probe(tree);
    const EspfsStat stat = espfs_tree_stat(tree, &probe, start);
    EspfsWalkStep step = espfs_probe_end(&probe, NULL) ? arrive(&walk, start, &stat, 0, error)
                                                       : pass_over(&walk, &probe, error);
    while (levels->len > 0 && goes_on(step)) {
        const Level *level = innermost(&walk);
        step = level->next < level->directory.end ? visit_batch(&walk, error) : leave(&walk, error);
    }
    return step != ESPFS_WALK_FAIL;
}
