/* A draft that starts from the tree of an archive, its base, and reads of it only what it must. */
#include "core/writer/draft_private.h"

enum {
    /* A layer is written again when those after it are this many times its size. That leaves up to
     * so many layers of like size, and a record is rewritten as often as the table quadruples. */
    MERGE_RATIO = 3,
    RESIDENT_DIRECTORIES = 1 << 15,
};

void espfs_draft_pace(EspfsDraft *draft, uint64_t directory)
{
    if (MAX(directory, draft->paced) - MIN(directory, draft->paced) < RESIDENT_DIRECTORIES)
        return;
    draft->paced = directory;
    espfs_map_release(draft->base->map);
}

static uint32_t import_kind(EspfsDraft *draft, EspfsChild child)
{
    const EspfsTree *base = draft->base;
    EspfsProbe *probe = &draft->probe;
    const uint64_t xattrs = tree_get(base, probe, TREE_KIND_XATTRS, child.kind);
    DraftKind kind = {
        .mode = child.mode,
        .uid = (uint32_t)tree_get(base, probe, TREE_KIND_UID, child.kind),
        .gid = (uint32_t)tree_get(base, probe, TREE_KIND_GID, child.kind),
        .major = (uint32_t)tree_get(base, probe, TREE_KIND_MAJOR, child.kind),
        .minor = (uint32_t)tree_get(base, probe, TREE_KIND_MINOR, child.kind),
    };
    if (xattrs != 0) {
        size_t size;
        const uint8_t *bytes =
            espfs_tree_string(base, probe, xattrs - 1, ESPFS_MAX_XATTR_BYTES, &size);
        kind.xattrs = 1 + espfs_interner_add(draft->strings, bytes, size);
    }
    return espfs_interner_add(draft->kinds, &kind, sizeof kind);
}

DraftChild espfs_draft_import(EspfsDraft *draft, const EspfsDirectory *parent, uint64_t entry)
{
    char text[ESPFS_MAX_TARGET + 1];
    const size_t length = espfs_child_name(draft->base, &draft->probe, parent, entry, text);
    const EspfsChild old = espfs_child_get(draft->base, &draft->probe, parent, entry);
    DraftChild child = {.name = espfs_interner_add(draft->strings, text, length),
                        .value = old.value};

    child.kind = import_kind(draft, old);
    if (S_ISLNK(old.mode)) {
        const size_t size = espfs_tree_target(draft->base, &draft->probe, entry, text) + 1;
        child.value = espfs_interner_add(draft->strings, text, size);
    }
    return child;
}

uint32_t espfs_draft_import_time(EspfsDraft *draft, const EspfsDirectory *parent, uint64_t entry)
{
    const EspfsTime time = espfs_child_time(draft->base, &draft->probe, parent, entry);
    return espfs_draft_intern_time(draft, time.seconds, time.nanoseconds);
}

/* The hard links of a layer refer to one another, so none can leave it alone. */
static bool disturb_links(EspfsDraft *draft, const EspfsDirectory *directory)
{
    const EspfsEntryRange links = espfs_directory_links(draft->base, &draft->probe, directory);
    const EspfsLayer *layer = tree_layer(draft->base, TREE_DIRECTORY_ENTRY, directory->record);
    if (links.first < links.end)
        draft->intact_layers = MIN(draft->intact_layers, (uint32_t)(layer - draft->base->layers));
    return links.first < links.end;
}

static DraftNode borrow(EspfsDraft *draft, const EspfsDirectory *parent, uint64_t entry,
                        const DraftChild *child)
{
    const bool directory = S_ISDIR(draft_kind(draft, child->kind)->mode);
    return (DraftNode){
        .file = ESPFS_NO_NODE,
        .kind = child->kind,
        .time = espfs_draft_import_time(draft, parent, entry),
        .value = directory ? DRAFT_GRAFT | (uint32_t)(parent->number + child->value) : child->value,
    };
}

void espfs_draft_unfold(EspfsDraft *draft, EspfsNode graft)
{
    const EspfsDirectory directory =
        espfs_directory_get(draft->base, &draft->probe, draft_graft(draft, graft));
    const bool has_links = disturb_links(draft, &directory);

    draft_node(draft, graft)->value = 0;
    for (uint64_t entry = directory.first; entry < directory.end; entry++) {
        const DraftChild child = espfs_draft_import(draft, &directory, entry);
        const DraftNode file = borrow(draft, &directory, entry, &child);
        const EspfsStat stat = has_links
                                   ? espfs_child_stat(draft->base, &draft->probe, &directory, entry)
                                   : (EspfsStat){0};
        if (draft->probe.fault)
            return;
        const EspfsNode node = espfs_draft_add_node(draft, graft, child.name, file);
        if (draft_graft(draft, node))
            espfs_draft_pace(draft, draft_graft(draft, node));
        const bool linked = stat.nlink > 1 && !S_ISDIR(stat.mode);
        g_hash_table_insert(draft->borrowed, GUINT_TO_POINTER(node),
                            GUINT_TO_POINTER(linked ? stat.inode : 0));
    }
}

