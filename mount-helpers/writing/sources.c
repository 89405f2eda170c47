#include "mount-helpers/writing/sources.h"

#include "core/base/path.h"
#include "core/ingest/directory.h"
#include "core/ingest/unpack.h"

#include <stdlib.h>
#include <string.h>

struct SourceList {
    bool unpack;
    bool listed; /* the sources are the default revisions */
    EspfsRepository *repository;
    GPtrArray *sources;
    GPtrArray *destinations; /* one for each source, and a NULL */
};

void source_list_free(SourceList *list)
{
    g_clear_pointer(&list->repository, espfs_repository_free);
    g_ptr_array_unref(list->sources);
    g_ptr_array_unref(list->destinations);
    g_free(list);
}

/* For "." and "..", the name of the directory that they stand for. */
static char *base_name(const char *path)
{
    g_autofree char *name = g_path_get_basename(path);
    if (strcmp(name, ".") != 0 && strcmp(name, "..") != 0)
        return g_steal_pointer(&name);
    g_autofree char *real = realpath(path, NULL);
    return g_path_get_basename(real ? real : "/");
}

/* Checks a source. Returns the name that it would go under, and tells whether it is a tree. */
static char *examine(const SourceList *list, const char *source, bool *tree, GError **error)
{
    *tree = true;
    if (list->listed)
        return g_strdup(source +
                        (g_str_has_prefix(source, ESPFS_GIT_TAGS) ? strlen(ESPFS_GIT_TAGS) : 0));
    if (list->repository)
        return espfs_repository_check(list->repository, source, error) ? g_strdup(source) : NULL;
    if (list->unpack && strcmp(source, "-") == 0)
        return espfs_unpacked_name(source);

    struct stat status;
    if ((list->unpack || list->sources->len == 1 ? stat : lstat)(source, &status) != 0) {
        espfs_fail_errno(error, "%s", source);
        return NULL;
    }
    if (list->unpack)
        return espfs_unpacked_name(source);
    *tree = S_ISDIR(status.st_mode);
    return base_name(source);
}

static bool add_destination(SourceList *list, const SourceRequest *request, const char *source,
                            GError **error)
{
    bool tree;
    g_autofree char *name = examine(list, source, &tree, error);
    if (!name)
        return false;
    const bool sole = request->operands[0] && !request->operands[1];
    const bool root = sole && tree && request->sole_is_root && !list->repository;

    g_autoptr(GString) path = g_string_new(NULL);
    if (request->place && (!espfs_path_join(path, request->place) || (sole && path->len == 0)))
        return espfs_fail(error, EINVAL, "--as: '%s' is not a path below the archive's root",
                          request->place);
    const size_t above = path->len;
    if (!root && !(sole && request->place) && (!espfs_path_join(path, name) || path->len == above))
        return espfs_fail(error, EINVAL, "%s: has no name to go under in the archive", source);
    g_ptr_array_add(list->destinations, g_strdup(path->str));
    return true;
}

/* Orders paths so that those within one come right after it. */
static int compare_destinations(const void *left, const void *right, void *destinations)
{
    char *const *paths = destinations;
    const char *first = paths[*(const guint *)left], *second = paths[*(const guint *)right];
    while (*first && *first == *second)
        first++, second++;
    const int first_rank = *first == '/' ? 1 : 2 * (unsigned char)*first;
    const int second_rank = *second == '/' ? 1 : 2 * (unsigned char)*second;
    return first_rank - second_rank;
}

static bool check_overlaps(const SourceList *list, GError **error)
{
    char **sources = (char **)list->sources->pdata, **paths = (char **)list->destinations->pdata;
    g_autoptr(GArray) order = g_array_new(FALSE, FALSE, sizeof(guint));
    for (guint i = 0; i < list->sources->len; i++)
        g_array_append_val(order, i);
    g_array_sort_with_data(order, compare_destinations, paths);
    for (guint i = 1; i < order->len; i++) {
        const guint first = g_array_index(order, guint, i - 1);
        const guint second = g_array_index(order, guint, i);
        if (espfs_path_within(paths[second], paths[first]))
            return espfs_fail(error, EINVAL, "%s: would share the name '%s' with %s",
                              sources[second], paths[first], sources[first]);
    }
    return true;
}

static bool list_sources(SourceList *list, const SourceRequest *request,
                         const EspfsReporter *reporter, GError **error)
{
    for (char *const *operand = request->operands; *operand; operand++)
        g_ptr_array_add(list->sources, g_strdup(*operand));
    if (!request->repository)
        return true;
    list->repository = espfs_repository_open(request->repository, request->memory, error);
    list->listed = list->sources->len == 0;
    return list->repository && (!list->listed || espfs_repository_list(list->repository, reporter,
                                                                       list->sources, error));
}

SourceList *source_list_new(const SourceRequest *request, const EspfsReporter *reporter,
                            GError **error)
{
    g_autoptr(SourceList) list = g_new0(SourceList, 1);
    list->unpack = request->unpack;
    list->sources = g_ptr_array_new_with_free_func(g_free);
    list->destinations = g_ptr_array_new_with_free_func(g_free);
    if (!list_sources(list, request, reporter, error))
        return NULL;
    for (guint i = 0; i < list->sources->len; i++)
        if (!add_destination(list, request, list->sources->pdata[i], error))
            return NULL;
    g_ptr_array_add(list->destinations, NULL);
    return check_overlaps(list, error) ? g_steal_pointer(&list) : NULL;
}

const char *const *source_list_destinations(const SourceList *list)
{
    return (const char *const *)list->destinations->pdata;
}

bool source_list_take(SourceList *list, const EspfsIngest *ingest, GError **error)
{
    const guint count = list->sources->len;
    g_autofree EspfsPlacement *sources = g_new(EspfsPlacement, count);
    for (guint i = 0; i < count; i++)
        sources[i] = (EspfsPlacement){list->sources->pdata[i], list->destinations->pdata[i]};
    if (!list->unpack && !list->repository)
        return espfs_ingest_files(ingest, sources, count, error);

    /* Its caches are given back before the archive is written. */
    g_autoptr(EspfsRepository) repository = g_steal_pointer(&list->repository);
    for (const EspfsPlacement *source = sources; source < sources + count; source++)
        if (!(repository ? espfs_ingest_revision(ingest, repository, source->path,
                                                 source->destination, error)
                         : espfs_ingest_members(ingest, source->path, source->destination, error)))
            return false;
    return true;
}
