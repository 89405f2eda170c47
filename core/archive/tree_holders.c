/* The way back from a content to its names, and passes over all contents that have one. */
#include "core/archive/tree_private.h"

/* The range that a (+1) column of the way back has for `key`. The first layer has one for each key
 * from 0 up; the others list their keys. */
static EspfsEntryRange range_for(const EspfsTree *tree, EspfsProbe *probe, const EspfsLayer *layer,
                                 EspfsTreeColumn keys, EspfsTreeColumn starts, uint64_t key)
{
    const uint64_t count = layer_length(layer, starts) - 1;
    uint64_t row = key;
    if (layer != tree->layers) {
        row = espfs_column_lower_bound(probe, &layer->columns[keys], 0, count, key);
        if (row < count && layer_get(layer, probe, keys, row) != key)
            row = count;
    }
    if (row >= count)
        return (EspfsEntryRange){0};
    return (EspfsEntryRange){layer_get(layer, probe, starts, row),
                             layer_get(layer, probe, starts, row + 1)};
}

typedef struct {
    EspfsEntryRange range;
    GArray *entries;
    uint64_t seen; /* users */
} Gathering;

/* Takes child `index` of each directory of `layer` that has `listing`. */
static void gather_users(const EspfsTree *tree, EspfsProbe *probe, const EspfsLayer *layer,
                         uint64_t listing, uint64_t index, Gathering *gathering)
{
    const EspfsEntryRange users =
        range_for(tree, probe, layer, TREE_USED_LISTING, TREE_LISTING_USER, listing);
    uint64_t previous = 0; /* row 0 stands above the root */

    for (uint64_t user = users.first; user < users.end && !probe->fault; user++) {
        const uint64_t row = layer_get(layer, probe, TREE_USER_DIRECTORY, user);
        const EspfsPiece *piece =
            espfs_piece_with_record(tree, layer->start[TREE_DIRECTORY_ENTRY] + row);
        layer_require(layer, probe,
                      row > previous &&
                          layer_get(layer, probe, TREE_DIRECTORY_LISTING, row) == listing,
                      TREE_USER_DIRECTORY, "wrong user of a listing");
        previous = row;
        gathering->seen++;
        if (!piece || piece->end <= gathering->range.first || piece->first >= gathering->range.end)
            continue;

        const uint64_t entry = layer_get(layer, probe, TREE_DIRECTORY_FIRST, row) - piece->origin +
                               piece->first + index;
        if (layer_require(layer, probe, piece->first <= entry && entry < piece->end,
                          TREE_USER_DIRECTORY, "wrong user of a listing") &&
            gathering->range.first <= entry && entry < gathering->range.end)
            g_array_append_val(gathering->entries, entry);
    }
}

static void gather_slot(const EspfsTree *tree, EspfsProbe *probe, const EspfsLayer *layer,
                        uint64_t slot, uint32_t content, Gathering *gathering)
{
    const uint64_t row = layer_item_holding(layer, probe, TREE_LISTING_SLOT, 0,
                                            layer_length(layer, TREE_LISTING_MEMBER), slot);
    const uint64_t first = layer_get(layer, probe, TREE_LISTING_SLOT, row);
    const uint64_t member = layer_get(layer, probe, TREE_LISTING_MEMBER, row) + slot - first;
    const uint64_t kind = tree_get(tree, probe, TREE_MEMBER_KIND, member);

    layer_require(layer, probe,
                  first <= slot && slot < layer_get(layer, probe, TREE_LISTING_SLOT, row + 1) &&
                      S_ISREG(tree_get(tree, probe, TREE_KIND_MODE, kind)) &&
                      layer_get(layer, probe, TREE_SLOT_VALUE, slot) == content,
                  TREE_HOLDER_SLOT, "wrong holder of a content");
    for (const EspfsLayer *user = layer; user < tree->layers + tree->layer_count; user++)
        gather_users(tree, probe, user, layer->start[TREE_LISTING_MEMBER] + row, slot - first,
                     gathering);
}

