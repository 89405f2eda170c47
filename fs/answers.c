#include "fs/answers.h"

#include "fs/history.h"
#include "fs/names.h"

#include <inttypes.h>

static void *search(void *subject, const EspfsCancel *cancel, FsCost *cost, GError **error);
static void *write_view(void *subject, const EspfsCancel *cancel, FsCost *cost, GError **error);

static void free_matches(void *data)
{
    FsMatches *matches = data;
    espfs_result_free(matches->result);
    g_free(matches->starts);
    g_free(matches);
}

static void free_text(void *spool)
{
    espfs_spool_free(spool);
}

static const FsRecipe matches_recipe = {search, free_matches, fs_node_hold, fs_node_release};
static const FsRecipe text_recipe = {write_view, free_text, fs_node_hold, fs_node_release};

static FsItem *get_matches(FsNode *pattern, const EspfsCancel *cancel, GError **error)
{
    return fs_cache_get(pattern->fs->cache, &pattern->result, &matches_recipe, pattern, cancel,
                        error);
}

EspfsQuery *fs_compile_pattern(const FsNode *querydir, const char *name, GError **error)
{
    g_autofree char *pattern = fs_parse_pattern(name);
    return espfs_query_new(pattern, strlen(pattern), querydir->is.flags, error);
}

/* Takes over `result`. */
static FsMatches *new_matches(EspfsResult *result, FsCost *cost)
{
    FsMatches *matches = g_new(FsMatches, 1);
    matches->result = result;
    matches->files = espfs_result_files(result, &matches->count);
    matches->starts = g_new0(uint64_t, matches->count + 1);
    for (size_t i = 0; i < matches->count; i++)
        if (!g_uint64_checked_add(&matches->starts[i + 1], matches->starts[i],
                                  matches->files[i].size))
            matches->starts[i + 1] = UINT64_MAX;
    cost->memory = espfs_result_memory(result) + matches->count * sizeof *matches->starts;
    return matches;
}

static void *search(void *subject, const EspfsCancel *cancel, FsCost *cost, GError **error)
{
    const FsNode *pattern = subject;
    const Fs *fs = pattern->fs;
    EspfsScope scope = {
        .entry = pattern->is.directory,
        .public_only = fs->options->query == FS_QUERY_PUBLIC,
        .public_root = fs->root,
        .max_hits = fs->options->max_hits,
    };
    FsNode *outer = fs_node_pattern_above(pattern);
    g_autoptr(FsItem) within = outer ? get_matches(outer, cancel, error) : NULL;
    if (outer && !within)
        return NULL;
    if (within)
        scope.within = ((const FsMatches *)fs_item_value(within))->result;

    g_autoptr(EspfsQuery) query = fs_compile_pattern(pattern->parent, pattern->name, error);
    EspfsResult *result = query ? espfs_search(fs->archive, query, &scope, cancel, error) : NULL;
    return result ? new_matches(result, cost) : NULL;
}

bool fs_check_max_hits(const FsNode *pattern, const FsMatches *matches, GError **error)
{
    const uint64_t hits = espfs_result_count(matches->result);
    const uint64_t limit = pattern->fs->options->max_hits;
    return hits <= limit ||
           espfs_fail(error, EFBIG,
                      "pattern '%s': %" PRIu64 " hits are more than max_hits=%" PRIu64,
                      pattern->name, hits, limit);
}

static bool write_matches(FsNode *pattern, EspfsView view, const EspfsSink *sink,
                          const EspfsCancel *cancel, GError **error)
{
    g_autoptr(FsItem) item = get_matches(pattern, cancel, error);
    if (!item)
        return false;
    const FsMatches *matches = fs_item_value(item);
    if ((view == ESPFS_VIEW_OFFSETS || view == ESPFS_VIEW_LINES) &&
        !fs_check_max_hits(pattern, matches, error))
        return false;
    return espfs_view_write(matches->result, view, sink, cancel, error);
}

static bool write_history(const FsNode *pattern, const EspfsSink *sink, const EspfsCancel *cancel,
                          GError **error)
{
    g_autoptr(EspfsQuery) query = fs_compile_pattern(pattern->parent, pattern->name, error);
    return query && fs_history_write(pattern, query, sink, cancel, error);
}

static void *write_view(void *subject, const EspfsCancel *cancel, FsCost *cost, GError **error)
{
    const FsNode *node = subject;
    EspfsSpool *spool = espfs_spool_new();
    const EspfsSink sink = {espfs_spool_write, spool};
    if (node->is.view == FS_VIEW_HISTORY
            ? !write_history(node->parent, &sink, cancel, error)
            : !write_matches(node->parent, (EspfsView)node->is.view, &sink, cancel, error)) {
        espfs_spool_free(spool);
        return NULL;
    }
    /* An array that grows by doubling takes up to twice its length. */
    *cost = spool->bytes ? (FsCost){.memory = 2 * spool->bytes->len} : (FsCost){.on_disk = true};
    return spool;
}

FsItem *fs_matches_of(fuse_req_t request, FsNode *pattern, GError **error)
{
    return fs_answer(request, &pattern->result, &matches_recipe, pattern, error);
}

FsItem *fs_text_of(fuse_req_t request, FsNode *view, GError **error)
{
    return fs_answer(request, &view->parent->texts[view->is.view], &text_recipe, view, error);
}
