/* Turns a draft into a layer of the file table; core/archive/tree_format.h has the design. This
 * part numbers the directories and entries, and decides which directories get a record.
 *
 * Through copies, the children of one node serve many directories. They are looked at for the first
 * of those only, so the work follows the nodes and the directories, not the entries. What a graft
 * has in the kept layers stays there, and is only named in a piece. */
#include "core/writer/layer.h"

#include <stdlib.h>

#define OWN_TIMES UINT32_MAX
#define NO_CHILD UINT32_MAX

/* A directory that the layer describes. */
typedef struct {
    uint32_t number;
    uint32_t source;  /* the directory of the base that it repeats; or 0, and the rest counts */
    EspfsNode holder; /* the node whose children it has; ESPFS_NO_NODE for number 0 */
    uint32_t parent;  /* a record */
    uint32_t time;    /* of all its children, as in a copy; or OWN_TIMES */
} Record;

/* A name of a file that may have several. */
typedef struct {
    uint32_t entry;
    uint32_t file; /* a number from `linked` */
} Link;

typedef struct {
    EspfsDraft *draft;
    EspfsLayerWriter *layer;
    uint64_t kept_records;
    uint32_t *first_child; /* (+1) per node, in `children` */
    EspfsNode *children;   /* sorted by parent, then by name */
    /* Beside a node's children: the places of the directories among them, in descending order of
     * number, up to a NO_CHILD or the end. */
    uint32_t *subdirectories;
    uint32_t *directory_of; /* per node that is a directory: the first number that it gets */
    uint32_t *first_held;   /* per node that is a holder: the first record that it serves */
    bool *has_links;        /* per node */
    GArray *records;
    GArray *pieces;
    uint32_t directories;
    uint32_t entries;
    GArray *links;
    EspfsInterner *linked; /* 64 bits: a node, or an inode of the base shifted above that */
} Encoder;

static GArray *column(const Encoder *encoder, EspfsTreeColumn number)
{
    return espfs_layer_column(encoder->layer, number);
}

/* Compares the names of two nodes, each followed by `terminator`. */
static int compare_terminated(const EspfsDraft *draft, const void *left, const void *right,
                              uint8_t terminator)
{
    size_t a_size, b_size;
    const uint32_t a_name = draft_place(draft, *(const EspfsNode *)left)->name;
    const uint32_t b_name = draft_place(draft, *(const EspfsNode *)right)->name;
    const uint8_t *a = espfs_interner_get(draft->strings, a_name, &a_size);
    const uint8_t *b = espfs_interner_get(draft->strings, b_name, &b_size);
    const size_t common = MIN(a_size, b_size);
    const int order = memcmp(a, b, common);
    return order ? order
                 : (common < a_size ? a[common] : terminator) -
                       (common < b_size ? b[common] : terminator);
}

static int by_name(const void *left, const void *right, void *encoder)
{
    return compare_terminated(((const Encoder *)encoder)->draft, left, right, '\0');
}

typedef struct {
    const EspfsDraft *draft;
    const EspfsNode *children;
} Siblings;

static int by_path_descending(const void *left, const void *right, void *data)
{
    const Siblings *siblings = data;
    return -compare_terminated(siblings->draft, &siblings->children[*(const uint32_t *)left],
                               &siblings->children[*(const uint32_t *)right], '/');
}

static void gather_children(Encoder *encoder)
{
    const EspfsDraft *draft = encoder->draft;
    const uint32_t nodes = draft->nodes->len;
    uint32_t *first = encoder->first_child;

    for (EspfsNode node = ESPFS_ROOT_NODE + 1; node < nodes; node++)
        first[draft_place(draft, node)->parent + 1] += draft_occupies(draft, node);
    prepare_groups(first, nodes);
    for (EspfsNode node = ESPFS_ROOT_NODE + 1; node < nodes; node++)
        if (draft_occupies(draft, node))
            encoder->children[first[draft_place(draft, node)->parent + 1]++] = node;
    for (EspfsNode node = ESPFS_ROOT_NODE + 1; node < nodes; node++)
        encoder->has_links[draft_node(draft, node)->file] |= draft_node(draft, node)->file != node;
}

