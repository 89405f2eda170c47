/* Opening the file table: its layers and pieces. Of the layers, only the lengths of the columns are
 * checked here. */
#include "core/archive/tree_private.h"

#include <errno.h>
#include <stdlib.h>

/* Pairs of columns that describe the same items; the first has `more` further values. */
static const struct {
    EspfsTreeColumn column, like;
    unsigned more;
} parallel_columns[] = {
    {TREE_DIRECTORY_FIRST, TREE_DIRECTORY_ENTRY, 1},
    {TREE_DIRECTORY_BELOW, TREE_DIRECTORY_ENTRY, 0},
    {TREE_DIRECTORY_LISTING, TREE_DIRECTORY_ENTRY, 0},
    {TREE_USER_DIRECTORY, TREE_DIRECTORY_ENTRY, 0},
    {TREE_LISTING_SLOT, TREE_LISTING_MEMBER, 1},
    {TREE_LISTING_SUBDIRS, TREE_LISTING_MEMBER, 0},
    {TREE_MEMBER_KIND, TREE_MEMBER_NAME, 0},
    {TREE_KIND_UID, TREE_KIND_MODE, 0},
    {TREE_KIND_GID, TREE_KIND_MODE, 0},
    {TREE_KIND_XATTRS, TREE_KIND_MODE, 0},
    {TREE_KIND_MAJOR, TREE_KIND_MODE, 0},
    {TREE_KIND_MINOR, TREE_KIND_MODE, 0},
    {TREE_LINK_FIRST, TREE_LINK_ENTRY, 0},
    {TREE_LINK_COUNT, TREE_LINK_ENTRY, 0},
    {TREE_MARK_RANK, TREE_MARK_WORD, 0},
    {TREE_TIME_NANOSECONDS, TREE_TIME_SECONDS, 0},
};

static void require_length(const EspfsLayer *layer, EspfsProbe *probe, EspfsTreeColumn column,
                           uint64_t length)
{
    layer_require(layer, probe, layer_length(layer, column) == length, column,
                  "columns of unequal length");
}

static void check_lengths(const EspfsTree *tree, const EspfsLayer *layer, EspfsProbe *probe)
{
    /* A column of width 0 takes no room, but each item has a bit in some other. */
    const uint64_t most = MIN(8 * espfs_map_size(tree->map), UINT32_MAX);
    const bool first = layer == tree->layers;

    layer_require(layer, probe, layer->columns[TREE_MARK_WORD].width == 64, TREE_MARK_WORD,
                  "impossible marks");
    layer_require(layer, probe,
                  layer_length(layer, TREE_STRING_START) - 1 < most &&
                      layer->columns[TREE_STRING_BYTE].width == 8,
                  TREE_STRING_START, "impossible strings");
    for (EspfsTreeColumn column = 0; column < TREE_COLUMNS; column++)
        layer_require(layer, probe,
                      espfs_tree_column_is_wide(column) || (layer->columns[column].width <= 32 &&
                                                            layer_length(layer, column) <= most),
                      column, "impossible column");
    for (size_t i = 0; i < G_N_ELEMENTS(parallel_columns); i++)
        require_length(layer, probe, parallel_columns[i].column,
                       layer_length(layer, parallel_columns[i].like) + parallel_columns[i].more);
    require_length(layer, probe, TREE_LISTING_USER,
                   layer_length(layer, first ? TREE_LISTING_MEMBER : TREE_USED_LISTING) + 1);
    if (tree->has_clocks)
        require_length(layer, probe, TREE_DIRECTORY_CLOCK,
                       layer_length(layer, TREE_DIRECTORY_ENTRY));
    if (!first)
        require_length(layer, probe, TREE_CONTENT_HOLDER,
                       layer_length(layer, TREE_HELD_CONTENT) + 1);
    layer_require(layer, probe, layer_length(layer, TREE_CONTENT_HOLDER) - 1 <= tree->contents,
                  TREE_CONTENT_HOLDER, "wrong number of contents");
}

static bool open_layers(EspfsTree *tree, const EspfsContainer *container, GError **error)
{
    for (uint32_t i = 0; i < container->section_count; i++)
        tree->layer_count += container->sections[i].tag == ESPFS_TAG_TREE;
    if (tree->layer_count == 0 || tree->layer_count > (tree->has_clocks ? ESPFS_MAX_LAYERS : 1)) {
        espfs_fail(error, EBADMSG, "%s: damaged section table: %s TREE", espfs_map_path(tree->map),
                   tree->layer_count ? "too many sections" : "no section");
        return false;
    }

    /* One more, for its `start`. */
    EspfsLayer *layer = tree->layers = g_new0(EspfsLayer, tree->layer_count + 1);
    for (uint32_t i = 0; i < container->section_count; i++) {
        const EspfsSection *section = &container->sections[i];
        if (section->tag != ESPFS_TAG_TREE)
            continue;
        if (!espfs_container_columns(container, section, layer->columns,
                                     tree->has_clocks ? TREE_COLUMNS : TREE_COLUMNS_IN_FORMAT_1,
                                     error))
            return false;
        layer->section = i;
        layer->size = section->size;
        for (EspfsTreeColumn column = 0; column < TREE_COLUMNS; column++)
            layer[1].start[column] = layer->start[column] + layer_length(layer, column);
        layer[1].start[TREE_DIRECTORY_FIRST]--;
        layer[1].start[TREE_LISTING_SLOT]--;
        layer[1].start[TREE_STRING_START]--;
        layer++;
    }
    return true;
}

