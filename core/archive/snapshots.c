#include "core/archive/snapshots.h"

#include "core/archive/tree_format.h"
#include "core/base/version.h"

typedef struct {
    EspfsSnapshots *snapshots;
    bool brief;
    EspfsProbe probe;
    EspfsColumn columns[SNAP_COLUMNS];
    const uint8_t *bytes; /* of all strings */
    char *texts;          /* room for those that are left, and a NUL for each */
    uint64_t end;         /* of the last string that was read */
    const char *series;   /* the last one read */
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
    if (reader->brief && number % SNAP_STRINGS != 0)
        return "";
    const uint64_t total = reader->columns[SNAP_STRING_BYTE].count;
    const uint64_t start = get(reader, SNAP_STRING_START, number);
    const uint64_t size = get(reader, SNAP_STRING_START, number + 1) - start;
    if (size == 0 || !require(reader, size <= ESPFS_MAX_PATH, SNAP_STRING_START, "string too long"))
        return "";
    if (!require(reader, start >= reader->end && start <= total && size <= total - start,
                 SNAP_STRING_START, "string out of range"))
        return "";
    char *text = memcpy(reader->texts, reader->bytes + start, size);
    text[size] = '\0';
    reader->texts += size + 1;
    reader->end = start + size;
    return text;
}

static bool is_plain(const char *path)
{
    for (;; path++) {
        const size_t length = (size_t)(strchrnul(path, '/') - path);
        if (length <= 2 && strncmp(path, "..", length) == 0)
            return false;
        path += length;
        if (!*path)
            return true;
    }
}

static const char *read_series(Reader *reader, uint64_t i, const char *path)
{
    const uint64_t length = get(reader, SNAP_SERIES, i);
    if (!require(reader, is_plain(path), SNAP_STRING_BYTE, "impossible path of a snapshot") ||
        !require(reader, length == 0 || (length < strlen(path) && path[length] == '/'), SNAP_SERIES,
                 "impossible series"))
        return "";
    if (!reader->series || strlen(reader->series) != length ||
        strncmp(reader->series, path, length) != 0) {
        g_autofree char *series = g_strndup(path, length);
        reader->series = g_string_chunk_insert_const(reader->snapshots->strings, series);
    }
    return reader->series;
}

static void read_snapshot(Reader *reader, uint64_t i)
{
    EspfsSnapshots *snapshots = reader->snapshots;
    const uint64_t kind = get(reader, SNAP_KIND, i);
    const uint64_t distance = get(reader, SNAP_DISTANCE, i);
    EspfsSnapshot snapshot = {
        .kind = (EspfsSnapshotKind)kind,
        .predecessor = distance ? snapshots->count - (uint32_t)distance : ESPFS_NO_SNAPSHOT,
        .dated = get(reader, SNAP_DATED, i),
        .time = espfs_unzigzag(get(reader, SNAP_TIME, i)),
    };
    /* In this order, which an initializer would not promise. */
    snapshot.path = read_string(reader, SNAP_STRINGS * i);
    snapshot.subject = read_string(reader, SNAP_STRINGS * i + 1);
    snapshot.commit = read_string(reader, SNAP_STRINGS * i + 2);
    snapshot.parent = read_string(reader, SNAP_STRINGS * i + 3);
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
    snapshots->list[snapshots->count++] = snapshot;
}

static bool read_layer(EspfsSnapshots *snapshots, const EspfsArchive *archive, uint32_t section,
                       bool brief, GError **error)
{
    const EspfsContainer *container = archive->container;
    Reader reader = {
        .snapshots = snapshots, .brief = brief, .probe = espfs_probe_begin(container->map)};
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
    /* Each path takes a byte, which bounds the memory by the size of the file. */
    const EspfsColumn *bytes = &reader.columns[SNAP_STRING_BYTE];
    if (require(&reader, bytes->width == 8 && count <= bytes->count, SNAP_STRING_BYTE,
                "more snapshots than paths")) {
        snapshots->list = g_renew(EspfsSnapshot, snapshots->list, snapshots->count + count);
        reader.texts = g_malloc(bytes->count + SNAP_STRINGS * count);
        g_ptr_array_add(snapshots->texts, reader.texts);
        reader.bytes = espfs_probe_range(&reader.probe, bytes->offset, bytes->count);
        require(&reader, !memchr(reader.bytes, '\0', bytes->count), SNAP_STRING_BYTE,
                "NUL in a string");
    }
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
    snapshots->list = g_new(EspfsSnapshot, names->len);
    for (guint i = 0; i < names->len; i++) {
        snapshot.path = names->pdata[i];
        snapshot.predecessor = i > 0 ? i - 1 : ESPFS_NO_SNAPSHOT;
        snapshots->list[snapshots->count++] = snapshot;
    }
    return espfs_probe_end(&probe, error);
}

static int compare_paths(const void *left, const void *right)
{
    return strcmp((*(const EspfsSnapshot *const *)left)->path,
                  (*(const EspfsSnapshot *const *)right)->path);
}

static bool paths_ascend(const EspfsSnapshots *snapshots)
{
    for (uint32_t i = 1; i < snapshots->count; i++)
        if (compare_paths(&snapshots->by_path[i - 1], &snapshots->by_path[i]) >= 0)
            return false;
    return true;
}

