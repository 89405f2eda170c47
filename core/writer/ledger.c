#include "core/writer/ledger.h"

#include "core/archive/tree_format.h"
#include "core/base/path.h"
#include "core/base/version.h"

typedef struct Row Row;
struct Row {
    EspfsSnapshot is; /* with its series interned in the ledger */
    Row *before;      /* its predecessor */
    bool fresh;       /* recorded, not loaded */
    bool gone;
    bool placed;
    uint32_t number;  /* in the new table */
    int64_t earliest; /* of a commit: the least time of it and those after it in its series */
};

struct EspfsLedger {
    EspfsSnapshots *base; /* or NULL */
    GStringChunk *strings;
    GHashTable *dropped;  /* a set of paths */
    GHashTable *recorded; /* a set of paths */
    GHashTable *holders;  /* a set of the directories above those */
    GArray *loaded;       /* of Row */
    GArray *fresh;        /* of Row */
};

static void clear_fresh_row(void *row)
{
    g_strfreev(((Row *)row)->is.merged);
}

EspfsLedger *espfs_ledger_new(void)
{
    EspfsLedger *ledger = g_new(EspfsLedger, 1);
    *ledger = (EspfsLedger){
        .strings = g_string_chunk_new(1 << 12),
        .dropped = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
        .recorded = g_hash_table_new(g_str_hash, g_str_equal),
        .holders = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
        .loaded = g_array_new(false, true, sizeof(Row)),
        .fresh = g_array_new(false, true, sizeof(Row)),
    };
    g_array_set_clear_func(ledger->fresh, clear_fresh_row);
    return ledger;
}

void espfs_ledger_free(EspfsLedger *ledger)
{
    if (!ledger)
        return;
    espfs_snapshots_free(ledger->base);
    g_string_chunk_free(ledger->strings);
    g_hash_table_unref(ledger->dropped);
    g_hash_table_unref(ledger->recorded);
    g_hash_table_unref(ledger->holders);
    g_array_unref(ledger->loaded);
    g_array_unref(ledger->fresh);
    g_free(ledger);
}

bool espfs_ledger_load(EspfsLedger *ledger, const EspfsArchive *base, GError **error)
{
    ledger->base = espfs_snapshots_read(base, error);
    if (!ledger->base)
        return false;
    Row *rows = (Row *)g_array_set_size(ledger->loaded, ledger->base->count)->data;
    for (uint32_t i = 0; i < ledger->base->count; i++) {
        rows[i].is = ledger->base->list[i];
        rows[i].is.series = g_string_chunk_insert_const(ledger->strings, rows[i].is.series);
        if (rows[i].is.predecessor != ESPFS_NO_SNAPSHOT)
            rows[i].before = &rows[rows[i].is.predecessor];
    }
    return true;
}

const EspfsSnapshots *espfs_ledger_base(const EspfsLedger *ledger)
{
    return ledger->base;
}

void espfs_ledger_drop(EspfsLedger *ledger, const char *path)
{
    GString *plain = g_string_new(NULL);
    espfs_path_join(plain, path);
    g_hash_table_add(ledger->dropped, g_string_free(plain, false));
}

/* Takes the last component off a plain path. */
static GString *climb(GString *path)
{
    const char *slash = strrchr(path->str, '/');
    return g_string_truncate(path, slash ? (size_t)(slash - path->str) : 0);
}

static const char *keep(EspfsLedger *ledger, const char *text)
{
    if (!text)
        return "";
    return g_string_chunk_insert_len(ledger->strings, text, (gssize)strnlen(text, ESPFS_MAX_PATH));
}

void espfs_ledger_record(EspfsLedger *ledger, const EspfsSnapshot *snapshot)
{
    g_autoptr(GString) path = g_string_new(NULL);
    g_autoptr(GString) series = g_string_new(NULL);
    espfs_path_join(path, snapshot->path);
    if (path->len == 0 || g_hash_table_contains(ledger->recorded, path->str))
        return;
    char *plain = g_string_chunk_insert(ledger->strings, path->str);
    g_hash_table_add(ledger->recorded, plain);

    climb(path);
    if (!snapshot->series || !espfs_path_join(series, snapshot->series) ||
        !espfs_path_within(path->str, series->str))
        g_string_assign(series, path->str);
    for (; path->len > 0; climb(path))
        g_hash_table_add(ledger->holders, g_strdup(path->str));

    const EspfsSnapshot copy = {
        .path = plain,
        .series = g_string_chunk_insert_const(ledger->strings, series->str),
        .kind = snapshot->kind,
        .dated = snapshot->dated,
        .time = snapshot->dated ? snapshot->time : 0,
        .subject = keep(ledger, snapshot->subject),
        .commit = keep(ledger, snapshot->commit),
        .parent = keep(ledger, snapshot->kind == ESPFS_SNAPSHOT_COMMIT ? snapshot->parent : NULL),
        .merged = g_strdupv(snapshot->merged),
    };
    const Row row = {.is = copy, .fresh = true};
    g_array_append_val(ledger->fresh, row);
}

