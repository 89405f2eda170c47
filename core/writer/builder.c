#include "core/writer/builder.h"

#include "core/writer/draft_private.h"
#include "core/writer/ledger.h"
#include "core/writer/staging.h"

struct EspfsBuilder {
    EspfsStaging *staging;
    EspfsOutput *output;
    EspfsPacker *packer;
    EspfsDraft *draft;
    EspfsLedger *ledger;
    EspfsPackerOptions options;
    EspfsArchive *base;
};

static EspfsOutput *open_output(void *builder, bool *rewrite, GError **error G_GNUC_UNUSED)
{
    *rewrite = true;
    return ((EspfsBuilder *)builder)->output;
}

static void begin_store(EspfsBuilder *builder, EspfsStore *base)
{
    const EspfsPackerTarget target = {.base = base, .open = open_output, .data = builder};
    g_clear_pointer(&builder->draft, espfs_draft_free);
    espfs_packer_free(builder->packer);
    builder->packer = espfs_packer_new(&target, &builder->options);
    builder->draft = espfs_draft_new(builder->packer);
}

static EspfsBuilder *builder_new(const char *path, EspfsStageMode mode,
                                 const EspfsPackerOptions *options, GError **error)
{
    EspfsStaging *staging = espfs_staging_new(path, mode, error);
    if (!staging)
        return NULL;

    EspfsBuilder *builder = g_new0(EspfsBuilder, 1);
    builder->staging = staging;
    builder->output = espfs_output_new(espfs_staging_fd(staging), path);
    builder->options = *options;
    begin_store(builder, NULL);
    builder->ledger = espfs_ledger_new();
    return builder;
}

EspfsBuilder *espfs_builder_create(const char *path, bool force, const EspfsPackerOptions *options,
                                   GError **error)
{
    return builder_new(path, force ? ESPFS_STAGE_REPLACE : ESPFS_STAGE_NEW, options, error);
}

void espfs_builder_free(EspfsBuilder *builder)
{
    if (!builder)
        return;
    g_clear_pointer(&builder->ledger, espfs_ledger_free);
    g_clear_pointer(&builder->draft, espfs_draft_free);
    g_clear_pointer(&builder->packer, espfs_packer_free);
    g_clear_pointer(&builder->base, espfs_archive_free);
    g_clear_pointer(&builder->output, espfs_output_free);
    g_clear_pointer(&builder->staging, espfs_staging_free);
    g_free(builder);
}

/* Copies a file table into a draft. The contents keep the numbers of the table's store. */
typedef struct {
    const EspfsTree *tree;
    EspfsDraft *draft;
    GArray *ancestors;  /* of EspfsNode, by depth */
    GHashTable *linked; /* inode -> node, for files with several names */
} Loader;

static bool put_copy(Loader *loader, EspfsNode parent, const EspfsVisit *visit, EspfsNode *node,
                     GError **error)
{
    const EspfsStat *stat = &visit->stat;
    EspfsMetadata metadata = {
        .mode = stat->mode,
        .uid = stat->uid,
        .gid = stat->gid,
        .mtime = stat->mtime,
        .mtime_nsec = stat->mtime_nsec,
        .device_major = stat->device_major,
        .device_minor = stat->device_minor,
        .content = stat->content,
    };
    char target[ESPFS_MAX_TARGET + 1];
    g_autofree EspfsXattr *xattrs = NULL;

    if (S_ISLNK(stat->mode) || stat->has_xattrs) {
        EspfsProbe probe = espfs_tree_probe(loader->tree);
        if (S_ISLNK(stat->mode))
            espfs_tree_target(loader->tree, &probe, visit->entry, target);
        xattrs = espfs_tree_xattrs(loader->tree, &probe, visit->entry, &metadata.xattr_count);
        metadata.target = target;
        metadata.xattrs = xattrs;
        if (!espfs_probe_end(&probe, error))
            return false;
    }
    return espfs_draft_put(loader->draft, parent, visit->name, &metadata, node, error);
}

static bool load_entry(Loader *loader, const EspfsVisit *visit, GError **error)
{
    const EspfsNode parent = g_array_index(loader->ancestors, EspfsNode, visit->depth);
    const bool linked = visit->stat.nlink > 1 && !S_ISDIR(visit->stat.mode);
    void *inode = GUINT_TO_POINTER(visit->stat.inode);
    EspfsNode node = linked ? GPOINTER_TO_UINT(g_hash_table_lookup(loader->linked, inode)) : 0;

    if (node != 0)
        return espfs_draft_link(loader->draft, parent, visit->name, node, error);
    if (!put_copy(loader, parent, visit, &node, error))
        return false;
    if (linked)
        g_hash_table_insert(loader->linked, inode, GUINT_TO_POINTER(node));
    g_array_set_size(loader->ancestors, (unsigned)visit->depth + 1);
    g_array_append_val(loader->ancestors, node);
    return true;
}

static EspfsWalkStep visit_to_load(void *loader, const EspfsVisit *visit, GError **error)
{
    return visit->leaving || load_entry(loader, visit, error) ? ESPFS_WALK_CONTINUE
                                                              : ESPFS_WALK_FAIL;
}

