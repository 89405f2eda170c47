#include "fs/history.h"

#include "core/base/path.h"
#include "core/history/counts.h"
#include "core/history/versions.h"
#include "fs/errands.h"
#include "fs/hits.h"
#include "fs/names.h"

enum {
    NAME_OVERHEAD = 64 /* about what a name in a list takes besides its bytes */
};

/* The symlinks of .versions/NAME. */
typedef struct {
    GPtrArray *names;    /* oldest first */
    GHashTable *entries; /* by name */
} Links;

static const EspfsHistory *place(Fs *fs, uint64_t directory, EspfsWhereabouts *where,
                                 GError **error)
{
    const EspfsAudience audience = {fs->root, fs->options->query == FS_QUERY_PUBLIC, true};
    const EspfsHistory *history =
        espfs_history_once(fs_nodes_history(fs->nodes), fs->archive, &audience, error);
    return history && espfs_history_place(history, directory, where, error) ? history : NULL;
}

bool fs_has_versions(Fs *fs, uint64_t directory, bool *has, GError **error)
{
    g_auto(EspfsWhereabouts) where = {0};
    const bool placed = place(fs, directory, &where, error);
    *has = where.state;
    return placed;
}

static bool covers(const EspfsWhereabouts *where, const EspfsState *state)
{
    return where->state || espfs_path_within(state->record->path, where->path);
}

bool fs_has_history(Fs *fs, uint64_t directory, bool *has, GError **error)
{
    g_auto(EspfsWhereabouts) where = {0};
    const EspfsHistory *history = place(fs, directory, &where, error);
    *has = false;
    for (uint32_t i = 0; history && i < history->count && !*has; i++)
        *has = covers(&where, &history->states[i]);
    return history;
}

bool fs_history_write(const FsNode *pattern, EspfsQuery *query, const EspfsSink *sink,
                      const EspfsCancel *cancel, GError **error)
{
    g_auto(EspfsWhereabouts) where = {0};
    const EspfsHistory *history = place(pattern->fs, pattern->is.directory, &where, error);
    g_autoptr(GArray) shifts =
        history ? espfs_shifts(history, query, where.state ? where.path : "", cancel, error) : NULL;
    if (!shifts)
        return false;

    g_autoptr(GString) line = g_string_new(NULL);
    for (guint i = 0; i < shifts->len; i++) {
        const EspfsShift *shift = &g_array_index(shifts, EspfsShift, i);
        if (!covers(&where, shift->state))
            continue;
        espfs_append_shift(g_string_truncate(line, 0), shift);
        if (!sink->write(sink->data, line->str, line->len, error))
            return false;
    }
    return true;
}

static FsCost cost_of(const GPtrArray *names)
{
    FsCost cost = {.memory = NAME_OVERHEAD};
    for (guint i = 0; i < names->len; i++)
        cost.memory += NAME_OVERHEAD + strlen(names->pdata[i]);
    return cost;
}

static void *find_names(void *subject, const EspfsCancel *cancel, FsCost *cost, GError **error)
{
    const FsNode *node = subject;
    g_auto(EspfsWhereabouts) where = {0};
    const EspfsHistory *history = place(node->fs, node->is.directory, &where, error);
    GPtrArray *names = history ? espfs_versioned_names(history, &where, cancel, error) : NULL;
    if (names)
        *cost = cost_of(names);
    return names;
}

static void free_names(void *names)
{
    g_ptr_array_unref(names);
}

static void *find_links(void *subject, const EspfsCancel *cancel, FsCost *cost, GError **error)
{
    const FsNode *node = subject;
    g_auto(EspfsWhereabouts) where = {0};
    const EspfsHistory *history = place(node->fs, node->is.directory, &where, error);
    g_autoptr(GArray) versions =
        history ? espfs_versions_of_child(history, &where, node->name, cancel, error) : NULL;
    if (!versions)
        return NULL;

    Links *links = g_new(Links, 1);
    links->names = g_ptr_array_new_with_free_func(g_free);
    links->entries = g_hash_table_new(g_str_hash, g_str_equal);
    for (guint i = 0; i < versions->len; i++) {
        const EspfsVersion *version = &g_array_index(versions, EspfsVersion, i);
        if (version->status == 'D')
            continue;
        char *name = fs_name_version(version->state->name, links->names->len);
        g_ptr_array_add(links->names, name);
        g_hash_table_insert(links->entries, name, GSIZE_TO_POINTER(version->entry));
    }
    *cost = cost_of(links->names);
    return links;
}

static void free_links(void *data)
{
    Links *links = data;
    g_hash_table_unref(links->entries);
    g_ptr_array_unref(links->names);
    g_free(links);
}

static const FsRecipe names_recipe = {find_names, free_names, fs_node_hold, fs_node_release};
static const FsRecipe links_recipe = {find_links, free_links, fs_node_hold, fs_node_release};

static int compare_names(const void *name, const void *member)
{
    return strcmp(name, *(char *const *)member);
}

bool fs_past_names_have(fuse_req_t request, FsNode *node, const char *name, bool *have,
                        GError **error)
{
    g_autoptr(FsItem) item = fs_answer(request, &node->result, &names_recipe, node, error);
    if (!item)
        return false;
    const GPtrArray *names = fs_item_value(item);
    *have =
        names->len > 0 && bsearch(name, names->pdata, names->len, sizeof(void *), compare_names);
    return true;
}

bool fs_past_names_list(FsNode *node, FsDirents *listing, GError **error)
{
    g_autoptr(FsItem) item = fs_answer(listing->request, &node->result, &names_recipe, node, error);
    if (!item)
        return false;
    const GPtrArray *names = fs_item_value(item);
    for (uint64_t i = MAX(listing->from, FS_DOTS) - FS_DOTS; i < names->len && !listing->full; i++)
        fs_dirents_add_name(listing, FS_DOTS + i, names->pdata[i],
                            fs_node_id(node->id, names->pdata[i]), S_IFDIR);
    return true;
}

/* 0 if there is no such link: no version is the root. */
static fuse_ino_t link_id(const FsNode *node, const Links *links, const char *name)
{
    const uint64_t entry = GPOINTER_TO_SIZE(g_hash_table_lookup(links->entries, name));
    return entry ? fs_hit_id(node->is.directory, entry) : 0;
}

bool fs_version_lookup(fuse_req_t request, FsNode *node, const char *name, FsEntry *entry,
                       GError **error)
{
    g_autoptr(FsItem) item = fs_answer(request, &node->result, &links_recipe, node, error);
    if (!item)
        return false;
    const fuse_ino_t id = link_id(node, fs_item_value(item), name);
    return id == 0 || fs_hit_stat(node->fs, id, entry, error);
}

bool fs_versions_list(FsNode *node, FsDirents *listing, GError **error)
{
    g_autoptr(FsItem) item = fs_answer(listing->request, &node->result, &links_recipe, node, error);
    if (!item)
        return false;
    const Links *links = fs_item_value(item);
    const GPtrArray *names = links->names;
    for (uint64_t i = MAX(listing->from, FS_DOTS) - FS_DOTS; i < names->len && !listing->full; i++)
        fs_dirents_add_name(listing, FS_DOTS + i, names->pdata[i],
                            link_id(node, links, names->pdata[i]), S_IFLNK);
    return true;
}