/* Returns false if two snapshots have one path. Those named by their time need no sorting. */
static bool index_paths(EspfsSnapshots *snapshots)
{
    snapshots->by_path = g_new(const EspfsSnapshot *, snapshots->count + 1ULL);
    for (uint32_t i = 0; i < snapshots->count; i++)
        snapshots->by_path[i] = &snapshots->list[i];
    if (paths_ascend(snapshots))
        return true;
    qsort(snapshots->by_path, snapshots->count, sizeof(void *), compare_paths);
    return paths_ascend(snapshots);
}

static bool damaged(const EspfsArchive *archive, const char *cause, const char *path,
                    GError **error)
{
    return espfs_fail(error, EBADMSG, "%s: damaged snapshot table: %s%s",
                      espfs_map_path(archive->container->map), cause, path);
}

static EspfsSnapshots *read_table(const EspfsArchive *archive, bool brief, GError **error)
{
    g_autoptr(EspfsSnapshots) snapshots = g_new0(EspfsSnapshots, 1);
    snapshots->layers = g_array_new(false, false, sizeof(EspfsSnapshotLayer));
    snapshots->texts = g_ptr_array_new_with_free_func(g_free);
    snapshots->strings = g_string_chunk_new(1 << 14);

    for (uint32_t i = 0; i < archive->container->section_count; i++)
        if (archive->container->sections[i].tag == ESPFS_TAG_SNAPSHOTS &&
            !read_layer(snapshots, archive, i, brief, error))
            return NULL;
    if (snapshots->layers->len == 0 && !imply(snapshots, archive->tree, error))
        return NULL;
    if (index_paths(snapshots))
        return g_steal_pointer(&snapshots);
    damaged(archive, "two snapshots of one path", "", error);
    return NULL;
}

EspfsSnapshots *espfs_snapshots_read(const EspfsArchive *archive, GError **error)
{
    return read_table(archive, false, error);
}

EspfsSnapshots *espfs_snapshots_read_brief(const EspfsArchive *archive, GError **error)
{
    return read_table(archive, true, error);
}

void espfs_snapshots_free(EspfsSnapshots *snapshots)
{
    if (!snapshots)
        return;
    g_array_unref(snapshots->layers);
    g_free(snapshots->list);
    g_ptr_array_unref(snapshots->texts);
    g_string_chunk_free(snapshots->strings);
    g_free(snapshots->by_path);
    g_free(snapshots);
}

const EspfsSnapshot *espfs_snapshots_find(const EspfsSnapshots *snapshots, const char *path)
{
    const EspfsSnapshot *const key = &(EspfsSnapshot){.path = path};
    const EspfsSnapshot *const *found =
        bsearch(&key, snapshots->by_path, snapshots->count, sizeof(void *), compare_paths);
    return found ? *found : NULL;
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

/* Snapshots that follow one another are mostly neighbours in one directory. */
static uint64_t find_beside(const EspfsTree *tree, EspfsProbe *probe, const char *path,
                            const char *last_path, uint64_t last, EspfsEntryRange *siblings)
{
    const char *slash = strrchr(path, '/');
    const size_t above = slash ? (size_t)(slash - path) + 1 : 0;
    char name[ESPFS_MAX_NAME + 1];
    if (last + 1 < siblings->end && strncmp(path, last_path, above) == 0 &&
        !strchr(last_path + above, '/') && espfs_tree_name(tree, probe, last + 1, name) > 0 &&
        strcmp(name, path + above) == 0)
        return last + 1;

    const uint64_t entry = espfs_descend(tree, probe, ESPFS_ROOT, path);
    if (entry != ESPFS_NO_ENTRY && (entry < siblings->first || entry >= siblings->end))
        *siblings = espfs_tree_children(tree, probe, espfs_tree_parent(tree, probe, entry));
    return entry;
}

bool espfs_snapshots_locate(const EspfsSnapshots *snapshots, const EspfsArchive *archive,
                            uint64_t *entries, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(archive->tree);
    EspfsEntryRange siblings = {0};
    for (uint32_t i = 0; i < snapshots->count; i++) {
        const char *path = snapshots->list[i].path;
        entries[i] = find_beside(archive->tree, &probe, path, i ? snapshots->list[i - 1].path : "",
                                 i ? entries[i - 1] : ESPFS_ROOT, &siblings);
        if (entries[i] == ESPFS_NO_ENTRY)
            return espfs_probe_end(&probe, error) && damaged(archive, "no directory ", path, error);
    }
    return espfs_probe_end(&probe, error);
}

bool espfs_snapshots_verify(const EspfsArchive *archive, GError **error)
{
    g_autoptr(EspfsSnapshots) snapshots = espfs_snapshots_read(archive, error);
    if (!snapshots)
        return false;
    g_autofree uint64_t *entries = g_new0(uint64_t, snapshots->count);
    if (!espfs_snapshots_locate(snapshots, archive, entries, error))
        return false;
    EspfsProbe probe = espfs_tree_probe(archive->tree);
    for (uint32_t i = 0; i < snapshots->count; i++)
        if (!S_ISDIR(espfs_tree_mode(archive->tree, &probe, entries[i], NULL)))
            return espfs_probe_end(&probe, error) &&
                   damaged(archive, "no directory ", snapshots->list[i].path, error);
    return espfs_probe_end(&probe, error);
}