static bool is_directory(const Encoder *encoder, EspfsNode node)
{
    return S_ISDIR(espfs_draft_mode(encoder->draft, node));
}

static const Record *record_at(const Encoder *encoder, uint32_t row)
{
    return &g_array_index(encoder->records, Record, row);
}

static const EspfsNode *children_of(const Encoder *encoder, uint32_t row, uint32_t *count)
{
    static const EspfsNode root = ESPFS_ROOT_NODE;
    const EspfsNode holder = record_at(encoder, row)->holder;
    *count = row == 0 ? 1 : encoder->first_child[holder + 1] - encoder->first_child[holder];
    return row == 0 ? &root : encoder->children + encoder->first_child[holder];
}

static void sort_children(Encoder *encoder, EspfsNode holder)
{
    const uint32_t first = encoder->first_child[holder];
    const uint32_t count = encoder->first_child[holder + 1] - first;
    EspfsNode *children = encoder->children + first;
    uint32_t *places = encoder->subdirectories + first;
    uint32_t found = 0;

    qsort_r(children, count, sizeof *children, by_name, encoder);
    for (uint32_t i = 0; i < count; i++)
        if (is_directory(encoder, children[i]))
            places[found++] = i;
    qsort_r(places, found, sizeof *places, by_path_descending,
            &(Siblings){encoder->draft, children});
    if (found < count)
        places[found] = NO_CHILD;
}

/* Lays out the next `count` directories, which have `children` in all. `run` has their record,
 * origin and outer. `own` is the first's own entry as its record has it, if only that one lies
 * before the origin; or else UINT64_MAX. */
static void lay_out(Encoder *encoder, EspfsPiece run, uint64_t own, uint64_t count,
                    uint64_t children)
{
    GArray *pieces = encoder->pieces;
    EspfsPiece *last = pieces->len ? &g_array_index(pieces, EspfsPiece, pieces->len - 1) : NULL;

    run.number = encoder->directories;
    run.first = encoder->entries;
    run.end_number = encoder->directories += (uint32_t)count;
    run.end = encoder->entries += (uint32_t)children;
    const uint64_t shift = run.first - run.origin;
    if (last && last->layer == run.layer &&
        run.record - last->record == run.number - last->number &&
        last->first - last->origin == shift && last->outer == run.outer &&
        ((uint64_t)run.outer == shift || own < last->origin)) {
        last->end_number = run.end_number;
        last->end = run.end;
    } else {
        g_array_append_val(pieces, run);
    }
}

/* Gives the next directory a record in the new layer. Returns its row. */
static uint32_t add_record(Encoder *encoder, Record record, uint64_t entry, uint64_t below)
{
    record.number = encoder->directories;
    g_array_append_val(encoder->records, record);
    numbers_append(column(encoder, TREE_DIRECTORY_ENTRY), entry);
    numbers_append(column(encoder, TREE_DIRECTORY_FIRST), encoder->entries);
    numbers_append(column(encoder, TREE_DIRECTORY_BELOW), below);
    return encoder->records->len - 1;
}

static void lay_out_record(Encoder *encoder, uint32_t row, uint64_t children)
{
    const EspfsPiece run = {.record = encoder->kept_records + row, .origin = encoder->entries};
    lay_out(encoder, run, UINT64_MAX, 1, children);
}

/* A directory that has an entry, and no number yet. */
typedef struct {
    EspfsNode node;
    uint32_t entry;
    uint32_t parent; /* a record */
} Waiting;