static bool is_gone(const EspfsLedger *ledger, const EspfsSnapshot *snapshot, GString *path)
{
    if (g_hash_table_contains(ledger->recorded, snapshot->path) ||
        (snapshot->kind == ESPFS_SNAPSHOT_IMPLIED &&
         g_hash_table_contains(ledger->holders, snapshot->path)))
        return true;
    for (g_string_assign(path, snapshot->path); path->len > 0; climb(path))
        if (g_hash_table_contains(ledger->dropped, path->str))
            return true;
    return g_hash_table_contains(ledger->dropped, "");
}

bool espfs_ledger_covers(const EspfsLedger *ledger, const char *path)
{
    g_autoptr(GString) above = g_string_new(path);
    g_autoptr(GString) scratch = g_string_new(NULL);
    while (ledger->base && climb(above)->len > 0) {
        const EspfsSnapshot *snapshot = espfs_snapshots_find(ledger->base, above->str);
        if (snapshot && snapshot->kind != ESPFS_SNAPSHOT_IMPLIED &&
            !is_gone(ledger, snapshot, scratch))
            return true;
    }
    return false;
}

/* The loaded rows that stay, each with a predecessor that stays. */
static GPtrArray *survivors(const EspfsLedger *ledger)
{
    GPtrArray *rows = g_ptr_array_new();
    g_autoptr(GString) scratch = g_string_new(NULL);
    for (guint i = 0; i < ledger->loaded->len; i++) {
        Row *row = &g_array_index(ledger->loaded, Row, i);
        if (row->before && row->before->gone)
            row->before = row->before->before;
        row->gone = is_gone(ledger, &row->is, scratch);
        if (!row->gone)
            g_ptr_array_add(rows, row);
    }
    return rows;
}

static bool is_in_chain(const Row *row, const char *series)
{
    return row->is.series == series &&
           (row->is.kind == ESPFS_SNAPSHOT_NAMED || row->is.kind == ESPFS_SNAPSHOT_IMPLIED);
}

static void insert_named(GPtrArray *rows, Row *row)
{
    guint place = rows->len;
    for (guint i = rows->len; i-- > 0 && !row->before;) {
        Row *other = rows->pdata[i];
        if (!is_in_chain(other, row->is.series))
            continue;
        if (espfs_version_compare(other->is.path, row->is.path) < 0)
            row->before = other;
        else
            place = i;
    }
    if (place < rows->len)
        ((Row *)rows->pdata[place])->before = row;
    g_ptr_array_insert(rows, (gint)place, row);
}

static void insert_added(GPtrArray *rows, Row *row)
{
    for (guint i = rows->len; i-- > 0 && !row->before;)
        if (((Row *)rows->pdata[i])->is.series == row->is.series)
            row->before = rows->pdata[i];
    g_ptr_array_add(rows, row);
}

static guint hash_commit(const void *row)
{
    return g_str_hash(((const Row *)row)->is.commit);
}

static gboolean is_same_commit(const void *left, const void *right)
{
    const Row *a = left, *b = right;
    return a->is.series == b->is.series && strcmp(a->is.commit, b->is.commit) == 0;
}

static Row *find_commit(GHashTable *commits, const Row *relative, const char *commit)
{
    return g_hash_table_lookup(
        commits, &(const Row){.is = {.series = relative->is.series, .commit = commit}});
}

/* Numbers the rows, and returns the set of the commits among them. */
static GHashTable *index_commits(const GPtrArray *rows)
{
    GHashTable *commits = g_hash_table_new(hash_commit, is_same_commit);
    for (guint i = 0; i < rows->len; i++) {
        Row *row = rows->pdata[i];
        row->number = i;
        if (row->is.kind == ESPFS_SNAPSHOT_COMMIT && row->is.commit[0])
            g_hash_table_add(commits, row);
    }
    return commits;
}

