#include "core/archive/snapshots.h"

#include "core/archive/tree_format.h"
#include "core/base/path.h"
#include "core/base/version.h"

typedef struct {
    EspfsSnapshots *snapshots;
    EspfsProbe probe;
    EspfsColumn columns[SNAP_COLUMNS];
    GString *scratch;
} Reader;

static bool require(Reader *reader, bool condition, EspfsSnapshotColumn column, const char *cause)
{
    if (!condition)
        espfs_probe_fault(&reader->probe, reader->columns[column].offset, cause);
    return !reader->probe.fault;
}

static uint64_t get(Reader *reader, EspfsSnapshotColumn column, uint64_t i)
{
    return espfs_column_get(&reader->probe, &reader->columns[column], i);
}

/* A string starts where the one before it ends, so all together are no longer than their column. */
static const char *read_string(Reader *reader, uint64_t number)
{
    const uint64_t start = get(reader, SNAP_STRING_START, number);
    const uint64_t size = get(reader, SNAP_STRING_START, number + 1) - start;
    if (size == 0 || !require(reader, size <= ESPFS_MAX_PATH, SNAP_STRING_START, "string too long"))
        return "";
    const uint8_t *bytes =
        espfs_column_bytes(&reader->probe, &reader->columns[SNAP_STRING_BYTE], start, size);
    if (!bytes)
        return "";
    const char *text =
        g_string_chunk_insert_len(reader->snapshots->strings, (const char *)bytes, (gssize)size);
    require(reader, strlen(text) == size, SNAP_STRING_BYTE, "NUL in a string");
    return text;
}

static const char *read_series(Reader *reader, uint64_t i, const char *path)
{
    const uint64_t length = get(reader, SNAP_SERIES, i);
    GString *text = g_string_truncate(reader->scratch, 0);
    const bool plain = espfs_path_join(text, path) && text->len > 0 && strcmp(text->str, path) == 0;
    if (!require(reader, plain, SNAP_STRING_BYTE, "impossible path of a snapshot") ||
        !require(reader, length == 0 || (length < text->len && path[length] == '/'), SNAP_SERIES,
                 "impossible series"))
        return "";
    return g_string_chunk_insert_const(reader->snapshots->strings,
                                       g_string_truncate(text, length)->str);
}

/* Returns false if its path is taken. */
static bool append(EspfsSnapshots *snapshots, const EspfsSnapshot *snapshot)
{
    g_array_append_vals(snapshots->storage, snapshot, 1);
    snapshots->list = (const EspfsSnapshot *)snapshots->storage->data;
    return g_hash_table_insert(snapshots->numbers, (void *)(uintptr_t)snapshot->path,
                               GUINT_TO_POINTER(++snapshots->count));
}

static void read_snapshot(Reader *reader, uint64_t i)
{
    EspfsSnapshots *snapshots = reader->snapshots;
    const uint64_t kind = get(reader, SNAP_KIND, i);
    const uint64_t distance = get(reader, SNAP_DISTANCE, i);
    EspfsSnapshot snapshot = {
        .path = read_string(reader, SNAP_STRINGS * i),
        .kind = (EspfsSnapshotKind)kind,
        .predecessor = distance ? snapshots->count - (uint32_t)distance : ESPFS_NO_SNAPSHOT,
        .dated = get(reader, SNAP_DATED, i),
        .time = espfs_unzigzag(get(reader, SNAP_TIME, i)),
        .subject = read_string(reader, SNAP_STRINGS * i + 1),
        .commit = read_string(reader, SNAP_STRINGS * i + 2),
        .parent = read_string(reader, SNAP_STRINGS * i + 3),
    };
    snapshot.series = read_series(reader, i, snapshot.path);
    require(reader, kind < ESPFS_SNAPSHOT_KINDS, SNAP_KIND, "unknown kind of snapshot");
    if (!require(reader, distance <= snapshots->count, SNAP_DISTANCE, "no such predecessor"))
        return;
    if (distance > 0) {
        const EspfsSnapshot *before = &snapshots->list[snapshot.predecessor];
        require(reader, before->series == snapshot.series, SNAP_DISTANCE,
                "predecessor in another series");
        if (kind == ESPFS_SNAPSHOT_COMMIT && !snapshot.parent[0])
            snapshot.parent = before->commit;
    }
    require(reader, append(snapshots, &snapshot), SNAP_STRING_BYTE, "two snapshots of one path");
}

static bool read_layer(EspfsSnapshots *snapshots, const EspfsArchive *archive, uint32_t section,
                       GError **error)
{
    const EspfsContainer *container = archive->container;
    g_autoptr(GString) scratch = g_string_new(NULL);
    Reader reader = {snapshots, espfs_probe_begin(container->map), .scratch = scratch};
    if (!espfs_container_columns(container, &container->sections[section], reader.columns,
                                 SNAP_COLUMNS, error))
        return false;

    const uint64_t count = reader.columns[SNAP_KIND].count;
    require(&reader, snapshots->count + count < espfs_tree_count(archive->tree), SNAP_KIND,
            "more snapshots than directories");
    for (EspfsSnapshotColumn column = 0; column <= SNAP_STRING_START; column++)
        require(&reader,
                reader.columns[column].count ==
                    (column == SNAP_STRING_START ? SNAP_STRINGS * count + 1 : count),
                column, "columns of unequal length");
    for (uint64_t i = 0; i < count && !reader.probe.fault; i++)
        read_snapshot(&reader, i);
    const EspfsSnapshotLayer layer = {section, snapshots->count};
    g_array_append_val(snapshots->layers, layer);
    return espfs_probe_end(&reader.probe, error);
}

