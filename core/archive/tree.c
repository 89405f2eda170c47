/* The shape of the tree: directories and names.
 *
 * Every step from one directory to another is checked as it is taken, so that whatever the bytes
 * say, a caller sees a tree:
 *
 *  - A directory names its own entry, so no two entries lead to the same one.
 *  - Its children are greater than that entry, so going up ends at the root.
 *  - An entry is a child only of the directory that a binary search finds for it. */
#include "core/archive/tree_private.h"

const EspfsPiece *espfs_piece_of(const EspfsTree *tree, uint64_t number)
{
    const EspfsPiece *piece = tree->pieces;
    for (uint32_t count = tree->piece_count; count > 1; count -= count / 2)
        piece += piece[count / 2].number <= number ? count / 2 : 0;
    return piece;
}

static const EspfsPiece *piece_holding(const EspfsTree *tree, uint64_t entry)
{
    const EspfsPiece *piece = tree->pieces;
    for (uint32_t count = tree->piece_count; count > 1; count -= count / 2)
        piece += piece[count / 2].first <= entry ? count / 2 : 0;
    return piece;
}

const EspfsPiece *espfs_piece_with_record(const EspfsTree *tree, uint64_t record)
{
    const EspfsPiece *const *piece = tree->by_record;
    for (uint32_t count = tree->piece_count; count > 1; count -= count / 2)
        piece += piece[count / 2]->record <= record ? count / 2 : 0;
    return record - (*piece)->record < (*piece)->end_number - (*piece)->number ? *piece : NULL;
}

uint64_t espfs_layer_entry(const EspfsTree *tree, EspfsProbe *probe, const EspfsLayer *layer,
                           uint64_t origin)
{
    const uint64_t row = layer_item_holding(layer, probe, TREE_DIRECTORY_FIRST, 0,
                                            layer_length(layer, TREE_DIRECTORY_ENTRY), origin);
    const EspfsPiece *piece =
        espfs_piece_with_record(tree, layer->start[TREE_DIRECTORY_ENTRY] + row);
    const bool present = piece && origin - piece->origin < piece->end - piece->first;
    layer_require(layer, probe, present, TREE_LINK_ENTRY, "entry outside every directory");
    return present ? origin - piece->origin + piece->first : ESPFS_ROOT;
}

static uint64_t first_in(const EspfsPiece *piece, EspfsProbe *probe, uint64_t number)
{
    if (number == piece->end_number)
        return piece->end;
    return layer_get(piece->layer, probe, TREE_DIRECTORY_FIRST, piece_row(piece, number)) -
           piece->origin + piece->first;
}

static uint64_t own_entry(const EspfsPiece *piece, EspfsProbe *probe, uint64_t number)
{
    const uint64_t entry =
        layer_get(piece->layer, probe, TREE_DIRECTORY_ENTRY, piece_row(piece, number));
    layer_require(piece->layer, probe, number < piece->end_number, TREE_DIRECTORY_ENTRY,
                  "no such directory");
    return entry + (entry < piece->origin ? (uint64_t)piece->outer : piece->first - piece->origin);
}

uint64_t espfs_directory_first(const EspfsTree *tree, EspfsProbe *probe, uint64_t number)
{
    return first_in(espfs_piece_of(tree, number), probe, number);
}

static EspfsDirectory directory_in(const EspfsTree *tree, EspfsProbe *probe,
                                   const EspfsPiece *piece, uint64_t number)
{
    const EspfsLayer *layer = piece->layer;
    const uint64_t listing =
        layer_get(layer, probe, TREE_DIRECTORY_LISTING, piece_row(piece, number));
    const EspfsLayer *lister = tree_layer(tree, TREE_LISTING_MEMBER, listing);
    const uint64_t row = listing - lister->start[TREE_LISTING_MEMBER];
    const uint64_t slot = layer_get(lister, probe, TREE_LISTING_SLOT, row);
    const uint64_t slots = layer_get(lister, probe, TREE_LISTING_SLOT, row + 1) - slot;
    const uint64_t first = first_in(piece, probe, number);
    const EspfsDirectory directory = {
        .number = number,
        .entry = own_entry(piece, probe, number),
        .first = first,
        .end = first_in(piece, probe, number + 1),
        .record = piece_record(piece, number),
        .origin = first - piece->first + piece->origin,
        .listing = listing,
        .slot = lister->start[TREE_SLOT_VALUE] + slot,
        .member = layer_get(lister, probe, TREE_LISTING_MEMBER, row),
    };
    const bool sound =
        layer_require(layer, probe, directory.entry < first || number == 0, TREE_DIRECTORY_ENTRY,
                      "directory loop") &&
        layer_require(layer, probe,
                      piece->first <= first && first <= directory.end &&
                          directory.end <= piece->end && directory.end - first == slots &&
                          (number > piece->number || first == piece->first),
                      TREE_DIRECTORY_FIRST, "impossible directory size");
    return sound ? directory : (EspfsDirectory){0};
}

