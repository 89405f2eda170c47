/* The shape of the tree: directories, names, and the way back from a content.
 *
 * Opening checks only the columns' lengths. Every step from one directory to another is checked as
 * it is taken, so that whatever the bytes say, a caller sees a tree:
 *
 *  - A directory names its own entry, so no two entries lead to the same one.
 *  - Its children are greater than that entry, so going up ends at the root.
 *  - An entry is a child only of the directory that a binary search finds for it.
 *
 * Each entry costs a bit of the file, which bounds every count by the file's size. */
#include "core/archive/tree_private.h"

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
    {TREE_LISTING_USER, TREE_LISTING_MEMBER, 1},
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

static void check_lengths(const EspfsTree *tree, EspfsProbe *probe)
{
    const uint64_t entries = tree->entries;
    tree_require(tree, probe,
                 entries <= ESPFS_MAX_ENTRIES && tree->columns[TREE_MARK_WORD].width == 64 &&
                     tree_length(tree, TREE_MARK_WORD) == (entries + 63) / 64,
                 TREE_MARK_WORD, "impossible number of entries");
    /* An entry has up to three strings: its name, its target and its xattrs. */
    tree_require(tree, probe,
                 tree_length(tree, TREE_STRING_START) <= 3 * entries + 1 &&
                     tree->columns[TREE_STRING_BYTE].width == 8,
                 TREE_STRING_START, "impossible strings");
    tree_require(tree, probe,
                 tree_length(tree, TREE_CONTENT_HOLDER) == espfs_store_count(tree->store) + 1ULL,
                 TREE_CONTENT_HOLDER, "wrong number of contents");

    for (EspfsTreeColumn column = 0; column < TREE_FIRST_WIDE_COLUMN; column++)
        tree_require(tree, probe,
                     tree->columns[column].width <= 32 && tree_length(tree, column) <= entries + 2,
                     column, "impossible column");
    for (size_t i = 0; i < G_N_ELEMENTS(parallel_columns); i++)
        tree_require(tree, probe,
                     tree_length(tree, parallel_columns[i].column) ==
                         tree_length(tree, parallel_columns[i].like) + parallel_columns[i].more,
                     parallel_columns[i].column, "columns of unequal length");
}

EspfsTree *espfs_tree_open(const EspfsContainer *container, const EspfsStore *store, GError **error)
{
    g_autoptr(EspfsTree) tree = g_new0(EspfsTree, 1);
    tree->map = container->map;
    tree->store = store;
    if (!espfs_container_find(container, ESPFS_TAG_TREE, tree->columns, TREE_COLUMNS, error))
        return NULL;

    EspfsProbe probe = espfs_tree_probe(tree);
    tree->entries =
        tree_get(tree, &probe, TREE_DIRECTORY_FIRST, tree_length(tree, TREE_DIRECTORY_ENTRY));
    check_lengths(tree, &probe);
    const EspfsDirectory top = espfs_directory_get(tree, &probe, 0);
    tree_require(tree, &probe,
                 top.first == 0 && top.end == 1 &&
                     espfs_directory_at(tree, &probe, ESPFS_ROOT).number == 1,
                 TREE_DIRECTORY_FIRST, "no root directory");
    return espfs_probe_end(&probe, error) ? g_steal_pointer(&tree) : NULL;
}