static int compare_names(const void *left, const void *right)
{
    return espfs_version_compare(*(char *const *)left, *(char *const *)right);
}

static bool imply(EspfsSnapshots *snapshots, const EspfsTree *tree, GError **error)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new();
    EspfsProbe probe = espfs_tree_probe(tree);
    const EspfsEntryRange children = espfs_tree_children(tree, &probe, ESPFS_ROOT);
    for (uint64_t entry = children.first; entry < children.end && !probe.fault; entry++) {
        char name[ESPFS_MAX_NAME + 1];
        if (S_ISDIR(espfs_tree_mode(tree, &probe, entry, NULL)) &&
            espfs_tree_name(tree, &probe, entry, name) > 0)
            g_ptr_array_add(names, g_string_chunk_insert(snapshots->strings, name));
    }
    g_ptr_array_sort(names, compare_names);

    EspfsSnapshot snapshot = {.series = g_string_chunk_insert_const(snapshots->strings, ""),
                              .kind = ESPFS_SNAPSHOT_IMPLIED,
                              .subject = "",
                              .commit = "",
                              .parent = ""};
    for (guint i = 0; i < names->len; i++) {
        snapshot.path = names->pdata[i];
        snapshot.predecessor = i > 0 ? i - 1 : ESPFS_NO_SNAPSHOT;
        append(snapshots, &snapshot);
    }
    return espfs_probe_end(&probe, error);
}

EspfsSnapshots *espfs_snapshots_read(const EspfsArchive *archive, GError **error)
{
    g_autoptr(EspfsSnapshots) snapshots = g_new0(EspfsSnapshots, 1);
    snapshots->layers = g_array_new(false, false, sizeof(EspfsSnapshotLayer));
    snapshots->storage = g_array_new(false, false, sizeof(EspfsSnapshot));
    snapshots->strings = g_string_chunk_new(1 << 14);
    snapshots->numbers = g_hash_table_new(g_str_hash, g_str_equal);

    for (uint32_t i = 0; i < archive->container->section_count; i++)
        if (archive->container->sections[i].tag == ESPFS_TAG_SNAPSHOTS &&
            !read_layer(snapshots, archive, i, error))
            return NULL;
    if (snapshots->layers->len == 0 && !imply(snapshots, archive->tree, error))
        return NULL;
    return g_steal_pointer(&snapshots);
}

void espfs_snapshots_free(EspfsSnapshots *snapshots)
{
    if (!snapshots)
        return;
    g_array_unref(snapshots->layers);
    g_array_unref(snapshots->storage);
    g_string_chunk_free(snapshots->strings);
    g_hash_table_unref(snapshots->numbers);
    g_free(snapshots);
}

const EspfsSnapshot *espfs_snapshots_find(const EspfsSnapshots *snapshots, const char *path)
{
    const guint successor = GPOINTER_TO_UINT(g_hash_table_lookup(snapshots->numbers, path));
    return successor ? &snapshots->list[successor - 1] : NULL;
}

uint64_t espfs_descend(const EspfsTree *tree, EspfsProbe *probe, uint64_t start, const char *path)
{
    while (*path && start != ESPFS_NO_ENTRY) {
        const size_t length = strcspn(path, "/");
        char name[ESPFS_MAX_NAME + 1];
        if (length > ESPFS_MAX_NAME)
            return ESPFS_NO_ENTRY;
        memcpy(name, path, length);
        name[length] = '\0';
        start = espfs_tree_lookup(tree, probe, start, name);
        path += length + (path[length] == '/');
    }
    return start;
}

bool espfs_snapshots_locate(const EspfsSnapshots *snapshots, const EspfsArchive *archive,
                            uint64_t *entries, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(archive->tree);
    for (uint32_t i = 0; i < snapshots->count; i++) {
        const char *path = snapshots->list[i].path;
        entries[i] = espfs_descend(archive->tree, &probe, ESPFS_ROOT, path);
        if (entries[i] == ESPFS_NO_ENTRY ||
            !S_ISDIR(espfs_tree_mode(archive->tree, &probe, entries[i], NULL)))
            return espfs_probe_end(&probe, error) &&
                   espfs_fail(error, EBADMSG, "%s: damaged snapshot table: no directory '%s'",
                              espfs_map_path(archive->container->map), path);
    }
    return espfs_probe_end(&probe, error);
}

bool espfs_snapshots_verify(const EspfsArchive *archive, GError **error)
{
    g_autoptr(EspfsSnapshots) snapshots = espfs_snapshots_read(archive, error);
    if (!snapshots)
        return false;
    g_autofree uint64_t *entries = g_new(uint64_t, snapshots->count);
    return espfs_snapshots_locate(snapshots, archive, entries, error);
}