EspfsDirectory espfs_directory_get(const EspfsTree *tree, EspfsProbe *probe, uint64_t number)
{
    return directory_in(tree, probe, espfs_piece_of(tree, number), number);
}

/* The directory of `piece` that should have `entry` as a child. */
static uint64_t number_holding(const EspfsPiece *piece, EspfsProbe *probe, uint64_t entry)
{
    const uint64_t first = piece_row(piece, piece->number);
    return piece->number - first +
           layer_item_holding(piece->layer, probe, TREE_DIRECTORY_FIRST, first,
                              piece_row(piece, piece->end_number),
                              entry - piece->first + piece->origin);
}

EspfsDirectory espfs_directory_holding(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry)
{
    const EspfsPiece *piece = piece_holding(tree, entry);
    const EspfsDirectory directory =
        directory_in(tree, probe, piece, number_holding(piece, probe, entry));
    const bool sound =
        layer_require(piece->layer, probe, directory.first <= entry && entry < directory.end,
                      TREE_DIRECTORY_FIRST, "entry outside every directory");
    return sound ? directory : (EspfsDirectory){0};
}

EspfsDirectory espfs_directory_parent(const EspfsTree *tree, EspfsProbe *probe,
                                      const EspfsDirectory *directory)
{
    const EspfsDirectory parent = espfs_directory_holding(tree, probe, directory->entry);
    const EspfsChild child = espfs_child_get(tree, probe, &parent, directory->entry);
    const bool sound = tree_require(
        tree, probe, S_ISDIR(child.mode) && parent.number + child.value == directory->number,
        TREE_DIRECTORY_ENTRY, "directory without a parent");
    return sound ? parent : (EspfsDirectory){0};
}

/* As espfs_directory_at(), but its children may be another's too, so it is not to be walked. */
static EspfsDirectory directory_named(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry)
{
    const EspfsDirectory parent = espfs_directory_holding(tree, probe, entry);
    const EspfsChild child = espfs_child_get(tree, probe, &parent, entry);
    return S_ISDIR(child.mode) ? espfs_directory_get(tree, probe, parent.number + child.value)
                               : (EspfsDirectory){0};
}

EspfsDirectory espfs_directory_at(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry)
{
    const EspfsDirectory directory = directory_named(tree, probe, entry);
    const uint64_t number = directory.number;
    const EspfsPiece *piece = espfs_piece_of(tree, number);

    /* A binary search is monotone in its key even over unsorted values, so two ends suffice. */
    const bool own_children = directory.first == directory.end ||
                              (number_holding(piece, probe, directory.first) == number &&
                               number_holding(piece, probe, directory.end - 1) == number);
    const bool sound =
        tree_require(tree, probe, own_children, TREE_DIRECTORY_FIRST, "directories overlap");
    return sound ? directory : (EspfsDirectory){0};
}

uint64_t espfs_directory_after(const EspfsTree *tree, EspfsProbe *probe,
                               const EspfsDirectory *directory)
{
    const uint64_t after =
        directory->number + 1 + tree_get(tree, probe, TREE_DIRECTORY_BELOW, directory->record);
    const bool sound = tree_require(tree, probe, after <= tree->directories, TREE_DIRECTORY_BELOW,
                                    "impossible subtree");
    return sound ? after : directory->number;
}

EspfsChild espfs_child_get(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                           uint64_t entry)
{
    const EspfsChild child = child_peek(tree, probe, parent, entry);
    if (S_ISREG(child.mode))
        tree_require(tree, probe, child.value < tree->contents, TREE_SLOT_VALUE, "no such content");
    if (S_ISDIR(child.mode)) {
        const uint64_t number = parent->number + child.value;
        tree_require(tree, probe,
                     child.value > 0 &&
                         own_entry(espfs_piece_of(tree, number), probe, number) == entry,
                     TREE_SLOT_VALUE, "directory loop");
    }
    const bool sound = tree_require(tree, probe, espfs_mode_is_valid(child.mode), TREE_KIND_MODE,
                                    "impossible mode");
    return sound ? child : (EspfsChild){0};
}