/* The number of entries that the tree had when the layer was written. */
static uint64_t entries_of(const EspfsLayer *layer, EspfsProbe *probe)
{
    return layer_get(layer, probe, TREE_DIRECTORY_FIRST, layer_length(layer, TREE_DIRECTORY_ENTRY));
}

static void make_sole_piece(EspfsTree *tree, EspfsProbe *probe)
{
    tree->piece_count = 1;
    tree->pieces = g_new(EspfsPiece, 1);
    *tree->pieces = (EspfsPiece){.layer = tree->layers,
                                 .end_number = tree_length(tree, TREE_DIRECTORY_ENTRY),
                                 .end = entries_of(tree->layers, probe)};
}

static void read_pieces(EspfsTree *tree, EspfsProbe *probe, const EspfsColumn *columns)
{
    const uint64_t count = columns[PIECE_RECORD].count;
    g_autoptr(GArray) pieces = g_array_new(false, false, sizeof(EspfsPiece));
    EspfsPiece piece = {0};

    for (uint64_t i = 0; i == 0 || (i < count && !probe->fault); i++) {
        const uint64_t record = espfs_column_get(probe, &columns[PIECE_RECORD], i);
        piece = (EspfsPiece){
            .layer = tree_layer(tree, TREE_DIRECTORY_ENTRY, record),
            .number = piece.end_number,
            .end_number = espfs_column_get(probe, &columns[PIECE_END_DIRECTORY], i),
            .first = piece.end,
            .end = espfs_column_get(probe, &columns[PIECE_END_ENTRY], i),
            .record = record,
            .origin = espfs_column_get(probe, &columns[PIECE_ORIGIN], i),
            .outer = espfs_unzigzag(espfs_column_get(probe, &columns[PIECE_OUTER], i)),
        };
        const uint64_t limit = piece.layer[1].start[TREE_DIRECTORY_ENTRY];
        if (piece.end_number <= piece.number || piece.end < piece.first || record >= limit ||
            piece.end_number - piece.number > limit - record || piece.origin > ESPFS_MAX_ENTRIES)
            espfs_probe_fault(probe, columns[PIECE_RECORD].offset, "impossible piece");
        g_array_append_val(pieces, piece);
    }
    tree->piece_count = pieces->len;
    tree->pieces = g_array_steal(pieces, NULL);
}

static int by_record(const void *left, const void *right)
{
    const uint64_t a = (*(const EspfsPiece *const *)left)->record;
    const uint64_t b = (*(const EspfsPiece *const *)right)->record;
    return (a > b) - (a < b);
}

static void sort_pieces(EspfsTree *tree, EspfsProbe *probe)
{
    tree->by_record = g_new(const EspfsPiece *, tree->piece_count);
    for (uint32_t i = 0; i < tree->piece_count; i++)
        tree->by_record[i] = &tree->pieces[i];
    qsort(tree->by_record, tree->piece_count, sizeof(const EspfsPiece *), by_record);
    for (uint32_t i = 1; i < tree->piece_count; i++) {
        const EspfsPiece *before = tree->by_record[i - 1];
        layer_require(before->layer, probe,
                      before->record + before->end_number - before->number <=
                          tree->by_record[i]->record,
                      TREE_DIRECTORY_ENTRY, "pieces overlap");
    }
}

static void check_root(const EspfsTree *tree, EspfsProbe *probe)
{
    const uint64_t most =
        tree->has_clocks ? ESPFS_MAX_ENTRIES : 64 * tree_length(tree, TREE_MARK_WORD);
    if (!tree_require(tree, probe, tree->entries <= MIN(most, ESPFS_MAX_ENTRIES),
                      TREE_DIRECTORY_FIRST, "impossible number of entries"))
        return;
    const EspfsDirectory top = espfs_directory_get(tree, probe, 0);
    tree_require(tree, probe,
                 top.first == 0 && top.end == 1 &&
                     espfs_directory_at(tree, probe, ESPFS_ROOT).number == 1,
                 TREE_DIRECTORY_FIRST, "no root directory");
}

EspfsTree *espfs_tree_open(const EspfsContainer *container, const EspfsStore *store, GError **error)
{
    g_autoptr(EspfsTree) tree = g_new0(EspfsTree, 1);
    EspfsColumn pieces[PIECE_COLUMNS];
    tree->map = container->map;
    tree->store = store;
    tree->contents = espfs_store_count(store);
    tree->has_clocks = container->version > 1;
    if (!open_layers(tree, container, error) ||
        (tree->layer_count > 1 &&
         !espfs_container_find(container, ESPFS_TAG_PIECES, pieces, PIECE_COLUMNS, error)))
        return NULL;

    EspfsProbe probe = espfs_tree_probe(tree);
    for (uint32_t i = 0; i < tree->layer_count; i++) {
        check_lengths(tree, &tree->layers[i], &probe);
        tree->described += entries_of(&tree->layers[i], &probe);
    }
    if (tree->layer_count > 1)
        read_pieces(tree, &probe, pieces);
    else
        make_sole_piece(tree, &probe);
    tree->entries = tree->pieces[tree->piece_count - 1].end;
    tree->directories = tree->pieces[tree->piece_count - 1].end_number;
    sort_pieces(tree, &probe);
    check_root(tree, &probe);
    return espfs_probe_end(&probe, error) ? g_steal_pointer(&tree) : NULL;
}

void espfs_tree_free(EspfsTree *tree)
{
    if (!tree)
        return;
    g_free(tree->by_record);
    g_free(tree->pieces);
    g_free(tree->layers);
    g_free(tree);
}

uint64_t espfs_tree_count(const EspfsTree *tree)
{
    return tree->entries;
}

EspfsProbe espfs_tree_probe(const EspfsTree *tree)
{
    return espfs_probe_begin(tree->map);
}