/* The number after that of the last of a commit's parents, or 0 if none is among `commits`. */
static guint after_parents(GHashTable *commits, const Row *row)
{
    const Row *parent = find_commit(commits, row, row->is.parent);
    guint after = parent ? parent->number + 1 : 0;
    for (char **other = row->is.merged; other && *other; other++)
        if ((parent = find_commit(commits, row, *other)))
            after = MAX(after, parent->number + 1);
    return after;
}

static void find_earliest(const GPtrArray *rows)
{
    g_autoptr(GHashTable) following = g_hash_table_new(NULL, NULL); /* by series */
    for (guint i = rows->len; i-- > 0;) {
        Row *row = rows->pdata[i];
        if (row->is.kind != ESPFS_SNAPSHOT_COMMIT)
            continue;
        const Row *next = g_hash_table_lookup(following, row->is.series);
        row->earliest = next ? MIN(next->earliest, row->is.time) : row->is.time;
        g_hash_table_insert(following, (void *)(uintptr_t)row->is.series, row);
    }
}

/* One that only a wrong clock has made later is not. */
static bool is_later_commit(const Row *row, const Row *than)
{
    return row->is.kind == ESPFS_SNAPSHOT_COMMIT && row->is.series == than->is.series &&
           row->earliest > than->is.time;
}

/* The new commits keep their order, and go among the old ones by time, but after their parents. */
static GPtrArray *merge_commits(const EspfsLedger *ledger, const GPtrArray *rows,
                                GHashTable *commits)
{
    GPtrArray *merged = g_ptr_array_sized_new(rows->len + ledger->fresh->len);
    guint next = 0;
    find_earliest(rows);
    for (guint i = 0; i < ledger->fresh->len; i++) {
        Row *row = &g_array_index(ledger->fresh, Row, i);
        if (row->is.kind != ESPFS_SNAPSHOT_COMMIT)
            continue;
        const guint least = after_parents(commits, row);
        while (next < least || (next < rows->len && !is_later_commit(rows->pdata[next], row)))
            g_ptr_array_add(merged, rows->pdata[next++]);
        g_ptr_array_add(merged, row);
    }
    while (next < rows->len)
        g_ptr_array_add(merged, rows->pdata[next++]);
    return merged;
}

/* Returns `rows` and the new commits. One that is there already may have waited for its parent. */
static GPtrArray *insert_commits(const EspfsLedger *ledger, const GPtrArray *rows)
{
    g_autoptr(GHashTable) commits = index_commits(rows);
    GPtrArray *all = merge_commits(ledger, rows, commits);
    for (guint i = 0; i < all->len; i++) {
        Row *row = all->pdata[i];
        if (row->fresh && row->is.kind == ESPFS_SNAPSHOT_COMMIT && row->is.commit[0])
            g_hash_table_add(commits, row);
    }
    for (guint i = 0; i < all->len; i++) {
        Row *row = all->pdata[i];
        Row *parent = find_commit(commits, row, row->is.parent);
        if (parent)
            row->before = parent;
    }
    return all;
}

/* Appends `row` to `order`, after those of its ancestors that are not there yet. */
static void place(GPtrArray *order, Row *row)
{
    const guint first = order->len;
    for (; row && !row->placed; row = row->before) {
        row->placed = true;
        g_ptr_array_add(order, row);
    }
    for (guint low = first, high = order->len; low + 1 < high; low++, high--) {
        void *swapped = order->pdata[low];
        order->pdata[low] = order->pdata[high - 1];
        order->pdata[high - 1] = swapped;
    }
}

static bool waits_for_new_commit(const Row *row)
{
    const Row *before = row->before;
    return before && before->fresh && before->is.kind == ESPFS_SNAPSHOT_COMMIT && !before->placed;
}

/* Moves predecessors before their successors. A new commit that has to move takes along those that
 * were recorded before it, among which are the other parents of its merges. */
static GPtrArray *parents_first(const EspfsLedger *ledger, const GPtrArray *rows)
{
    GPtrArray *order = g_ptr_array_sized_new(rows->len);
    Row *next = (Row *)ledger->fresh->data;
    for (guint i = 0; i < rows->len; i++) {
        Row *row = rows->pdata[i];
        for (; waits_for_new_commit(row); next++)
            if (next->is.kind == ESPFS_SNAPSHOT_COMMIT)
                place(order, next);
        place(order, row);
    }
    for (guint i = 0; i < order->len; i++)
        ((Row *)order->pdata[i])->number = i;
    for (guint i = 0; i < order->len; i++) {
        Row *row = order->pdata[i];
        if (row->before && row->before->number >= i) /* commits whose parents form a loop */
            row->before = NULL;
    }
    return order;
}

