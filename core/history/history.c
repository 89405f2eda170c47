#include "core/history/history.h"

#include "core/base/path.h"
#include "core/history/comparison.h"
#include "core/search/world_readable.h"

/* Whether every user may list the directories from the root down to `entry`, and enter that. */
static bool is_public(const EspfsTree *tree, EspfsProbe *probe, uint64_t root, uint64_t entry)
{
    bool open = espfs_all_may(tree, probe, entry, S_IXOTH);
    while (open && entry > root && !probe->fault) {
        entry = espfs_tree_parent(tree, probe, entry);
        open = espfs_all_may(tree, probe, entry, S_IROTH | S_IXOTH);
    }
    return open;
}

static bool select_states(EspfsHistory *history, const uint64_t *entries, GError **error)
{
    const EspfsTree *tree = history->archive->tree;
    const EspfsAudience *audience = &history->audience;
    EspfsProbe probe = espfs_tree_probe(tree);
    g_autoptr(GString) root = g_string_new(NULL);
    espfs_tree_path(tree, &probe, ESPFS_ROOT, audience->root, root);
    if (root->len > 0)
        g_string_append_c(root, '/');

    /* The state that stands in for each snapshot as a predecessor. */
    g_autofree uint32_t *nearest = g_new(uint32_t, history->table->count);
    for (uint32_t i = 0; i < history->table->count; i++) {
        const EspfsSnapshot *record = &history->table->list[i];
        const uint32_t before = record->predecessor;
        nearest[i] = before == ESPFS_NO_SNAPSHOT ? before : nearest[before];
        history->indexes[i] = ESPFS_NO_SNAPSHOT;
        if (strncmp(record->path, root->str, root->len) != 0 ||
            (audience->public_only && !is_public(tree, &probe, audience->root, entries[i])))
            continue;
        history->states[history->count] =
            (EspfsState){record, record->path + root->len, entries[i], nearest[i]};
        history->indexes[i] = nearest[i] = history->count++;
    }
    return espfs_probe_end(&probe, error);
}

EspfsHistory *espfs_history_open(EspfsArchive *archive, const EspfsAudience *audience,
                                 GError **error)
{
    g_autoptr(EspfsHistory) history = g_new0(EspfsHistory, 1);
    history->archive = archive;
    history->audience = audience ? *audience : (EspfsAudience){.root = ESPFS_ROOT};
    history->table = history->audience.brief ? espfs_snapshots_read_brief(archive, error)
                                             : espfs_snapshots_read(archive, error);
    if (!history->table)
        return NULL;
    history->states = g_new(EspfsState, history->table->count);
    history->indexes = g_new(uint32_t, history->table->count);
    g_autofree uint64_t *entries = g_new(uint64_t, history->table->count);
    if (!espfs_snapshots_locate(history->table, archive, entries, error) ||
        !select_states(history, entries, error))
        return NULL;
    return g_steal_pointer(&history);
}

void espfs_history_free(EspfsHistory *history)
{
    if (!history)
        return;
    espfs_snapshots_free(history->table);
    g_free(history->states);
    g_free(history->indexes);
    g_free(history);
}

const EspfsHistory *espfs_history_once(EspfsHistorySlot *slot, EspfsArchive *archive,
                                       const EspfsAudience *audience, GError **error)
{
    EspfsHistory *known = *slot;
    EspfsHistory *opened = known ? NULL : espfs_history_open(archive, audience, error);
    if (opened && atomic_compare_exchange_strong(slot, &known, opened))
        return opened;
    espfs_history_free(opened);
    return known;
}

bool espfs_state_time(const EspfsHistory *history, const EspfsState *state, int64_t *time,
                      GError **error)
{
    *time = state->record->time;
    if (state->record->dated)
        return true;
    EspfsProbe probe = espfs_tree_probe(history->archive->tree);
    *time = espfs_tree_newest(history->archive->tree, &probe, state->entry);
    return espfs_probe_end(&probe, error);
}

bool espfs_history_place(const EspfsHistory *history, uint64_t directory, EspfsWhereabouts *where,
                         GError **error)
{
    g_autoptr(GString) path = g_string_new(NULL);
    EspfsProbe probe = espfs_tree_probe(history->archive->tree);
    espfs_tree_path(history->archive->tree, &probe, ESPFS_ROOT, directory, path);
    if (!espfs_probe_end(&probe, error))
        return false;

    for (size_t length = path->len; length > 0; length--) {
        const char next = path->str[length];
        if (next != '/' && next != '\0')
            continue;
        path->str[length] = '\0';
        const EspfsSnapshot *record = espfs_snapshots_find(history->table, path->str);
        path->str[length] = next;
        const uint32_t index =
            record ? history->indexes[record - history->table->list] : ESPFS_NO_SNAPSHOT;
        if (index != ESPFS_NO_SNAPSHOT) {
            where->state = &history->states[index];
            where->path = g_strdup(path->str + length + (next == '/'));
            return true;
        }
    }
    *where = (EspfsWhereabouts){NULL, g_strdup(path->str)};
    return true;
}

void espfs_whereabouts_clear(EspfsWhereabouts *where)
{
    g_free(where->path);
}

uint64_t *espfs_history_trace(const EspfsHistory *history, const char *series, const char *path,
                              EspfsProbe *probe)
{
    const EspfsTree *tree = history->archive->tree;
    const bool public_only = history->audience.public_only;
    g_auto(GStrv) names = g_strsplit(path, "/", -1);
    uint64_t *trace = g_new(uint64_t, history->count + 1ULL);
    for (uint32_t i = 0; i < history->count; i++) {
        const EspfsState *state = &history->states[i];
        uint64_t entry = !series || state->record->series == series ? state->entry : ESPFS_NO_ENTRY;
        for (char **name = names; *name && entry != ESPFS_NO_ENTRY; name++)
            entry = !public_only || espfs_all_may(tree, probe, entry, S_IXOTH)
                        ? espfs_tree_lookup(tree, probe, entry, *name)
                        : ESPFS_NO_ENTRY;
        trace[i] = public_only ? espfs_if_public(tree, probe, entry) : entry;
    }
    return trace;
}

char *espfs_history_check_path(const EspfsHistory *history, const char *typed, GError **error)
{
    if (history->count == 0) {
        espfs_fail(error, ENOENT, "%s: has no snapshots",
                   espfs_map_path(history->archive->container->map));
        return NULL;
    }
    const EspfsTree *tree = history->archive->tree;
    EspfsProbe probe = espfs_tree_probe(tree);
    g_autoptr(GString) path = g_string_new(NULL);
    bool found = false;
    if (espfs_path_join(path, typed))
        for (uint32_t i = history->count; i-- > 0 && !found;)
            found =
                espfs_descend(tree, &probe, history->states[i].entry, path->str) != ESPFS_NO_ENTRY;
    if (!espfs_probe_end(&probe, error))
        return NULL;
    if (!found)
        espfs_fail(error, ENOENT, "%s: no snapshot has this path within it", typed);
    return found ? g_strdup(path->str) : NULL;
}
