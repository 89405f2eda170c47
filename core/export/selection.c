#include "core/export/selection.h"

#include "core/base/path.h"

#include <errno.h>
#include <string.h>

struct EspfsSelection {
    EspfsArchive *archive;
    GHashTable *chosen;    /* of entries */
    GHashTable *ancestors; /* of those */
    GPtrArray *paths;      /* of the chosen entries */
    size_t strip;
};

typedef struct {
    const EspfsSelection *selection;
    const EspfsReporter *reporter;
    EspfsItemFunc *func;
    void *data;
    uint64_t inside; /* the chosen directory that the walk is in, or ESPFS_NO_ENTRY */
} Walk;

static bool choose(EspfsSelection *selection, const char *name, GError **error)
{
    const EspfsTree *tree = selection->archive->tree;
    uint64_t entry;
    if (!espfs_tree_resolve(tree, ESPFS_ROOT, name, ESPFS_RESOLVE_PARENTS, &entry, error))
        return false;
    g_hash_table_add(selection->chosen, GUINT_TO_POINTER(entry));

    EspfsProbe probe = espfs_tree_probe(tree);
    GString *path = g_string_new(NULL);
    espfs_tree_path(tree, &probe, ESPFS_ROOT, entry, path);
    g_ptr_array_add(selection->paths, g_string_free(path, FALSE));
    while (entry != ESPFS_ROOT) {
        entry = espfs_tree_parent(tree, &probe, entry);
        g_hash_table_add(selection->ancestors, GUINT_TO_POINTER(entry));
    }
    return espfs_probe_end(&probe, error);
}

EspfsSelection *espfs_selection_new(EspfsArchive *archive, const char *const *paths, size_t strip,
                                    GError **error)
{
    static const char *const everything[] = {"", NULL};
    g_autoptr(EspfsSelection) selection = g_new(EspfsSelection, 1);
    *selection =
        (EspfsSelection){archive, g_hash_table_new(NULL, NULL), g_hash_table_new(NULL, NULL),
                         g_ptr_array_new_with_free_func(g_free), strip};
    for (const char *const *path = *paths ? paths : everything; *path; path++)
        if (!choose(selection, *path, error))
            return NULL;
    return g_steal_pointer(&selection);
}

void espfs_selection_free(EspfsSelection *selection)
{
    g_hash_table_unref(selection->chosen);
    g_hash_table_unref(selection->ancestors);
    g_ptr_array_unref(selection->paths);
    g_free(selection);
}

EspfsArchive *espfs_selection_archive(const EspfsSelection *selection)
{
    return selection->archive;
}

bool espfs_selection_merges(const EspfsSelection *selection)
{
    return selection->strip > 0;
}

static const char *strip_path(const EspfsSelection *selection, const char *path)
{
    for (size_t i = 0; i < selection->strip && *path; i++) {
        path += strcspn(path, "/");
        path += *path == '/';
    }
    return path;
}

void espfs_selection_path(const EspfsSelection *selection, EspfsProbe *probe, uint64_t entry,
                          GString *path)
{
    espfs_tree_path(selection->archive->tree, probe, ESPFS_ROOT, entry, path);
    g_string_erase(path, 0, strip_path(selection, path->str) - path->str);
}

static void warn_of_damage(const EspfsReporter *reporter, const char *path, const GError *cause)
{
    espfs_warn(reporter, "%s: %s", *path ? path : ".", cause->message);
}

EspfsWalkStep espfs_skip_damage(const EspfsReporter *reporter, const char *path, GError *cause,
                                GError **error)
{
    if (cause->code != EBADMSG) {
        g_propagate_error(error, cause);
        return ESPFS_WALK_FAIL;
    }
    warn_of_damage(reporter, path, cause);
    g_error_free(cause);
    return ESPFS_WALK_SKIP;
}

static void on_damage(void *data, const char *path, const GError *cause)
{
    const Walk *walk = data;
    const GPtrArray *chosen = walk->selection->paths;
    bool matters = walk->inside != ESPFS_NO_ENTRY;
    for (size_t i = 0; i < chosen->len && !matters; i++)
        matters = espfs_path_within(chosen->pdata[i], path);
    if (matters)
        warn_of_damage(walk->reporter, path, cause);
}

/* A file whose attributes are damaged is still worth having. */
static EspfsWalkStep deliver(const Walk *walk, const EspfsVisit *visit, bool selected,
                             GError **error)
{
    const EspfsTree *tree = walk->selection->archive->tree;
    EspfsProbe probe = espfs_tree_probe(tree);
    EspfsItem item = {.visit = visit, .selected = selected};
    GError *cause = NULL;
    char target[ESPFS_MAX_TARGET + 1];
    if (S_ISLNK(visit->stat.mode)) {
        espfs_tree_target(tree, &probe, visit->entry, target);
        if (!espfs_probe_end(&probe, &cause))
            return espfs_skip_damage(walk->reporter, visit->path, cause, error);
        item.target = target;
    }
    g_autofree EspfsXattr *xattrs = NULL;
    if (visit->stat.has_xattrs) {
        size_t count;
        xattrs = espfs_tree_xattrs(tree, &probe, visit->entry, &count);
        if (espfs_probe_end(&probe, &cause)) {
            item.xattrs = xattrs;
            item.xattr_count = count;
        } else if (visit->leaving) {
            g_error_free(cause); /* reported on entering */
        } else {
            g_prefix_error(&cause, "extended attributes: ");
            if (espfs_skip_damage(walk->reporter, visit->path, cause, error) == ESPFS_WALK_FAIL)
                return ESPFS_WALK_FAIL;
        }
    }
    return walk->func(walk->data, &item, error);
}

/* The root stands for all the directories that are stripped, and has the metadata of none. */
static EspfsWalkStep deliver_stripped(const Walk *walk, const EspfsVisit *visit, bool selected,
                                      GError **error)
{
    const size_t strip = walk->selection->strip;
    if (visit->depth == 0 || strip == 0)
        return deliver(walk, visit, selected && strip == 0, error);
    if (visit->depth <= strip)
        return ESPFS_WALK_CONTINUE;
    EspfsVisit stripped = *visit;
    stripped.path = strip_path(walk->selection, visit->path);
    stripped.depth -= strip;
    return deliver(walk, &stripped, selected, error);
}

static EspfsWalkStep on_visit(void *data, const EspfsVisit *visit, GError **error)
{
    Walk *walk = data;
    const void *key = GUINT_TO_POINTER(visit->entry);
    const bool inside = walk->inside != ESPFS_NO_ENTRY;
    const bool selected = inside || g_hash_table_contains(walk->selection->chosen, key);
    if (!selected && !g_hash_table_contains(walk->selection->ancestors, key))
        return ESPFS_WALK_SKIP;

    const EspfsWalkStep step = deliver_stripped(walk, visit, selected, error);
    if (visit->leaving && visit->entry == walk->inside)
        walk->inside = ESPFS_NO_ENTRY;
    else if (selected && !inside && S_ISDIR(visit->stat.mode) && step == ESPFS_WALK_CONTINUE)
        walk->inside = visit->entry;
    return step;
}

bool espfs_selection_walk(const EspfsSelection *selection, const EspfsReporter *reporter,
                          EspfsItemFunc *func, void *data, GError **error)
{
    Walk walk = {selection, reporter, func, data, ESPFS_NO_ENTRY};
    const EspfsVisitor visitor = {on_visit, on_damage, &walk};
    return espfs_tree_walk(selection->archive->tree, ESPFS_ROOT, &visitor, error);
}