void espfs_draft_set_base(EspfsDraft *draft, const EspfsTree *base)
{
    draft->base = base;
    draft->probe = espfs_tree_probe(base);
    draft->intact_layers = base->layer_count;
    draft->root_is_blank = false;

    const EspfsDirectory above = espfs_directory_get(base, &draft->probe, 0);
    const DraftChild child = espfs_draft_import(draft, &above, ESPFS_ROOT);
    const DraftNode file = borrow(draft, &above, ESPFS_ROOT, &child);
    if (draft->probe.fault)
        return;
    DraftNode *root = draft_node(draft, ESPFS_ROOT_NODE);
    root->kind = file.kind;
    root->time = file.time;
    root->value = file.value;
    g_hash_table_insert(draft->borrowed, GUINT_TO_POINTER(ESPFS_ROOT_NODE), NULL);
    espfs_draft_unfold(draft, ESPFS_ROOT_NODE);
}

bool espfs_draft_check_base(const EspfsDraft *draft, GError **error)
{
    return !draft->base || espfs_probe_end(&draft->probe, error);
}

/* The directories of the base that a node stands for. */
static EspfsEntryRange grafted(EspfsDraft *draft, EspfsNode node)
{
    if (!draft_graft(draft, node))
        return (EspfsEntryRange){0};
    espfs_draft_pace(draft, draft_graft(draft, node));
    const EspfsDirectory top =
        espfs_directory_get(draft->base, &draft->probe, draft_graft(draft, node));
    return (EspfsEntryRange){top.number, espfs_directory_after(draft->base, &draft->probe, &top)};
}

static void mark_slot(void *used, EspfsProbe *probe G_GNUC_UNUSED, EspfsChild child,
                      uint32_t uses G_GNUC_UNUSED)
{
    if (S_ISREG(child.mode))
        ((bool *)used)[child.value] = true;
}

static void each_grafted_slot(EspfsDraft *draft, EspfsSlotFunc *func, void *data)
{
    const EspfsTree *base = draft->base;
    g_autofree bool *in_tree = espfs_draft_survivors(draft);
    g_autofree uint32_t *uses = g_new0(uint32_t, tree_length(base, TREE_LISTING_MEMBER));

    for (EspfsNode node = 0; node < draft->nodes->len; node++) {
        const EspfsEntryRange range = in_tree[node] ? grafted(draft, node) : (EspfsEntryRange){0};
        espfs_tree_count_uses(base, &draft->probe, range.first, range.end, uses);
    }
    espfs_tree_each_slot(base, &draft->probe, uses, func, data);
}

void espfs_draft_mark_grafts(EspfsDraft *draft, bool *used)
{
    each_grafted_slot(draft, mark_slot, used);
}

typedef struct {
    uint64_t files;
    uint64_t bytes;
} Tally;

static void tally(Tally *sum, Tally more, uint32_t times)
{
    sum->files += more.files * times;
    if (!g_uint64_checked_mul(&more.bytes, more.bytes, times) ||
        !g_uint64_checked_add(&sum->bytes, sum->bytes, more.bytes))
        sum->bytes = UINT64_MAX;
}

typedef struct {
    EspfsPacker *packer;
    Tally sum;
} Census;

static void tally_slot(void *data, EspfsProbe *probe G_GNUC_UNUSED, EspfsChild child, uint32_t uses)
{
    Census *census = data;
    if (S_ISREG(child.mode))
        tally(&census->sum, (Tally){1, espfs_packer_size(census->packer, child.value)}, uses);
}

DraftTotals espfs_draft_totals(EspfsDraft *draft)
{
    g_autofree bool *in_tree = espfs_draft_survivors(draft);
    /* Per directory, for the sake of copies. An original is complete before it is copied. */
    g_autofree Tally *below = draft->copied ? g_new0(Tally, draft->nodes->len) : NULL;
    Census census = {.packer = draft->packer};
    uint64_t copied = 0;

    if (draft->base)
        each_grafted_slot(draft, tally_slot, &census);
    for (EspfsNode node = ESPFS_ROOT_NODE + 1; node < draft->nodes->len; node++) {
        const uint32_t mode = in_tree[node] ? espfs_draft_mode(draft, node) : 0;
        const uint32_t value = draft_file(draft, node)->value;
        const bool is_copy = below && S_ISDIR(mode) && value != 0 && !draft_graft(draft, node);
        if (!is_copy && !S_ISREG(mode))
            continue;
        const Tally own =
            is_copy ? below[value] : (Tally){1, espfs_packer_size(draft->packer, value)};
        tally(&census.sum, own, 1);
        copied += is_copy ? own.files : 0;
        for (EspfsNode above = node; below && above != ESPFS_NO_NODE;
             above = draft_place(draft, above)->parent)
            tally(&below[above], own, 1);
    }
    return (DraftTotals){census.sum.files, census.sum.bytes, copied};
}

