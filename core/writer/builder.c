#include "core/writer/builder.h"

#include "core/writer/draft_private.h"
#include "core/writer/ledger.h"
#include "core/writer/staging.h"

#include <errno.h>

enum {
    MOST_ORPHANED_PERCENT = 20
};

struct EspfsBuilder {
    char *path;
    EspfsPackerOptions options;
    EspfsStaging *staging;
    EspfsArchive *base; /* or NULL */
    GHashTable *superseded;
    bool regroup;
    bool rewrite;        /* into a new file; settled once there is an output */
    EspfsOutput *output; /* NULL until the packer asks for it */
    EspfsPacker *packer;
    EspfsDraft *draft;
    EspfsLedger *ledger;
    bool *keep; /* per content, during the commit */
};

/* Finding out which of the base's contents are in use takes time that an append does not have. */
static void mark_base_contents(EspfsBuilder *builder)
{
    if (builder->base && builder->rewrite && builder->keep)
        espfs_draft_mark_grafts(builder->draft, builder->keep);
}

static EspfsOutput *open_output(void *data, bool *rewrite, GError **error)
{
    EspfsBuilder *builder = data;
    const int in_place = builder->base ? espfs_staging_in_place(builder->staging) : -1;

    builder->rewrite |= *rewrite || in_place < 0;
    *rewrite = builder->rewrite;
    mark_base_contents(builder);
    if (!espfs_draft_check_base(builder->draft, error))
        return NULL;
    if (!builder->rewrite)
        builder->output = espfs_output_append(in_place, builder->base->container, error);
    else if (!builder->base || espfs_staging_begin(builder->staging, error))
        builder->output = espfs_output_new(espfs_staging_fd(builder->staging), builder->path);
    return builder->output;
}

static void begin_store(EspfsBuilder *builder)
{
    const EspfsPackerTarget target = {
        .base = builder->base ? builder->base->store : NULL,
        .regroup = builder->regroup,
        .open = open_output,
        .data = builder,
    };
    builder->packer = espfs_packer_new(&target, &builder->options);
    builder->draft = espfs_draft_new(builder->packer);
}

static EspfsBuilder *builder_new(const char *path, EspfsStaging *staging,
                                 const EspfsPackerOptions *options)
{
    if (!staging)
        return NULL;
    EspfsBuilder *builder = g_new(EspfsBuilder, 1);
    *builder = (EspfsBuilder){
        .path = g_strdup(path),
        .options = *options,
        .staging = staging,
        .superseded = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
        .ledger = espfs_ledger_new(),
    };
    return builder;
}

EspfsBuilder *espfs_builder_create(const char *path, bool force, const EspfsPackerOptions *options,
                                   GError **error)
{
    const EspfsStageMode mode = force ? ESPFS_STAGE_REPLACE : ESPFS_STAGE_NEW;
    EspfsBuilder *builder = builder_new(path, espfs_staging_new(path, mode, error), options);
    if (builder)
        begin_store(builder);
    return builder;
}

EspfsBuilder *espfs_builder_extend(const char *path, const EspfsPackerOptions *options,
                                   GError **error)
{
    return builder_new(path, espfs_staging_lock(path, error), options);
}

void espfs_builder_free(EspfsBuilder *builder)
{
    if (!builder)
        return;
    g_clear_pointer(&builder->ledger, espfs_ledger_free);
    g_clear_pointer(&builder->draft, espfs_draft_free);
    g_clear_pointer(&builder->packer, espfs_packer_free);
    g_clear_pointer(&builder->output, espfs_output_free);
    g_clear_pointer(&builder->staging, espfs_staging_free);
    g_hash_table_unref(builder->superseded);
    g_free(builder->path);
    g_free(builder);
}

void espfs_builder_compact(EspfsBuilder *builder)
{
    builder->regroup = builder->rewrite = true;
}

void espfs_builder_supersede(EspfsBuilder *builder, const char *path)
{
    g_hash_table_add(builder->superseded, g_strdup(path));
}

static bool vacate_path(EspfsBuilder *builder, const char *path, bool replace, GError **error)
{
    const EspfsNode node = espfs_draft_find(builder->draft, ESPFS_ROOT_NODE, path);
    espfs_ledger_drop(builder->ledger, path);
    if (node == ESPFS_NO_NODE)
        return true;
    if (!replace && !g_hash_table_contains(builder->superseded, path))
        return espfs_fail(error, EEXIST, "%s: already exists in %s", *path ? path : ".",
                          builder->path);
    espfs_draft_remove(builder->draft, node);
    builder->rewrite |= replace;
    return true;
}

