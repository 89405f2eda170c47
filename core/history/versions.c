#include "core/history/versions.h"

#include "core/history/comparison.h"

static GArray *versions_in(const EspfsHistory *history, const uint64_t *trace, EspfsProbe *probe,
                           EspfsCompareFlags flags, const EspfsCancel *cancel, GError **error)
{
    flags |= history->audience.public_only ? ESPFS_COMPARE_PUBLIC : 0;
    g_autoptr(EspfsComparison) comparison =
        espfs_comparison_new(history->archive->tree, probe, flags, cancel);
    g_autoptr(GArray) versions = g_array_new(false, false, sizeof(EspfsVersion));
    for (uint32_t i = 0; i < history->count; i++) {
        const uint64_t before = espfs_trace_before(history, trace, i);
        EspfsVersion version = {&history->states[i], 'M', trace[i]};
        if (before == ESPFS_NO_ENTRY && trace[i] == ESPFS_NO_ENTRY)
            continue;
        if (before == ESPFS_NO_ENTRY || trace[i] == ESPFS_NO_ENTRY) {
            version.status = before == ESPFS_NO_ENTRY ? 'A' : 'D';
        } else {
            EspfsChange first;
            espfs_comparison_begin(comparison, before, trace[i]);
            if (!espfs_comparison_next(comparison, &first))
                continue;
        }
        g_array_append_val(versions, version);
    }
    return espfs_comparison_check(comparison, error) ? g_steal_pointer(&versions) : NULL;
}

GArray *espfs_versions_of_path(const EspfsHistory *history, const char *path, bool metadata,
                               const EspfsCancel *cancel, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(history->archive->tree);
    g_autofree uint64_t *trace = espfs_history_trace(history, NULL, path, &probe);
    return versions_in(history, trace, &probe, metadata ? ESPFS_COMPARE_METADATA : 0, cancel,
                       error);
}

static uint64_t *trace_directory(const EspfsHistory *history, const EspfsWhereabouts *directory,
                                 EspfsProbe *probe)
{
    uint64_t *trace =
        espfs_history_trace(history, directory->state->record->series, directory->path, probe);
    for (uint32_t i = 0; i < history->count; i++)
        if (trace[i] != ESPFS_NO_ENTRY &&
            !S_ISDIR(espfs_tree_mode(history->archive->tree, probe, trace[i], NULL)))
            trace[i] = ESPFS_NO_ENTRY;
    return trace;
}

static uint64_t if_visible(const EspfsHistory *history, EspfsProbe *probe, uint64_t entry)
{
    return history->audience.public_only ? espfs_if_public(history->archive->tree, probe, entry)
                                         : entry;
}

GArray *espfs_versions_of_child(const EspfsHistory *history, const EspfsWhereabouts *directory,
                                const char *name, const EspfsCancel *cancel, GError **error)
{
    const EspfsTree *tree = history->archive->tree;
    EspfsProbe probe = espfs_tree_probe(tree);
    g_autofree uint64_t *trace = trace_directory(history, directory, &probe);
    for (uint32_t i = 0; i < history->count; i++)
        if (trace[i] != ESPFS_NO_ENTRY)
            trace[i] = if_visible(history, &probe, espfs_tree_lookup(tree, &probe, trace[i], name));
    return versions_in(history, trace, &probe, 0, cancel, error);
}

static int compare_names(const void *left, const void *right)
{
    return strcmp(*(char *const *)left, *(char *const *)right);
}

GPtrArray *espfs_versioned_names(const EspfsHistory *history, const EspfsWhereabouts *directory,
                                 const EspfsCancel *cancel, GError **error)
{
    const EspfsTree *tree = history->archive->tree;
    EspfsProbe probe = espfs_tree_probe(tree);
    g_autofree uint64_t *trace = trace_directory(history, directory, &probe);
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GHashTable) seen = g_hash_table_new(g_str_hash, g_str_equal);
    g_autoptr(GArray) pairs = g_array_new(false, false, sizeof(EspfsEntryPair));

    /* A child that equals the predecessor's has been seen, or is as hidden as that one. */
    for (uint32_t i = 0; i < history->count && !probe.fault; i++) {
        if (trace[i] == ESPFS_NO_ENTRY)
            continue;
        if (espfs_cancelled(cancel, error))
            return NULL;
        espfs_tree_unequal_children(tree, &probe, espfs_trace_before(history, trace, i), trace[i],
                                    g_array_set_size(pairs, 0));
        for (guint k = 0; k < pairs->len; k++) {
            const uint64_t entry =
                if_visible(history, &probe, g_array_index(pairs, EspfsEntryPair, k).b);
            char name[ESPFS_MAX_NAME + 1];
            if (entry == ESPFS_NO_ENTRY || espfs_tree_name(tree, &probe, entry, name) == 0 ||
                g_hash_table_contains(seen, name))
                continue;
            g_ptr_array_add(names, g_strdup(name));
            g_hash_table_add(seen, names->pdata[names->len - 1]);
        }
    }
    g_ptr_array_sort(names, compare_names);
    return espfs_probe_end(&probe, error) ? g_steal_pointer(&names) : NULL;
}