void espfs_tree_holders(const EspfsTree *tree, EspfsProbe *probe, uint32_t content,
                        EspfsEntryRange range, GArray *entries)
{
    Gathering gathering = {range, entries, 0};
    for (const EspfsLayer *layer = tree->layers; layer < tree->layers + tree->layer_count;
         layer++) {
        const EspfsEntryRange holders =
            range_for(tree, probe, layer, TREE_HELD_CONTENT, TREE_CONTENT_HOLDER, content);
        uint64_t least = 0;
        for (uint64_t holder = holders.first; holder < holders.end && !probe->fault; holder++) {
            const uint64_t slot = layer_get(layer, probe, TREE_HOLDER_SLOT, holder);
            gather_slot(tree, probe, layer, slot, content, &gathering);
            layer_require(layer, probe, slot >= least && gathering.seen < tree->described,
                          TREE_HOLDER_SLOT, "a holder is repeated");
            least = slot + 1;
        }
    }
}

void espfs_tree_count_uses(const EspfsTree *tree, EspfsProbe *probe, uint64_t number, uint64_t end,
                           uint32_t *uses)
{
    const uint64_t listings = tree_length(tree, TREE_LISTING_MEMBER);
    for (const EspfsPiece *piece = espfs_piece_of(tree, number); number < end && !probe->fault;
         number++) {
        piece += number == piece->end_number;
        const EspfsLayer *layer = piece->layer;
        const uint64_t listing =
            layer_get(layer, probe, TREE_DIRECTORY_LISTING, piece_row(piece, number));
        if (layer_require(layer, probe, listing < listings, TREE_DIRECTORY_LISTING,
                          "no such listing"))
            uses[listing]++;
    }
}

void espfs_tree_each_slot(const EspfsTree *tree, EspfsProbe *probe, const uint32_t *uses,
                          EspfsSlotFunc *func, void *data)
{
    for (const EspfsLayer *layer = tree->layers; layer < tree->layers + tree->layer_count;
         layer++) {
        uint64_t slot = 0;
        for (uint64_t row = 0; row < layer_length(layer, TREE_LISTING_MEMBER); row++) {
            const uint32_t count = uses[layer->start[TREE_LISTING_MEMBER] + row];
            if (count == 0)
                continue;
            const uint64_t first = layer_get(layer, probe, TREE_LISTING_SLOT, row);
            const uint64_t end = layer_get(layer, probe, TREE_LISTING_SLOT, row + 1);
            const uint64_t member = layer_get(layer, probe, TREE_LISTING_MEMBER, row);
            layer_require(layer, probe, first >= slot, TREE_LISTING_SLOT, "ranges out of order");
            for (slot = first; slot < end && !probe->fault; slot++) {
                const uint64_t kind =
                    tree_get(tree, probe, TREE_MEMBER_KIND, member + slot - first);
                const EspfsChild child = {(uint32_t)tree_get(tree, probe, TREE_KIND_MODE, kind),
                                          (uint32_t)kind,
                                          (uint32_t)layer_get(layer, probe, TREE_SLOT_VALUE, slot)};
                if (layer_require(layer, probe,
                                  !S_ISREG(child.mode) || child.value < tree->contents,
                                  TREE_SLOT_VALUE, "no such content"))
                    func(data, probe, child, count);
            }
        }
    }
}

typedef struct {
    const EspfsStore *store;
    EspfsTreeSummary *summary;
} Census;

static void count_slot(void *data, EspfsProbe *probe, EspfsChild child, uint32_t uses)
{
    const Census *census = data;
    EspfsTreeSummary *summary = census->summary;
    if (S_ISREG(child.mode)) {
        uint64_t bytes;
        summary->files += uses;
        if (!g_uint64_checked_mul(&bytes, espfs_store_info(census->store, probe, child.value).size,
                                  uses) ||
            !g_uint64_checked_add(&summary->bytes, summary->bytes, bytes))
            summary->bytes = UINT64_MAX;
    } else if (S_ISDIR(child.mode)) {
        summary->directories += uses;
    } else if (S_ISLNK(child.mode)) {
        summary->symlinks += uses;
    } else {
        summary->others += uses;
    }
}

bool espfs_tree_summarise(const EspfsTree *tree, EspfsTreeSummary *summary, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(tree);
    g_autofree uint32_t *uses = g_new0(uint32_t, tree_length(tree, TREE_LISTING_MEMBER));
    *summary = (EspfsTreeSummary){0};
    espfs_tree_count_uses(tree, &probe, 1, tree->directories, uses);
    espfs_tree_each_slot(tree, &probe, uses, count_slot, &(Census){tree->store, summary});
    return espfs_probe_end(&probe, error);
}