/* Returns how many directories the graft has. */
static uint32_t number_graft(Encoder *encoder, Waiting graft)
{
    const EspfsTree *base = encoder->draft->base;
    EspfsProbe *probe = &encoder->draft->probe;
    const EspfsDirectory top =
        espfs_directory_get(base, probe, draft_graft(encoder->draft, graft.node));
    const uint64_t after = espfs_directory_after(base, probe, &top);
    const uint64_t moved = encoder->entries - top.first; /* all entries below it, by so much */

    espfs_draft_pace(encoder->draft, top.number);
    for (uint64_t number = top.number; number < after && !probe->fault;) {
        const EspfsDirectory next = espfs_directory_get(base, probe, number);
        const bool is_top = number == top.number;
        if (next.record >= encoder->kept_records) {
            const uint32_t row = add_record(encoder, (Record){.source = (uint32_t)number},
                                            is_top ? graft.entry : next.entry + moved,
                                            espfs_directory_after(base, probe, &next) - number - 1);
            lay_out_record(encoder, row, next.end - next.first);
            number++;
            continue;
        }
        const EspfsPiece *old = espfs_piece_of(base, number);
        const uint64_t end = MIN(after, old->end_number);
        const uint64_t own = tree_get(base, probe, TREE_DIRECTORY_ENTRY, next.record);
        const EspfsPiece run = {
            .layer = old->layer,
            .record = next.record,
            .origin = next.origin,
            .outer = (int64_t)(is_top ? graft.entry - own : (uint64_t)old->outer + moved),
        };
        lay_out(encoder, run, is_top ? own : UINT64_MAX, end - number,
                espfs_directory_first(base, probe, end) - next.first);
        number = end;
    }
    return (uint32_t)(after - top.number);
}

static void number_directory(Encoder *encoder, Waiting next, GArray *waiting)
{
    if (encoder->directory_of[next.node] == 0)
        encoder->directory_of[next.node] = encoder->directories;
    if (draft_graft(encoder->draft, next.node)) {
        const uint32_t count = number_graft(encoder, next);
        *numbers_at(column(encoder, TREE_DIRECTORY_BELOW), next.parent) += count;
        return;
    }

    const DraftNode *node = draft_node(encoder->draft, next.node);
    Record record = {.holder = node->value ? node->value : next.node,
                     .parent = next.parent,
                     .time = record_at(encoder, next.parent)->time};
    if (node->value && record.time == OWN_TIMES)
        record.time = node->time;
    const uint32_t row = add_record(encoder, record, next.entry, 0);
    if (encoder->first_held[record.holder] == 0) {
        encoder->first_held[record.holder] = row;
        sort_children(encoder, record.holder);
    }

    uint32_t count;
    const EspfsNode *children = children_of(encoder, row, &count);
    const uint32_t *places = encoder->subdirectories + encoder->first_child[record.holder];
    for (uint32_t i = 0; i < count && places[i] != NO_CHILD; i++) {
        const Waiting child = {children[places[i]], encoder->entries + places[i], row};
        g_array_append_val(waiting, child);
    }
    lay_out_record(encoder, row, count);
}

static void number_directories(Encoder *encoder)
{
    g_autoptr(GArray) waiting = g_array_new(false, false, sizeof(Waiting));
    const Record above = {.holder = ESPFS_NO_NODE, .time = OWN_TIMES};

    lay_out_record(encoder, add_record(encoder, above, 0, 0), 1);
    number_directory(encoder, (Waiting){ESPFS_ROOT_NODE, 0, 0}, waiting);
    while (waiting->len > 0) {
        const Waiting next = g_array_index(waiting, Waiting, waiting->len - 1);
        number_directory(encoder, next, g_array_set_size(waiting, waiting->len - 1));
    }
    numbers_append(column(encoder, TREE_DIRECTORY_FIRST), encoder->entries);

    uint32_t *below = numbers_at(column(encoder, TREE_DIRECTORY_BELOW), 0);
    for (uint32_t row = encoder->records->len - 1; row > 0; row--)
        if (record_at(encoder, row)->source == 0)
            below[record_at(encoder, row)->parent] += below[row] + 1;
}

static void note_link(Encoder *encoder, uint32_t row, uint64_t child, uint64_t file)
{
    const Link link = {*numbers_at(column(encoder, TREE_DIRECTORY_FIRST), row) + (uint32_t)child,
                       espfs_interner_add(encoder->linked, &file, sizeof file)};
    g_array_append_val(encoder->links, link);
}

