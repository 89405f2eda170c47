#include "core/archive/verify.h"

#include "core/archive/snapshots.h"
#include "core/store/sweep.h"

typedef struct {
    EspfsArchive *archive;
    const EspfsDamageSink *sink;
    GError **contents; /* what is wrong with each, or NULL */
    bool sound;
} Check;

static void report_file(void *data, const char *path, const GError *cause)
{
    Check *check = data;
    check->sound = false;
    check->sink->found(check->sink->data, path[0] ? path : ".", cause);
}

static void report_section(Check *check, const GError *cause)
{
    check->sound = false;
    check->sink->found(check->sink->data, NULL, cause);
}

static void check_sections(Check *check, unsigned threads)
{
    g_autoptr(GPtrArray) damage = g_ptr_array_new_with_free_func((GDestroyNotify)g_error_free);
    GError *error = NULL;

    espfs_container_verify(check->archive->container, damage);
    espfs_store_verify(check->archive->store, threads, damage);
    if (!espfs_tree_verify(check->archive->tree, &error) ||
        !espfs_snapshots_verify(check->archive, &error))
        g_ptr_array_add(damage, error);
    for (unsigned i = 0; i < damage->len; i++)
        report_section(check, damage->pdata[i]);
}

static void check_content(void *data, size_t content, unsigned worker G_GNUC_UNUSED)
{
    Check *check = data;
    espfs_store_verify_content(check->archive->store, (uint32_t)content, &check->contents[content]);
}

static void check_contents(Check *check, unsigned threads)
{
    EspfsStore *store = check->archive->store;
    const uint32_t count = espfs_store_count(store);
    g_autofree EspfsSweepItem *items = g_new(EspfsSweepItem, count);
    EspfsProbe probe = espfs_tree_probe(check->archive->tree);

    for (uint32_t content = 0; content < count; content++)
        items[content] =
            (EspfsSweepItem){content, espfs_store_info(store, &probe, content).data_size};
    espfs_store_sweep(store, items, count, threads, check_content, check);
}

static bool strings_are_readable(const EspfsTree *tree, const EspfsVisit *visit, GError **error)
{
    if (!S_ISLNK(visit->stat.mode) && !visit->stat.has_xattrs)
        return true;

    EspfsProbe probe = espfs_tree_probe(tree);
    char target[ESPFS_MAX_TARGET + 1];
    size_t count;
    if (S_ISLNK(visit->stat.mode))
        espfs_tree_target(tree, &probe, visit->entry, target);
    g_free(espfs_tree_xattrs(tree, &probe, visit->entry, &count));
    return espfs_probe_end(&probe, error);
}

static EspfsWalkStep check_file(void *data, const EspfsVisit *visit, GError **error G_GNUC_UNUSED)
{
    Check *check = data;
    g_autoptr(GError) cause = NULL;
    if (S_ISREG(visit->stat.mode) && check->contents[visit->stat.content])
        report_file(check, visit->path, check->contents[visit->stat.content]);
    else if (!visit->leaving && !strings_are_readable(check->archive->tree, visit, &cause))
        report_file(check, visit->path, cause);
    return ESPFS_WALK_CONTINUE;
}

static void name_damaged_files(Check *check)
{
    const EspfsVisitor visitor = {check_file, report_file, check};
    g_autoptr(GError) error = NULL;
    if (!espfs_tree_walk(check->archive->tree, ESPFS_ROOT, &visitor, &error))
        report_section(check, error);
}

bool espfs_archive_verify(EspfsArchive *archive, unsigned threads, const EspfsDamageSink *sink)
{
    const uint32_t count = espfs_store_count(archive->store);
    g_autofree GError **contents = g_new0(GError *, count);
    Check check = {archive, sink, contents, true};

    check_sections(&check, threads);
    check_contents(&check, threads);
    for (uint32_t content = 0; content < count; content++)
        check.sound &= !contents[content];
    if (!check.sound)
        name_damaged_files(&check);
    for (uint32_t content = 0; content < count; content++)
        g_clear_error(&contents[content]);
    return check.sound;
}