void espfs_tree_free(EspfsTree *tree)
{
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

EspfsDirectory espfs_directory_get(const EspfsTree *tree, EspfsProbe *probe, uint64_t number)
{
    const uint64_t listing = tree_get(tree, probe, TREE_DIRECTORY_LISTING, number);
    const EspfsDirectory directory = {
        .number = number,
        .entry = tree_get(tree, probe, TREE_DIRECTORY_ENTRY, number),
        .first = tree_get(tree, probe, TREE_DIRECTORY_FIRST, number),
        .end = tree_get(tree, probe, TREE_DIRECTORY_FIRST, number + 1),
        .listing = listing,
        .slot = tree_get(tree, probe, TREE_LISTING_SLOT, listing),
        .member = tree_get(tree, probe, TREE_LISTING_MEMBER, listing),
    };
    const uint64_t slots = tree_get(tree, probe, TREE_LISTING_SLOT, listing + 1) - directory.slot;
    const bool sound =
        tree_require(tree, probe, directory.entry < directory.first || number == 0,
                     TREE_DIRECTORY_ENTRY, "directory loop") &&
        tree_require(tree, probe,
                     directory.first <= directory.end && directory.end <= tree->entries &&
                         directory.end - directory.first == slots,
                     TREE_DIRECTORY_FIRST, "impossible directory size");
    return sound ? directory : (EspfsDirectory){0};
}

/* The item whose range, in a (+1) column, should hold `value`. */
static uint64_t item_holding(const EspfsTree *tree, EspfsProbe *probe, EspfsTreeColumn starts,
                             uint64_t value)
{
    const EspfsColumn *column = &tree->columns[starts];
    return espfs_column_lower_bound(probe, column, 1, column->count, value + 1) - 1;
}

EspfsDirectory espfs_directory_holding(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry)
{
    const EspfsDirectory directory =
        espfs_directory_get(tree, probe, item_holding(tree, probe, TREE_DIRECTORY_FIRST, entry));
    const bool sound = tree_require(tree, probe, directory.first <= entry && entry < directory.end,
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

EspfsDirectory espfs_directory_at(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry)
{
    const EspfsDirectory parent = espfs_directory_holding(tree, probe, entry);
    const EspfsChild child = espfs_child_get(tree, probe, &parent, entry);
    if (!S_ISDIR(child.mode))
        return (EspfsDirectory){0};

    /* A binary search is monotone in its key even over unsorted values, so two ends suffice. */
    const EspfsDirectory directory = espfs_directory_get(tree, probe, parent.number + child.value);
    const bool own_children =
        directory.first == directory.end ||
        (item_holding(tree, probe, TREE_DIRECTORY_FIRST, directory.first) == directory.number &&
         item_holding(tree, probe, TREE_DIRECTORY_FIRST, directory.end - 1) == directory.number);
    const bool sound =
        tree_require(tree, probe, own_children, TREE_DIRECTORY_FIRST, "directories overlap");
    return sound ? directory : (EspfsDirectory){0};
}

EspfsChild espfs_child_get(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                           uint64_t entry)
{
    const uint64_t index = entry - parent->first;
    const uint64_t kind = tree_get(tree, probe, TREE_MEMBER_KIND, parent->member + index);
    const EspfsChild child = {
        .mode = (uint32_t)tree_get(tree, probe, TREE_KIND_MODE, kind),
        .kind = (uint32_t)kind,
        .value = (uint32_t)tree_get(tree, probe, TREE_SLOT_VALUE, parent->slot + index),
    };
    if (S_ISREG(child.mode))
        tree_require(tree, probe, child.value + 1ULL < tree_length(tree, TREE_CONTENT_HOLDER),
                     TREE_SLOT_VALUE, "no such content");
    if (S_ISDIR(child.mode))
        tree_require(tree, probe,
                     child.value > 0 && tree_get(tree, probe, TREE_DIRECTORY_ENTRY,
                                                 parent->number + child.value) == entry,
                     TREE_SLOT_VALUE, "directory loop");
    const bool sound = tree_require(tree, probe, espfs_mode_is_valid(child.mode), TREE_KIND_MODE,
                                    "impossible mode");
    return sound ? child : (EspfsChild){0};
}

const uint8_t *espfs_tree_string(const EspfsTree *tree, EspfsProbe *probe, uint64_t string,
                                 size_t limit, size_t *size)
{
    const uint64_t start = tree_get(tree, probe, TREE_STRING_START, string);
    const uint64_t length = tree_get(tree, probe, TREE_STRING_START, string + 1) - start;
    const uint8_t *bytes = NULL;
    if (tree_require(tree, probe, length <= limit, TREE_STRING_START, "string too long"))
        bytes = espfs_column_bytes(probe, &tree->columns[TREE_STRING_BYTE], start, length);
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
    const EspfsDirectory directory = espfs_directory_at(tree, probe, entry);
    if (directory.number == 0)
        return (EspfsEntryRange){0};

    const uint64_t below = tree_get(tree, probe, TREE_DIRECTORY_BELOW, directory.number);
    const uint64_t end = tree_get(tree, probe, TREE_DIRECTORY_FIRST, directory.number + below + 1);
    const bool sound = tree_require(tree, probe, directory.end <= end && end <= tree->entries,
                                    TREE_DIRECTORY_BELOW, "impossible subtree");
    return sound ? (EspfsEntryRange){directory.first, end} : (EspfsEntryRange){0};
}

uint64_t espfs_tree_lookup(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry,
                           const char *name)
{
    const EspfsDirectory directory = espfs_directory_at(tree, probe, entry);
    const size_t length = strlen(name);

    for (uint64_t low = directory.first, high = directory.end; low < high;) {
        const uint64_t middle = low + (high - low) / 2;
        const int order = compare_name(tree, probe, &directory, middle, name, length);
        if (order == 0) {
            char checked[ESPFS_MAX_NAME + 1];
            return espfs_child_name(tree, probe, &directory, middle, checked) ? middle
                                                                              : ESPFS_NO_ENTRY;
        }
        if (order < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return ESPFS_NO_ENTRY;
}

/* Appends the entries in `range` that `slot` describes. Returns how many users it looked at. */
static uint64_t append_users(const EspfsTree *tree, EspfsProbe *probe, uint32_t content,
                             uint64_t slot, EspfsEntryRange range, GArray *entries)
{
    const uint64_t listing = item_holding(tree, probe, TREE_LISTING_SLOT, slot);
    const uint64_t first = tree_get(tree, probe, TREE_LISTING_USER, listing);
    const uint64_t end = tree_get(tree, probe, TREE_LISTING_USER, listing + 1);
    uint64_t previous = 0;

    tree_require(tree, probe, first < end, TREE_LISTING_USER, "unused listing");
    for (uint64_t user = first; user < end && !probe->fault; user++) {
        const EspfsDirectory directory =
            espfs_directory_get(tree, probe, tree_get(tree, probe, TREE_USER_DIRECTORY, user));
        const uint64_t entry = directory.first + slot - directory.slot;
        tree_require(tree, probe,
                     directory.listing == listing && directory.number > previous &&
                         directory.first <= entry && entry < directory.end,
                     TREE_USER_DIRECTORY, "wrong user of a listing");
        if (user == first) {
            const EspfsChild child = espfs_child_get(tree, probe, &directory, entry);
            tree_require(tree, probe, S_ISREG(child.mode) && child.value == content,
                         TREE_HOLDER_SLOT, "wrong holder of a content");
        }
        if (!probe->fault && range.first <= entry && entry < range.end)
            g_array_append_val(entries, entry);
        previous = directory.number;
    }
    return end - first;
}

void espfs_tree_holders(const EspfsTree *tree, EspfsProbe *probe, uint32_t content,
                        EspfsEntryRange range, GArray *entries)
{
    const uint64_t first = tree_get(tree, probe, TREE_CONTENT_HOLDER, content);
    const uint64_t end = tree_get(tree, probe, TREE_CONTENT_HOLDER, content + 1ULL);
    uint64_t previous = 0; /* slot 0 is the root's */
    uint64_t seen = 0;

    tree_require(tree, probe, first < end, TREE_CONTENT_HOLDER, "content without a name");
    for (uint64_t holder = first; holder < end && !probe->fault; holder++) {
        const uint64_t slot = tree_get(tree, probe, TREE_HOLDER_SLOT, holder);
        seen += append_users(tree, probe, content, slot, range, entries);
        tree_require(tree, probe, slot > previous && seen < tree->entries, TREE_HOLDER_SLOT,
                     "a holder is repeated");
        previous = slot;
    }
}