static bool load_tree(EspfsDraft *draft, const EspfsTree *tree, GError **error)
{
    g_autoptr(GArray) ancestors = g_array_new(false, false, sizeof(EspfsNode));
    g_autoptr(GHashTable) linked = g_hash_table_new(NULL, NULL);
    Loader loader = {tree, draft, ancestors, linked};
    const EspfsVisitor visitor = {.visit = visit_to_load, .data = &loader};
    const EspfsNode root = ESPFS_ROOT_NODE;

    g_array_append_val(ancestors, root);
    return espfs_tree_walk(tree, ESPFS_ROOT, &visitor, error);
}

static bool vacate_paths(EspfsDraft *draft, const char *archive, const char *const *paths,
                         bool replace, GError **error)
{
    for (; *paths; paths++) {
        const EspfsNode node = espfs_draft_find(draft, ESPFS_ROOT_NODE, *paths);
        if (node == ESPFS_NO_NODE)
            continue;
        if (!replace)
            return espfs_fail(error, EEXIST, "%s: already exists in %s", **paths ? *paths : ".",
                              archive);
        espfs_draft_remove(draft, node);
    }
    return true;
}

EspfsBuilder *espfs_builder_extend(const char *path, const EspfsPackerOptions *options,
                                   GError **error)
{
    return builder_new(path, ESPFS_STAGE_UPDATE, options, error);
}

bool espfs_builder_load(EspfsBuilder *builder, EspfsArchive *base, const char *const *vacate,
                        bool replace, GError **error)
{
    builder->base = espfs_archive_open(espfs_map_path(base->container->map), 0, error);
    if (!builder->base)
        return false;
    begin_store(builder, builder->base->store);
    for (const char *const *path = vacate; *path; path++)
        espfs_ledger_drop(builder->ledger, *path);
    return espfs_ledger_load(builder->ledger, base, error) &&
           load_tree(builder->draft, base->tree, error) &&
           vacate_paths(builder->draft, espfs_map_path(base->container->map), vacate, replace,
                        error);
}

EspfsPacker *espfs_builder_packer(const EspfsBuilder *builder)
{
    return builder->packer;
}

EspfsDraft *espfs_builder_draft(const EspfsBuilder *builder)
{
    return builder->draft;
}

void espfs_builder_record(EspfsBuilder *builder, const EspfsSnapshot *snapshot)
{
    const EspfsNode node = espfs_draft_find(builder->draft, ESPFS_ROOT_NODE, snapshot->path);
    if (node != ESPFS_NO_NODE && S_ISDIR(espfs_draft_mode(builder->draft, node)))
        espfs_ledger_record(builder->ledger, snapshot);
}

bool espfs_builder_is_output(const EspfsBuilder *builder, const struct stat *status)
{
    return espfs_staging_involves(builder->staging, status);
}

/* Sets *contents to the number that the store has. */
static bool write_store(EspfsBuilder *builder, uint32_t *contents, GError **error)
{
    const uint32_t count = espfs_packer_count(builder->packer);
    g_autofree bool *keep = g_new0(bool, count + 1ULL);
    g_autofree uint32_t *numbers = g_new(uint32_t, count + 1ULL);

    espfs_draft_mark_contents(builder->draft, keep);
    if (!espfs_packer_finish(builder->packer, keep, numbers, error))
        return false;
    espfs_draft_renumber(builder->draft, numbers);
    g_clear_pointer(&builder->packer, espfs_packer_free);

    *contents = 0;
    for (uint32_t content = 0; content < count; content++)
        *contents += keep[content];
    return true;
}

static bool write_tree(EspfsBuilder *builder, uint32_t contents, GError **error)
{
    g_autoptr(GPtrArray) columns = espfs_draft_encode(builder->draft, contents);
    g_clear_pointer(&builder->draft, espfs_draft_free);
    return espfs_output_section(builder->output, ESPFS_TAG_TREE, columns, NULL, error);
}

/* Only the store knows the contents' sizes, so this reads what has been written. */
static bool summarise(const EspfsBuilder *builder, uint64_t size, EspfsBuildSummary *summary,
                      GError **error)
{
    g_autofree char *path = espfs_staging_path(builder->staging);
    g_autoptr(EspfsArchive) archive = espfs_archive_open(path, 0, error);
    EspfsTreeSummary tree;
    if (!archive || !espfs_tree_summarise(archive->tree, &tree, error))
        return false;
    *summary = (EspfsBuildSummary){tree.files, tree.bytes, size};
    return true;
}

bool espfs_builder_commit(EspfsBuilder *builder, EspfsBuildSummary *summary, GError **error)
{
    uint32_t contents;
    uint64_t size;
    return write_store(builder, &contents, error) && write_tree(builder, contents, error) &&
           espfs_ledger_write(builder->ledger, builder->output, NULL, error) &&
           espfs_output_finish(builder->output, &size, error) &&
           (!summary || summarise(builder, size, summary, error)) &&
           espfs_staging_commit(builder->staging, error);
}
