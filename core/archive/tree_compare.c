/* Comparing files and directories by their numbers in the table. */
#include "core/archive/tree_private.h"

int espfs_tree_compare_strings(const EspfsTree *tree, EspfsProbe *probe, uint64_t a, uint64_t b)
{
    if (a == b)
        return 0;
    size_t a_size, b_size;
    const uint8_t *a_bytes = espfs_tree_string(tree, probe, a, ESPFS_MAX_XATTR_BYTES, &a_size);
    const uint8_t *b_bytes = espfs_tree_string(tree, probe, b, ESPFS_MAX_XATTR_BYTES, &b_size);
    const int order = memcmp(a_bytes, b_bytes, MIN(a_size, b_size));
    return order ? order : (a_size > b_size) - (a_size < b_size);
}

static bool kinds_agree(const EspfsTree *tree, EspfsProbe *probe, uint64_t a, uint64_t b)
{
    static const EspfsTreeColumn plain[] = {TREE_KIND_MODE, TREE_KIND_UID, TREE_KIND_GID,
                                            TREE_KIND_MAJOR, TREE_KIND_MINOR};
    if (a == b)
        return true;
    for (size_t i = 0; i < G_N_ELEMENTS(plain); i++)
        if (tree_get(tree, probe, plain[i], a) != tree_get(tree, probe, plain[i], b))
            return false;
    a = tree_get(tree, probe, TREE_KIND_XATTRS, a);
    b = tree_get(tree, probe, TREE_KIND_XATTRS, b);
    return a == b || (a && b && espfs_tree_compare_strings(tree, probe, a - 1, b - 1) == 0);
}

bool espfs_children_agree(const EspfsTree *tree, EspfsProbe *probe, EspfsChild a, EspfsChild b)
{
    return kinds_agree(tree, probe, a.kind, b.kind) &&
           (a.value == b.value || S_ISDIR(a.mode) ||
            (S_ISLNK(a.mode) && espfs_tree_compare_strings(tree, probe, a.value, b.value) == 0));
}

/* The records of the directories from `number` on, as far as they are consecutive. */
typedef struct {
    const EspfsLayer *layer;
    uint64_t row;
    uint64_t count;
} Rows;

static Rows rows_from(const EspfsTree *tree, EspfsProbe *probe, uint64_t number)
{
    const EspfsPiece *piece = espfs_piece_of(tree, number);
    tree_require(tree, probe, number < piece->end_number, TREE_DIRECTORY_BELOW,
                 "impossible subtree");
    return (Rows){piece->layer, piece_row(piece, number), piece->end_number - number};
}

/* Two directories hold the same if they, and all below them in order, have the same listings. */
static bool hold_the_same(const EspfsTree *tree, EspfsProbe *probe, uint64_t a, uint64_t b)
{
    Rows left = rows_from(tree, probe, a);
    Rows right = rows_from(tree, probe, b);
    const uint64_t below = layer_get(left.layer, probe, TREE_DIRECTORY_BELOW, left.row);
    if (below != layer_get(right.layer, probe, TREE_DIRECTORY_BELOW, right.row))
        return false;

    for (uint64_t done = 0; !probe->fault;) {
        const uint64_t count = MIN(below + 1 - done, MIN(left.count, right.count));
        for (uint64_t i = 0; i < count; i++)
            if (layer_get(left.layer, probe, TREE_DIRECTORY_LISTING, left.row + i) !=
                layer_get(right.layer, probe, TREE_DIRECTORY_LISTING, right.row + i))
                return false;
        done += count;
        if (done > below)
            return true;
        left = rows_from(tree, probe, a + done);
        right = rows_from(tree, probe, b + done);
    }
    return false;
}

/* Only the answer depends on what this reads, so it can do without espfs_child_get()'s checks. */
static bool are_same(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory parents[2],
                     EspfsEntryPair pair)
{
    const EspfsChild a = child_peek(tree, probe, &parents[0], pair.a);
    const EspfsChild b = child_peek(tree, probe, &parents[1], pair.b);
    return espfs_children_agree(tree, probe, a, b) &&
           (!S_ISDIR(a.mode) ||
            hold_the_same(tree, probe, parents[0].number + a.value, parents[1].number + b.value));
}

bool espfs_tree_same(const EspfsTree *tree, EspfsProbe *probe, uint64_t a, uint64_t b)
{
    const EspfsDirectory parents[2] = {espfs_directory_holding(tree, probe, a),
                                       espfs_directory_holding(tree, probe, b)};
    return are_same(tree, probe, parents, (EspfsEntryPair){a, b});
}

static int compare_names(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory parents[2],
                         EspfsEntryPair pair)
{
    const uint64_t a = parents[0].member + pair.a - parents[0].first;
    const uint64_t b = parents[1].member + pair.b - parents[1].first;
    return a == b
               ? 0
               : espfs_tree_compare_strings(tree, probe, tree_get(tree, probe, TREE_MEMBER_NAME, a),
                                            tree_get(tree, probe, TREE_MEMBER_NAME, b));
}

void espfs_tree_unequal_children(const EspfsTree *tree, EspfsProbe *probe, uint64_t a, uint64_t b,
                                 GArray *pairs)
{
    const EspfsDirectory parents[2] = {
        a == ESPFS_NO_ENTRY ? (EspfsDirectory){0} : espfs_directory_at(tree, probe, a),
        b == ESPFS_NO_ENTRY ? (EspfsDirectory){0} : espfs_directory_at(tree, probe, b),
    };
    EspfsEntryPair next = {parents[0].first, parents[1].first};

    while ((next.a < parents[0].end || next.b < parents[1].end) && !probe->fault) {
        const int order = next.a == parents[0].end   ? 1
                          : next.b == parents[1].end ? -1
                                                     : compare_names(tree, probe, parents, next);
        const EspfsEntryPair pair = {order <= 0 ? next.a++ : ESPFS_NO_ENTRY,
                                     order >= 0 ? next.b++ : ESPFS_NO_ENTRY};
        if (order != 0 || !are_same(tree, probe, parents, pair))
            g_array_append_val(pairs, pair);
    }
}