static void describe_from_base(Encoder *encoder, uint32_t row)
{
    const EspfsTree *base = encoder->draft->base;
    EspfsProbe *probe = &encoder->draft->probe;
    const EspfsDirectory source = espfs_directory_get(base, probe, record_at(encoder, row)->source);
    const EspfsLayer *layer = tree_layer(base, TREE_DIRECTORY_ENTRY, source.record);
    const EspfsEntryRange links = espfs_directory_links(base, probe, &source);

    numbers_append(column(encoder, TREE_DIRECTORY_LISTING),
                   espfs_layer_copy_listing(encoder->layer, &source));
    numbers_append(column(encoder, TREE_DIRECTORY_CLOCK),
                   espfs_layer_copy_clock(encoder->layer, &source));
    for (uint64_t link = links.first; link < links.end && !probe->fault; link++) {
        const uint64_t first = layer_get(layer, probe, TREE_LINK_FIRST, link);
        note_link(encoder, row, layer_get(layer, probe, TREE_LINK_ENTRY, link) - source.origin,
                  (espfs_layer_entry(base, probe, layer, first) + 1) << 32);
    }
}

/* `scratch` is an array of DraftChild. */
static uint32_t listing_from_draft(Encoder *encoder, uint32_t row, GArray *scratch)
{
    const EspfsDraft *draft = encoder->draft;
    const Record *record = record_at(encoder, row);
    if (row > 0 && encoder->first_held[record->holder] != row)
        return *numbers_at(column(encoder, TREE_DIRECTORY_LISTING),
                           encoder->first_held[record->holder]);

    uint32_t count;
    const EspfsNode *nodes = children_of(encoder, row, &count);
    DraftChild *children = (void *)g_array_set_size(scratch, count)->data;
    for (uint32_t i = 0; i < count; i++) {
        const DraftNode *file = draft_file(draft, nodes[i]);
        const uint64_t inode =
            GPOINTER_TO_UINT(g_hash_table_lookup(draft->borrowed, GUINT_TO_POINTER(file->file)));
        children[i] = (DraftChild){draft_place(draft, nodes[i])->name, file->kind, file->value};
        if (is_directory(encoder, nodes[i]))
            children[i].value = encoder->directory_of[nodes[i]] - record->number;
        if (inode || encoder->has_links[file->file])
            note_link(encoder, row, i, inode ? inode << 32 : file->file);
    }
    return espfs_layer_listing(encoder->layer, children, count);
}

/* `scratch` is an array of uint32_t. */
static uint32_t clock_from_draft(Encoder *encoder, uint32_t row, GArray *scratch)
{
    const Record *record = record_at(encoder, row);
    uint32_t count;
    const EspfsNode *nodes = children_of(encoder, row, &count);
    if (record->time != OWN_TIMES)
        return espfs_layer_clock(encoder->layer, &record->time, MIN(count, 1));

    uint32_t *times = (void *)g_array_set_size(scratch, count)->data;
    for (uint32_t i = 0; i < count; i++)
        times[i] = draft_file(encoder->draft, nodes[i])->time;
    return espfs_layer_clock(encoder->layer, times, count);
}

static void describe_records(Encoder *encoder)
{
    EspfsDraft *draft = encoder->draft;
    g_autoptr(GArray) children = g_array_new(false, false, sizeof(DraftChild));
    g_autoptr(GArray) times = numbers_new();

    for (uint32_t i = 0; encoder->kept_records && i < espfs_interner_count(draft->models); i++) {
        const uint32_t *number = espfs_interner_get(draft->models, i, NULL);
        const EspfsDirectory model = espfs_directory_get(draft->base, &draft->probe, *number);
        espfs_layer_learn(encoder->layer, &model);
    }
    for (uint32_t row = 0; row < encoder->records->len && !draft->probe.fault; row++) {
        if (record_at(encoder, row)->source != 0) {
            describe_from_base(encoder, row);
            continue;
        }
        numbers_append(column(encoder, TREE_DIRECTORY_LISTING),
                       listing_from_draft(encoder, row, children));
        numbers_append(column(encoder, TREE_DIRECTORY_CLOCK),
                       clock_from_draft(encoder, row, times));
    }
}