/* A parent is spelled out only if it is not the predecessor's commit. */
static const char *parent_on_disk(const Row *row)
{
    return row->before && strcmp(row->is.parent, row->before->is.commit) == 0 ? "" : row->is.parent;
}

static GPtrArray *encode(const GPtrArray *order, guint first)
{
    const uint64_t count = order->len - first;
    g_autofree uint64_t *values = g_new(uint64_t, SNAP_STRING_START * count + 1);
    g_autofree uint64_t *starts = g_new0(uint64_t, SNAP_STRINGS * count + 1);
    g_autoptr(GString) bytes = g_string_new(NULL);
    for (uint64_t i = 0; i < count; i++) {
        const Row *row = order->pdata[first + i];
        values[SNAP_KIND * count + i] = row->is.kind;
        values[SNAP_DISTANCE * count + i] = row->before ? row->number - row->before->number : 0;
        values[SNAP_SERIES * count + i] = strlen(row->is.series);
        values[SNAP_DATED * count + i] = row->is.dated;
        values[SNAP_TIME * count + i] = espfs_zigzag(row->is.time);
        const char *strings[] = {row->is.path, row->is.subject, row->is.commit,
                                 parent_on_disk(row)};
        for (size_t k = 0; k < SNAP_STRINGS; k++)
            starts[SNAP_STRINGS * i + k + 1] = g_string_append(bytes, strings[k])->len;
    }

    GPtrArray *vectors = espfs_vector_list_new();
    for (EspfsSnapshotColumn column = 0; column < SNAP_STRING_START; column++)
        g_ptr_array_add(vectors, espfs_vector_pack64(values + column * count, count));
    g_ptr_array_add(vectors, espfs_vector_pack64(starts, SNAP_STRINGS * count + 1));
    g_ptr_array_add(vectors, espfs_vector_of_bytes(bytes->str, bytes->len));
    return vectors;
}

/* Whether row `number` of the new table is that of the old one. */
static bool is_unchanged(const EspfsLedger *ledger, const GPtrArray *order, guint number)
{
    const Row *row = order->pdata[number];
    return row == &g_array_index(ledger->loaded, Row, number) &&
           row->is.predecessor == (row->before ? row->before->number : ESPFS_NO_SNAPSHOT);
}

/* Returns the number of snapshots in the layers that are kept. A layer stays only if it is longer
 * than all that is written after it, so there are few, and a snapshot is rewritten only when its
 * layer doubles. */
static guint keep_layers(const EspfsLedger *ledger, const GPtrArray *order, GArray *kept)
{
    guint same = 0;
    while (same < MIN(order->len, ledger->loaded->len) && is_unchanged(ledger, order, same))
        same++;

    const EspfsSnapshotLayer *layers = (const EspfsSnapshotLayer *)ledger->base->layers->data;
    guint count = ledger->base->layers->len;
    for (; count > 0; count--) {
        const guint end = layers[count - 1].end;
        const guint length = end - (count > 1 ? layers[count - 2].end : 0);
        if (end <= same && length > order->len - end)
            break;
    }
    for (guint i = 0; i < count; i++)
        g_array_append_vals(kept, &layers[i].section, 1);
    return count > 0 ? layers[count - 1].end : 0;
}

bool espfs_ledger_write(EspfsLedger *ledger, EspfsOutput *output, GArray *kept, GError **error)
{
    if (ledger->fresh->len == 0 && (!ledger->base || ledger->base->layers->len == 0))
        return true;

    g_autoptr(GPtrArray) rows = survivors(ledger);
    for (guint i = 0; i < ledger->fresh->len; i++) {
        Row *row = &g_array_index(ledger->fresh, Row, i);
        if (is_in_chain(row, row->is.series))
            insert_named(rows, row);
        else if (row->is.kind == ESPFS_SNAPSHOT_ADDED)
            insert_added(rows, row);
    }
    g_autoptr(GPtrArray) all = insert_commits(ledger, rows);
    g_autoptr(GPtrArray) order = parents_first(ledger, all);

    const guint first = kept && ledger->base ? keep_layers(ledger, order, kept) : 0;
    if (first > 0 && first == order->len)
        return true;
    g_autoptr(GPtrArray) vectors = encode(order, first);
    return espfs_output_section(output, ESPFS_TAG_SNAPSHOTS, vectors, NULL, error);
}
