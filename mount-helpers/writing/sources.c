#include "mount-helpers/writing/sources.h"

#include "core/base/path.h"
#include "core/ingest/pipe.h"
#include "core/ingest/unpack.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

typedef enum {
    SOURCE_FILE, /* of any type */
    SOURCE_STREAM,
    SOURCE_MEMBERS,
    SOURCE_REVISION,
} SourceKind;

typedef struct Source Source;
struct Source {
    SourceKind kind;
    const char *path;
    char *destination;
    char *base;          /* as in an EspfsPlacement */
    const Source *outer; /* likewise */
    guint slot;          /* among the placements */
    EspfsRevision *revision;
};

struct SourceList {
    const SourceRequest *request;
    GString *place; /* plain; empty if there is none */
    bool sole;
    EspfsRepository *repository;
    GPtrArray *revisions;
    GPtrArray *sources;
    GPtrArray *nested; /* those that have an outer one, in order of destination */
};

static void free_source(void *data)
{
    Source *source = data;
    if (!source)
        return;
    g_free(source->destination);
    g_free(source->base);
    g_free(source);
}

void source_list_free(SourceList *list)
{
    g_clear_pointer(&list->repository, espfs_repository_free);
    g_clear_pointer(&list->revisions, g_ptr_array_unref);
    g_ptr_array_unref(list->nested);
    g_ptr_array_unref(list->sources);
    g_string_free(list->place, true);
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

/* The part of a path that it keeps in an archive, as in tar: what follows the last "..". */
static const char *kept_part(const char *path)
{
    const char *kept = path + strspn(path, "/");
    for (const char *name = kept; *name;) {
        const size_t length = strcspn(name, "/");
        const bool climbs = length == 2 && name[0] == '.' && name[1] == '.';
        name += length + strspn(name + length, "/");
        if (climbs)
            kept = name;
    }
    return kept;
}

/* Whether an operand that exists is to be read to its end. Among several sources a symlink is kept,
 * unless it leads to a pipe that has no other name. */
static bool is_stream(const SourceList *list, const char *path, const struct stat *status)
{
    struct stat target;
    if (S_ISFIFO(status->st_mode))
        return true;
    if (stat(path, &target) != 0 || S_ISDIR(target.st_mode))
        return false;
    if (espfs_named_descriptor(path) >= 0)
        return true;
    if (list->sole || !S_ISFIFO(target.st_mode))
        return false;
    g_autofree char *real = realpath(path, NULL);
    return !real;
}

/* Checks a source, and finds its kind and whether it is a tree. Listed files are left to the walk,
 * as they are many and may come and go. */
static bool examine(const SourceList *list, Source *source, bool operand, bool *tree,
                    GError **error)
{
    const bool unpack = list->request->unpack;
    source->kind = unpack ? SOURCE_MEMBERS : SOURCE_FILE;
    *tree = unpack;
    if (!unpack && !operand)
        return true;
    if (strcmp(source->path, "-") == 0) {
        source->kind = unpack ? SOURCE_MEMBERS : SOURCE_STREAM;
        return unpack || list->request->place ||
               espfs_fail(error, EINVAL, "-: standard input needs a name, from --as");
    }
    struct stat status;
    if ((unpack || list->sole ? stat : lstat)(source->path, &status) != 0)
        return espfs_fail_errno(error, "%s", source->path);
    if (!unpack && is_stream(list, source->path, &status))
        source->kind = SOURCE_STREAM;
    *tree |= S_ISDIR(status.st_mode);
    return true;
}

static bool keeps_paths(const SourceRequest *request)
{
    return request->relative || (request->from_lists && !request->unpack && !request->repository);
}

/* What a source goes under, below the place. */
static char *name_of(const SourceList *list, const Source *source)
{
    if (source->kind == SOURCE_REVISION)
        return g_strdup(source->path);
    if (source->kind == SOURCE_STREAM && strcmp(source->path, "-") == 0)
        return g_strdup("stdin");
    const char *kept = kept_part(source->path);
    if (source->kind != SOURCE_MEMBERS)
        return keeps_paths(list->request) ? g_strdup(kept) : base_name(source->path);
    g_autofree char *name = espfs_unpacked_name(source->path);
    g_autofree char *directory = g_path_get_dirname(keeps_paths(list->request) ? kept : "");
    return g_build_filename(directory, name, NULL);
}

static bool place_source(const SourceList *list, Source *source, bool tree, GError **error)
{
    const SourceRequest *request = list->request;
    const bool relative = keeps_paths(request);
    const bool nameless =
        list->sole && (!relative || strcmp(source->path, "-") == 0) &&
        (request->place || (tree && !request->adding && source->kind != SOURCE_REVISION));
    g_autofree char *name = nameless ? g_strdup("") : name_of(list, source);
    g_autoptr(GString) path = g_string_new(list->place->str);

    const bool joined = espfs_path_join(path, name);
    if (nameless && request->place && path->len == 0)
        return espfs_fail(error, EINVAL, "--as: '%s' is not a path below the archive's root",
                          request->place);
    if (nameless && source->kind == SOURCE_STREAM && g_str_has_suffix(request->place, "/"))
        return espfs_fail(error, EINVAL, "--as: '%s' needs the name of a file at its end",
                          request->place);
    if (!joined || (request->adding && path->len == 0) ||
        (!nameless && !relative && path->len == list->place->len))
        return espfs_fail(error, EINVAL, "%s: has no name to go under in the archive",
                          source->path);
    source->destination = g_strdup(path->str);
    if (relative && source->kind == SOURCE_FILE)
        source->base = g_strndup(source->path, (size_t)(kept_part(source->path) - source->path));
    return true;
}

static Source *add_source(SourceList *list, const char *path)
{
    Source *source = g_new0(Source, 1);
    source->path = path;
    g_ptr_array_add(list->sources, source);
    return source;
}

static bool list_files(SourceList *list, GError **error)
{
    const SourceRequest *request = list->request;
    for (size_t i = 0; request->names[i]; i++) {
        Source *source = add_source(list, request->names[i]);
        bool tree;
        if (!examine(list, source, i < request->operands, &tree, error) ||
            !place_source(list, source, tree, error))
            return false;
    }
    return true;
}

static bool list_revisions(SourceList *list, const EspfsReporter *reporter, GError **error)
{
    const SourceRequest *request = list->request;
    const EspfsRevisionChoice choice = {request->names, request->tags, request->branches,
                                        request->commits};
    list->repository = espfs_repository_open(request->repository, request->memory, error);
    if (!list->repository)
        return false;
    if (request->from_lists && !choice.operands[0] && !choice.tags[0] && !choice.branches[0])
        return true;
    list->revisions = espfs_revisions_choose(list->repository, &choice, reporter, error);
    for (guint i = 0; list->revisions && i < list->revisions->len; i++) {
        EspfsRevision *revision = list->revisions->pdata[i];
        Source *source = add_source(list, revision->name);
        source->kind = SOURCE_REVISION;
        source->revision = revision;
        list->sole &= revision->kind == ESPFS_SNAPSHOT_NAMED && !choice.tags[0] &&
                      !choice.branches[0] && g_strcmp0(revision->name, request->names[0]) == 0;
        /* The user's own name for it says nothing of versions. */
        if (list->sole && request->place)
            revision->kind = ESPFS_SNAPSHOT_ADDED;
        if (!place_source(list, source, true, error))
            return false;
    }
    return list->revisions != NULL;
}

/* Orders sources so that those within one come right after it. */
static int by_destination(const void *left, const void *right)
{
    const char *first = (*(Source *const *)left)->destination;
    const char *second = (*(Source *const *)right)->destination;
    while (*first && *first == *second)
        first++, second++;
    const int first_rank = *first == '/' ? 1 : 2 * (unsigned char)*first;
    const int second_rank = *second == '/' ? 1 : 2 * (unsigned char)*second;
    return first_rank - second_rank;
}

/* Whether two sources keep their paths from the same directory, so that they can only overlap in
 * the archive as they do on disk. */
static bool have_one_base(const Source *first, const Source *second)
{
    if (!first->base || !second->base)
        return false;
    if (strcmp(first->base, second->base) == 0)
        return true;
    g_autofree char *one = g_canonicalize_filename(first->base, NULL);
    g_autofree char *other = g_canonicalize_filename(second->base, NULL);
    return strcmp(one, other) == 0;
}

static bool find_overlaps(SourceList *list, GError **error)
{
    g_autoptr(GPtrArray) order = g_ptr_array_sized_new(list->sources->len);
    g_ptr_array_extend(order, list->sources, NULL, NULL);
    g_ptr_array_sort(order, by_destination);

    const Source *outer = NULL;
    for (guint i = 0; i < order->len; i++) {
        Source *source = order->pdata[i];
        if (!outer || !espfs_path_within(source->destination, outer->destination)) {
            outer = source;
            continue;
        }
        if (!have_one_base(source, outer)) {
            g_autofree char *here = g_path_get_dirname(kept_part(source->path));
            g_autofree char *there = g_path_get_dirname(kept_part(outer->path));
            const bool curable =
                !keeps_paths(list->request) && !list->repository && strcmp(here, there) != 0;
            return espfs_fail(error, EINVAL, "%s: would share the name '%s' with %s%s",
                              source->path, outer->destination, outer->path,
                              curable ? " (--relative keeps their paths)" : "");
        }
        source->outer = outer;
        g_ptr_array_add(list->nested, source);
    }
    return true;
}

SourceList *source_list_new(const SourceRequest *request, const EspfsReporter *reporter,
                            GError **error)
{
    g_autoptr(SourceList) list = g_new0(SourceList, 1);
    list->request = request;
    list->place = g_string_new(NULL);
    list->sole = request->operands == 1 && !request->from_lists;
    list->sources = g_ptr_array_new_with_free_func(free_source);
    list->nested = g_ptr_array_new();
    if (request->place && !espfs_path_join(list->place, request->place)) {
        espfs_fail(error, EINVAL, "--as: '%s' is not a path below the archive's root",
                   request->place);
        return NULL;
    }
    const bool listed =
        request->repository ? list_revisions(list, reporter, error) : list_files(list, error);
    return listed && find_overlaps(list, error) ? g_steal_pointer(&list) : NULL;
}

bool source_list_is_empty(const SourceList *list)
{
    return list->sources->len == 0;
}

/* A revision of the archive that lies within `path` or holds it, as "dev" would "dev/x"; or NULL.
 */
static const char *nested_revision(const EspfsSnapshots *snapshots, GHashTable *holders,
                                   const char *path)
{
    for (const char *slash = path; (slash = strchr(slash + 1, '/'));) {
        g_autofree char *above = g_strndup(path, (size_t)(slash - path));
        const EspfsSnapshot *outer = espfs_snapshots_find(snapshots, above);
        if (outer && outer->commit[0])
            return outer->path;
    }
    return g_hash_table_lookup(holders, path);
}

/* From each directory above a revision to the path of one. */
static GHashTable *holders_of_revisions(const EspfsSnapshots *snapshots)
{
    GHashTable *holders = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    for (uint32_t i = 0; i < snapshots->count; i++) {
        const char *path = snapshots->list[i].path;
        for (const char *slash = path;
             snapshots->list[i].commit[0] && (slash = strchr(slash + 1, '/'));)
            g_hash_table_insert(holders, g_strndup(path, (size_t)(slash - path)),
                                (void *)(uintptr_t)path);
    }
    return holders;
}

bool source_list_update(SourceList *list, const EspfsArchive *base, GPtrArray *moved,
                        const EspfsReporter *reporter, GError **error)
{
    g_autoptr(EspfsSnapshots) snapshots = espfs_snapshots_read(base, error);
    if (!snapshots)
        return false;
    g_autoptr(GHashTable) holders = holders_of_revisions(snapshots);
    guint kept = 0;
    for (guint i = 0; i < list->sources->len; i++) {
        Source *source = g_steal_pointer(&list->sources->pdata[i]);
        const EspfsSnapshot *old = espfs_snapshots_find(snapshots, source->destination);
        const bool present = old && strcmp(old->commit, source->revision->id) == 0;
        const char *other =
            present ? NULL : nested_revision(snapshots, holders, source->destination);
        if (other)
            espfs_warn(reporter,
                       "%s: left out, as the snapshot %s is in its way; remove that to take it",
                       source->destination, other);
        if (present || other) {
            free_source(source);
            continue;
        }
        if (old && old->commit[0])
            g_ptr_array_add(moved, source->destination);
        list->sources->pdata[kept++] = source;
    }
    g_ptr_array_set_size(list->sources, (gint)kept);
    return true;
}

GPtrArray *source_list_destinations(const SourceList *list)
{
    GPtrArray *paths = g_ptr_array_new();
    /* Sources that keep their paths are one tree, which is new or replaced as a whole. */
    const bool whole = keeps_paths(list->request) && list->place->len > 0;
    if (whole)
        g_ptr_array_add(paths, list->place->str);
    for (guint i = 0; !whole && i < list->sources->len; i++) {
        const Source *source = list->sources->pdata[i];
        if (!source->outer)
            g_ptr_array_add(paths, source->destination);
    }
    g_ptr_array_add(paths, NULL);
    return paths;
}

static bool take_revisions(SourceList *list, const EspfsIngest *ingest, GError **error)
{
    /* git and its caches are gone before the archive is written. */
    g_autoptr(EspfsRepository) repository = g_steal_pointer(&list->repository);
    g_autoptr(EspfsGitWalk) walk =
        espfs_git_walk_new(ingest, repository, list->request->walk.archive);
    const char *series = list->sole && list->request->place ? NULL : list->place->str;

    espfs_excludes_set_origin(ingest->excludes, list->request->repository);
    for (guint i = 0; i < list->sources->len; i++) {
        const Source *source = list->sources->pdata[i];
        if (!espfs_ingest_revision(walk, source->revision, source->destination, series, error))
            return false;
    }
    return true;
}

static EspfsPlacement placement_of(const SourceList *list, const Source *source)
{
    return (EspfsPlacement){
        .path = source->path,
        .destination = source->destination,
        .sole = list->sole,
        .base = source->base,
        .mirrored = list->place->len + (list->place->len > 0),
    };
}

static bool take_files(const SourceList *list, const EspfsIngest *ingest, GError **error)
{
    g_autofree EspfsPlacement *placements = g_new(EspfsPlacement, list->sources->len);
    guint count = 0;
    for (guint i = 0; i < list->sources->len; i++) {
        Source *source = list->sources->pdata[i];
        if (source->kind == SOURCE_FILE && !source->outer) {
            source->slot = count;
            placements[count++] = placement_of(list, source);
        }
    }
    for (guint i = 0; i < list->nested->len; i++) {
        const Source *source = list->nested->pdata[i];
        placements[count] = placement_of(list, source);
        placements[count++].outer = &placements[source->outer->slot];
    }
    return count == 0 || espfs_ingest_files(ingest, placements, count, &list->request->walk, error);
}

static void record(const EspfsIngest *ingest, const char *path)
{
    espfs_builder_record(ingest->builder,
                         &(EspfsSnapshot){.path = path, .kind = ESPFS_SNAPSHOT_ADDED});
}

bool source_list_take(SourceList *list, const EspfsIngest *ingest, GError **error)
{
    if (list->repository)
        return take_revisions(list, ingest, error);
    EspfsDraft *draft = espfs_builder_draft(ingest->builder);
    g_autofree char *above = g_path_get_dirname(list->place->str);
    const bool above_is_new = espfs_draft_find(draft, ESPFS_ROOT_NODE, above) == ESPFS_NO_NODE;

    /* Pipes come first, so that their writers need not wait for a long walk. */
    for (guint i = 0; i < list->sources->len; i++) {
        const Source *source = list->sources->pdata[i];
        if (source->kind != SOURCE_FILE &&
            !(source->kind == SOURCE_STREAM ? espfs_ingest_pipe : espfs_ingest_members)(
                ingest, source->path, source->destination, error))
            return false;
    }
    if (!take_files(list, ingest, error))
        return false;

    /* A file is no snapshot, but a directory that was made for it is, unless that lies in one. */
    const EspfsNode placed = espfs_draft_find(draft, ESPFS_ROOT_NODE, list->place->str);
    const bool is_file = placed != ESPFS_NO_NODE && !S_ISDIR(espfs_draft_mode(draft, placed));
    if (is_file && above_is_new && !espfs_builder_covers(ingest->builder, above))
        record(ingest, above);
    else if (list->place->len > 0)
        record(ingest, list->place->str);
    for (guint i = 0; list->request->adding && list->place->len == 0 && i < list->sources->len;
         i++) {
        const Source *source = list->sources->pdata[i];
        if (!source->outer)
            record(ingest, source->destination);
    }
    return true;
}