static void encode_links(Encoder *encoder)
{
    const Link *links = (const void *)encoder->links->data;
    g_autofree uint32_t *names = g_new0(uint32_t, espfs_interner_count(encoder->linked) + 1);
    g_autofree uint32_t *first = g_new0(uint32_t, espfs_interner_count(encoder->linked) + 1);

    for (uint32_t i = 0; i < encoder->links->len; i++)
        if (names[links[i].file]++ == 0)
            first[links[i].file] = links[i].entry;
    for (uint32_t i = 0; i < encoder->links->len; i++) {
        if (names[links[i].file] > 1) {
            numbers_append(column(encoder, TREE_LINK_ENTRY), links[i].entry);
            numbers_append(column(encoder, TREE_LINK_FIRST), first[links[i].file]);
            numbers_append(column(encoder, TREE_LINK_COUNT), names[links[i].file]);
        }
    }
}

static bool write_pieces(const GArray *pieces, EspfsOutput *output, GError **error)
{
    const size_t count = pieces->len;
    g_autofree uint64_t *values = g_new(uint64_t, PIECE_COLUMNS * count);
    g_autoptr(GPtrArray) vectors = espfs_vector_list_new();

    for (size_t i = 0; i < count; i++) {
        const EspfsPiece *piece = &g_array_index(pieces, EspfsPiece, i);
        values[PIECE_END_DIRECTORY * count + i] = piece->end_number;
        values[PIECE_END_ENTRY * count + i] = piece->end;
        values[PIECE_RECORD * count + i] = piece->record;
        values[PIECE_ORIGIN * count + i] = piece->origin;
        values[PIECE_OUTER * count + i] = espfs_zigzag(piece->outer);
    }
    for (EspfsPieceColumn number = 0; number < PIECE_COLUMNS; number++)
        g_ptr_array_add(vectors, espfs_vector_pack64(values + number * count, count));
    return espfs_output_section(output, ESPFS_TAG_PIECES, vectors, NULL, error);
}

static Encoder encoder_new(EspfsDraft *draft, uint32_t kept, const DraftContents *contents)
{
    const uint32_t nodes = draft->nodes->len;
    return (Encoder){
        .draft = draft,
        .layer = espfs_layer_writer_new(draft, kept, contents),
        .kept_records = tree_items(draft->base, kept, TREE_DIRECTORY_ENTRY),
        .first_child = g_new0(uint32_t, nodes + 1),
        .children = g_new(EspfsNode, nodes),
        .subdirectories = g_new(uint32_t, nodes),
        .directory_of = g_new0(uint32_t, nodes),
        .first_held = g_new0(uint32_t, nodes),
        .has_links = g_new0(bool, nodes),
        .records = g_array_new(false, false, sizeof(Record)),
        .pieces = g_array_new(false, false, sizeof(EspfsPiece)),
        .links = g_array_new(false, false, sizeof(Link)),
        .linked = espfs_interner_new(sizeof(uint64_t)),
    };
}

static void encoder_clear(Encoder *encoder)
{
    espfs_layer_writer_free(encoder->layer);
    g_free(encoder->first_child);
    g_free(encoder->children);
    g_free(encoder->subdirectories);
    g_free(encoder->directory_of);
    g_free(encoder->first_held);
    g_free(encoder->has_links);
    g_array_unref(encoder->records);
    g_array_unref(encoder->pieces);
    g_array_unref(encoder->links);
    espfs_interner_free(encoder->linked);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Encoder, encoder_clear)

bool espfs_draft_write(EspfsDraft *draft, uint32_t kept, const DraftContents *contents,
                       EspfsOutput *output, GError **error)
{
    g_auto(Encoder) encoder = encoder_new(draft, kept, contents);
    gather_children(&encoder);
    number_directories(&encoder);
    describe_records(&encoder);
    if (!espfs_draft_check_base(draft, error))
        return false;

    encode_links(&encoder);
    g_autoptr(GPtrArray) vectors = espfs_layer_finish(encoder.layer);
    return espfs_output_section(output, ESPFS_TAG_TREE, vectors, NULL, error) &&
           (kept == 0 || write_pieces(encoder.pieces, output, error));
}