bool espfs_builder_load(EspfsBuilder *builder, EspfsArchive *base, const char *const *vacate,
                        bool replace, GError **error)
{
    builder->base = base;
    begin_store(builder);
    espfs_draft_set_base(builder->draft, base->tree);
    if (!espfs_ledger_load(builder->ledger, base, error))
        return false;
    for (; *vacate; vacate++)
        if (!vacate_path(builder, *vacate, replace, error))
            return false;
    return espfs_draft_check_base(builder->draft, error);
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

bool espfs_builder_covers(const EspfsBuilder *builder, const char *path)
{
    return espfs_ledger_covers(builder->ledger, path);
}

bool espfs_builder_is_output(const EspfsBuilder *builder, const struct stat *status)
{
    return espfs_staging_involves(builder->staging, status);
}

/* Compares each new directory with the last snapshot that the base has beside it. */
static EspfsChanges compare_with_base(EspfsBuilder *builder)
{
    const EspfsTree *tree = builder->base->tree;
    EspfsProbe *probe = &builder->draft->probe;
    const EspfsSnapshots *snapshots = espfs_ledger_base(builder->ledger);
    g_autoptr(GHashTable) parents = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    g_autoptr(GHashTable) latest = g_hash_table_new(NULL, NULL);

    for (uint32_t i = snapshots->count; i-- > 0;) {
        const char *path = snapshots->list[i].path;
        const uint64_t entry = g_hash_table_add(parents, g_path_get_dirname(path))
                                   ? espfs_descend(tree, probe, ESPFS_ROOT, path)
                                   : ESPFS_NO_ENTRY;
        if (entry != ESPFS_NO_ENTRY)
            g_hash_table_insert(latest, GUINT_TO_POINTER(espfs_tree_parent(tree, probe, entry)),
                                GUINT_TO_POINTER(entry));
    }
    return espfs_draft_compare(builder->draft, latest);
}

/* Fills in `contents`, whose numbers are to be `numbers`. */
static bool write_store(EspfsBuilder *builder, uint32_t *numbers, DraftContents *contents,
                        GError **error)
{
    const uint32_t count = espfs_packer_count(builder->packer);
    g_autofree bool *keep = builder->keep = g_new0(bool, count + 1ULL);

    espfs_draft_mark_contents(builder->draft, keep);
    if (builder->output)
        mark_base_contents(builder);
    const bool ok = espfs_draft_check_base(builder->draft, error) &&
                    espfs_packer_finish(builder->packer, keep, numbers, error);
    builder->keep = NULL;
    g_clear_pointer(&builder->packer, espfs_packer_free);

    const uint32_t settled =
        builder->base && !builder->rewrite ? espfs_store_count(builder->base->store) : 0;
    *contents = (DraftContents){.first_moved = settled, .numbers = numbers, .count = settled};
    for (uint32_t content = settled; content < count; content++)
        contents->count += keep[content];
    return ok;
}

/* Retires the base's sections that have `tag`, but for the first `kept` of them. */
static void retire(const EspfsBuilder *builder, uint32_t tag, uint32_t kept)
{
    const EspfsContainer *container = builder->base->container;
    for (uint32_t section = 0, seen = 0; section < container->section_count; section++)
        if (container->sections[section].tag == tag && seen++ >= kept)
            espfs_output_drop(builder->output, section);
}

static bool write_tables(EspfsBuilder *builder, const DraftContents *contents, GError **error)
{
    const uint32_t layers = builder->rewrite ? 0 : espfs_draft_layers_to_keep(builder->draft);
    g_autoptr(GArray) snapshots = g_array_new(false, false, sizeof(uint32_t));
    espfs_output_use_small_pages(builder->output);
    if (!espfs_draft_write(builder->draft, layers, contents, builder->output, error) ||
        !espfs_ledger_write(builder->ledger, builder->output, builder->rewrite ? NULL : snapshots,
                            error))
        return false;
    g_clear_pointer(&builder->draft, espfs_draft_free);
    if (builder->base && !builder->rewrite) {
        retire(builder, ESPFS_TAG_TREE, layers);
        retire(builder, ESPFS_TAG_PIECES, 0);
        retire(builder, ESPFS_TAG_SNAPSHOTS, snapshots->len);
    }
    return true;
}

/* No table counts the contents that superseded paths have left without a name, so they are weighed
 * whenever there are more. */
static bool has_many_orphans(EspfsBuilder *builder)
{
    const EspfsStore *store = builder->base->store;
    g_autofree bool *used = g_new0(bool, espfs_packer_count(builder->packer) + 1ULL);
    double all = 0, orphaned = 0;

    espfs_draft_mark_contents(builder->draft, used);
    espfs_draft_mark_grafts(builder->draft, used);
    for (uint32_t content = 0; content < espfs_store_count(store); content++) {
        const uint64_t size = espfs_store_info(store, &builder->draft->probe, content).data_size;
        all += (double)size;
        orphaned += used[content] ? 0 : (double)size;
    }
    return orphaned > all * MOST_ORPHANED_PERCENT / 100;
}

bool espfs_builder_commit(EspfsBuilder *builder, EspfsBuildSummary *summary, GError **error)
{
    g_autofree uint32_t *numbers = g_new(uint32_t, espfs_packer_count(builder->packer) + 1ULL);
    const DraftTotals totals = summary ? espfs_draft_totals(builder->draft) : (DraftTotals){0};
    EspfsBuildSummary result = {.files = totals.files, .bytes = totals.bytes};
    DraftContents contents;

    if (builder->base) {
        result.changes = compare_with_base(builder);
        result.changes.unchanged += totals.copied;
        result.old_size = espfs_map_size(builder->base->container->map);
        if (!builder->output && g_hash_table_size(builder->superseded) > 0)
            builder->rewrite |= has_many_orphans(builder);
    }
    if (!write_store(builder, numbers, &contents, error) ||
        !write_tables(builder, &contents, error) ||
        (!builder->rewrite && !espfs_staging_check_name(builder->staging, error)) ||
        !espfs_output_finish(builder->output, &result.archive_size, error))
        return false;
    if (summary)
        *summary = result;
    return !builder->rewrite || espfs_staging_commit(builder->staging, error);
}