uint32_t espfs_draft_layers_to_keep(EspfsDraft *draft)
{
    const EspfsTree *base = draft->base;
    g_autofree bool *in_tree = espfs_draft_survivors(draft);
    for (EspfsNode node = 0; node < draft->nodes->len; node++) {
        const EspfsEntryRange range = in_tree[node] ? (EspfsEntryRange){0} : grafted(draft, node);
        for (uint64_t number = range.first; number < range.end && !draft->probe.fault; number++) {
            const EspfsDirectory directory = espfs_directory_get(base, &draft->probe, number);
            disturb_links(draft, &directory);
        }
    }

    uint32_t kept = MIN(draft->intact_layers, ESPFS_MAX_LAYERS - 1);
    uint64_t later = 0;
    for (uint32_t i = base->layer_count; i-- > 0; later += base->layers[i].size)
        if (MERGE_RATIO * base->layers[i].size <= later)
            kept = MIN(kept, i);

    /* The new layer may have a tick and a member for every entry, and its numbers must fit. */
    const uint64_t most = MAX(
        64 * tree_items(base, kept, TREE_MARK_WORD),
        MAX(tree_items(base, kept, TREE_MEMBER_NAME), tree_items(base, kept, TREE_STRING_START)));
    return most + draft_entries(draft) > ESPFS_MAX_ENTRIES ? 0 : kept;
}

static bool is_borrowed(const EspfsDraft *draft, EspfsNode node)
{
    return g_hash_table_contains(draft->borrowed, GUINT_TO_POINTER(node));
}

static void count_file(EspfsDraft *draft, EspfsNode node, const EspfsDirectory *parent,
                       uint64_t entry, EspfsChanges *changes)
{
    if (entry == ESPFS_NO_ENTRY) {
        changes->added++;
        return;
    }
    const EspfsChild old = espfs_child_get(draft->base, &draft->probe, parent, entry);
    if (S_ISREG(old.mode) && old.value == draft_file(draft, node)->value)
        changes->unchanged++;
    else
        changes->changed++;
}

EspfsChanges espfs_draft_compare(EspfsDraft *draft, GHashTable *latest)
{
    const EspfsTree *base = draft->base;
    EspfsProbe *probe = &draft->probe;
    g_autofree bool *in_tree = espfs_draft_survivors(draft);
    g_autofree uint32_t *models = g_new0(uint32_t, draft->nodes->len); /* directories of the base */
    EspfsChanges changes = {0};
    EspfsDirectory parent = {0};

    models[ESPFS_ROOT_NODE] = 1;
    espfs_interner_add(draft->models, &models[ESPFS_ROOT_NODE], sizeof *models);
    for (EspfsNode node = ESPFS_ROOT_NODE + 1; node < draft->nodes->len; node++) {
        const DraftPlace place = *draft_place(draft, node);
        const uint32_t mode = espfs_draft_mode(draft, node);
        const bool directory = S_ISDIR(mode) && draft_node(draft, node)->value == 0;
        if (!in_tree[node] || !(directory || (S_ISREG(mode) && !is_borrowed(draft, node))))
            continue;
        if (parent.number != models[place.parent])
            parent = models[place.parent] ? espfs_directory_get(base, probe, models[place.parent])
                                          : (EspfsDirectory){0};
        size_t length;
        const char *name = espfs_interner_get(draft->strings, place.name, &length);
        uint64_t entry = espfs_child_find(base, probe, &parent, name, length);
        if (!directory) {
            count_file(draft, node, &parent, entry, &changes);
            continue;
        }
        const void *last = g_hash_table_lookup(latest, GUINT_TO_POINTER(parent.entry));
        if (entry == ESPFS_NO_ENTRY && last && is_borrowed(draft, place.parent))
            entry = GPOINTER_TO_UINT(last);
        if (entry != ESPFS_NO_ENTRY)
            models[node] = (uint32_t)espfs_directory_at(base, probe, entry).number;
        if (models[node])
            espfs_interner_add(draft->models, &models[node], sizeof *models);
    }
    return changes;
}
