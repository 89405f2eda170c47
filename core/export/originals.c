#include "core/export/originals.h"

struct EspfsOriginals {
    const EspfsSelection *selection;
    GHashTable *entries; /* by inode */
    GHashTable *inodes;  /* by path, if paths can recur; otherwise NULL */
};

EspfsOriginals *espfs_originals_new(const EspfsSelection *selection)
{
    EspfsOriginals *originals = g_new0(EspfsOriginals, 1);
    originals->selection = selection;
    originals->entries = g_hash_table_new(NULL, NULL);
    if (espfs_selection_merges(selection))
        originals->inodes = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    return originals;
}

void espfs_originals_free(EspfsOriginals *originals)
{
    g_hash_table_unref(originals->entries);
    g_clear_pointer(&originals->inodes, g_hash_table_unref);
    g_free(originals);
}

static bool has_other_names(const EspfsVisit *visit)
{
    return visit->stat.nlink > 1 && !S_ISDIR(visit->stat.mode);
}

static void forget(EspfsOriginals *originals, const char *path)
{
    void *inode;
    if (originals->inodes && g_hash_table_lookup_extended(originals->inodes, path, NULL, &inode)) {
        g_hash_table_remove(originals->entries, inode);
        g_hash_table_remove(originals->inodes, path);
    }
}

bool espfs_originals_find(EspfsOriginals *originals, const EspfsVisit *visit, GString *path,
                          GError **error)
{
    forget(originals, visit->path);
    g_string_truncate(path, 0);
    void *entry;
    if (!has_other_names(visit) ||
        !g_hash_table_lookup_extended(originals->entries, GUINT_TO_POINTER(visit->stat.inode), NULL,
                                      &entry))
        return true;
    EspfsProbe probe = espfs_tree_probe(espfs_selection_archive(originals->selection)->tree);
    espfs_selection_path(originals->selection, &probe, GPOINTER_TO_UINT(entry), path);
    return espfs_probe_end(&probe, error);
}

void espfs_originals_add(EspfsOriginals *originals, const EspfsVisit *visit)
{
    if (!has_other_names(visit))
        return;
    void *inode = GUINT_TO_POINTER(visit->stat.inode);
    g_hash_table_insert(originals->entries, inode, GUINT_TO_POINTER(visit->entry));
    if (originals->inodes)
        g_hash_table_insert(originals->inodes, g_strdup(visit->path), inode);
}