const uint8_t *espfs_tree_string(const EspfsTree *tree, EspfsProbe *probe, uint64_t string,
                                 size_t limit, size_t *size)
{
    const EspfsLayer *layer = tree_layer(tree, TREE_STRING_START, string);
    const uint64_t row = string - layer->start[TREE_STRING_START];
    const uint64_t start = layer_get(layer, probe, TREE_STRING_START, row);
    const uint64_t length = layer_get(layer, probe, TREE_STRING_START, row + 1) - start;
    const uint8_t *bytes = NULL;
    if (layer_require(layer, probe, length <= limit, TREE_STRING_START, "string too long"))
        bytes = espfs_column_bytes(probe, &layer->columns[TREE_STRING_BYTE], start, length);
    *size = bytes ? length : 0;
    return bytes ? bytes : (const uint8_t *)"";
}

static const uint8_t *name_in_place(const EspfsTree *tree, EspfsProbe *probe,
                                    const EspfsDirectory *parent, uint64_t entry, size_t *size)
{
    const uint64_t member = parent->member + entry - parent->first;
    return espfs_tree_string(tree, probe, tree_get(tree, probe, TREE_MEMBER_NAME, member),
                             ESPFS_MAX_NAME, size);
}

/* The order of a child's name against `name`, as by strcmp(). */
static int compare_name(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                        uint64_t entry, const char *name, size_t length)
{
    size_t size;
    const uint8_t *bytes = name_in_place(tree, probe, parent, entry, &size);
    const int order = memcmp(bytes, name, MIN(size, length));
    return order ? order : (size > length) - (size < length);
}

size_t espfs_child_name(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                        uint64_t entry, char name[ESPFS_MAX_NAME + 1])
{
    size_t length;
    const uint8_t *bytes = name_in_place(tree, probe, parent, entry, &length);
    memcpy(name, bytes, length);
    name[length] = '\0';

    const bool legal = (length == 0) == (entry == ESPFS_ROOT) && strcspn(name, "/") == length &&
                       strcmp(name, ".") != 0 && strcmp(name, "..") != 0;
    const bool sound =
        tree_require(tree, probe, legal, TREE_STRING_BYTE, "impossible name") &&
        tree_require(tree, probe,
                     entry == parent->first ||
                         compare_name(tree, probe, parent, entry - 1, name, length) < 0,
                     TREE_MEMBER_NAME, "names out of order");
    if (!sound)
        length = 0;
    name[length] = '\0';
    return length;
}

size_t espfs_tree_name(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry,
                       char name[ESPFS_MAX_NAME + 1])
{
    const EspfsDirectory parent = espfs_directory_holding(tree, probe, entry);
    return espfs_child_name(tree, probe, &parent, entry, name);
}

uint64_t espfs_tree_parent(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry)
{
    const EspfsDirectory parent = espfs_directory_holding(tree, probe, entry);
    return parent.number == 0 ? ESPFS_ROOT : parent.entry;
}

EspfsEntryRange espfs_tree_children(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry)
{
    const EspfsDirectory directory = espfs_directory_at(tree, probe, entry);
    return (EspfsEntryRange){directory.first, directory.end};
}

EspfsEntryRange espfs_tree_below(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry)
{
    const EspfsDirectory directory = directory_named(tree, probe, entry);
    if (directory.number == 0)
        return (EspfsEntryRange){0};

    const uint64_t end =
        espfs_directory_first(tree, probe, espfs_directory_after(tree, probe, &directory));
    const bool sound = tree_require(tree, probe, directory.end <= end && end <= tree->entries,
                                    TREE_DIRECTORY_BELOW, "impossible subtree");
    return sound ? (EspfsEntryRange){directory.first, end} : (EspfsEntryRange){0};
}

uint64_t espfs_child_find(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                          const char *name, size_t length)
{
    for (uint64_t low = parent->first, high = parent->end; low < high;) {
        const uint64_t middle = low + (high - low) / 2;
        const int order = compare_name(tree, probe, parent, middle, name, length);
        if (order == 0) {
            char checked[ESPFS_MAX_NAME + 1];
            return espfs_child_name(tree, probe, parent, middle, checked) ? middle : ESPFS_NO_ENTRY;
        }
        if (order < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return ESPFS_NO_ENTRY;
}

uint64_t espfs_tree_lookup(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry,
                           const char *name)
{
    const EspfsDirectory directory = espfs_directory_at(tree, probe, entry);
    return espfs_child_find(tree, probe, &directory, name, strlen(name));
}
