/* The checks of the file table that no single lookup can make: that its parts agree. */
#include "core/archive/tree_private.h"

/* A (+1) column must share out all of the column `items`. */
static void check_starts(const EspfsLayer *layer, EspfsProbe *probe, EspfsTreeColumn starts,
                         EspfsTreeColumn items)
{
    uint64_t previous = 0;
    for (uint64_t i = 0; i < layer_length(layer, starts) && !probe->fault; i++) {
        const uint64_t start = layer_get(layer, probe, starts, i);
        layer_require(layer, probe, i == 0 ? start == 0 : start >= previous, starts,
                      "ranges out of order");
        previous = start;
    }
    layer_require(layer, probe, previous == layer_length(layer, items), starts,
                  "ranges do not cover their items");
}

static void check_marks(const EspfsLayer *layer, EspfsProbe *probe)
{
    uint64_t rank = 0;
    for (uint64_t i = 0; i < layer_length(layer, TREE_MARK_WORD); i++) {
        layer_require(layer, probe, layer_get(layer, probe, TREE_MARK_RANK, i) == rank,
                      TREE_MARK_RANK, "wrong rank");
        rank += (uint64_t)__builtin_popcountll(layer_get(layer, probe, TREE_MARK_WORD, i));
    }
    layer_require(layer, probe, rank == layer_length(layer, TREE_RUN_TIME), TREE_RUN_TIME,
                  "wrong number of runs");
}

/* A later layer may be rewritten, so no value of `column` may name one of its `items`. */
static void check_references(const EspfsLayer *layer, EspfsProbe *probe, EspfsTreeColumn column,
                             uint64_t items)
{
    for (uint64_t i = 0; i < layer_length(layer, column) && !probe->fault; i++)
        layer_require(layer, probe, layer_get(layer, probe, column, i) < items, column,
                      "reference out of range");
}

/* The subdirectories must follow their parent in preorder, sorted by name and slash. */
static void check_subdirectories(const EspfsTree *tree, EspfsProbe *probe,
                                 const EspfsDirectory *parent, uint64_t expected)
{
    const uint64_t after = espfs_directory_after(tree, probe, parent);
    char previous[ESPFS_MAX_NAME + 2] = "";
    uint64_t number = parent->number + 1;
    uint64_t found = 0;

    for (; number < after && !probe->fault; found++) {
        const EspfsDirectory directory = espfs_directory_get(tree, probe, number);
        tree_require(tree, probe,
                     espfs_directory_parent(tree, probe, &directory).number == parent->number,
                     TREE_DIRECTORY_BELOW, "impossible subtree");

        char name[ESPFS_MAX_NAME + 2];
        const size_t length = espfs_child_name(tree, probe, parent, directory.entry, name);
        memcpy(name + length, "/", 2);
        tree_require(tree, probe, strcmp(previous, name) < 0, TREE_DIRECTORY_ENTRY,
                     "directories out of order");
        memcpy(previous, name, length + 2);
        number = espfs_directory_after(tree, probe, &directory);
    }
    tree_require(tree, probe, number == after, TREE_DIRECTORY_BELOW, "impossible subtree");
    tree_require(tree, probe,
                 found == expected &&
                     found == tree_get(tree, probe, TREE_LISTING_SUBDIRS, parent->listing),
                 TREE_LISTING_SUBDIRS, "wrong number of subdirectories");
}

typedef struct {
    uint32_t *prefixes; /* per directory: the length of its path, with a final slash */
    bool *xattrs_seen;  /* per string */
    uint64_t files;
} Progress;

static void check_strings(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry,
                          EspfsChild child, Progress *progress)
{
    char target[ESPFS_MAX_TARGET + 1];
    if (S_ISLNK(child.mode))
        espfs_tree_target(tree, probe, entry, target);

    const uint64_t list = tree_get(tree, probe, TREE_KIND_XATTRS, child.kind);
    if (list > 0 &&
        tree_require(tree, probe, list <= tree_length(tree, TREE_STRING_START), TREE_KIND_XATTRS,
                     "no such string") &&
        !progress->xattrs_seen[list - 1]) {
        size_t count;
        g_free(espfs_tree_xattrs(tree, probe, entry, &count));
        progress->xattrs_seen[list - 1] = true;
    }
}

static void check_directory(const EspfsTree *tree, EspfsProbe *probe, uint64_t number,
                            Progress *progress)
{
    const EspfsDirectory directory = espfs_directory_get(tree, probe, number);
    uint64_t subdirectories = 0;

    for (uint64_t entry = directory.first; entry < directory.end && !probe->fault; entry++) {
        char name[ESPFS_MAX_NAME + 1];
        const size_t length =
            progress->prefixes[number] + espfs_child_name(tree, probe, &directory, entry, name);
        tree_require(tree, probe, length <= ESPFS_MAX_PATH, TREE_DIRECTORY_ENTRY, "path too long");
        espfs_child_stat(tree, probe, &directory, entry);

        const EspfsChild child = espfs_child_get(tree, probe, &directory, entry);
        check_strings(tree, probe, entry, child, progress);
        progress->files += S_ISREG(child.mode);
        if (S_ISDIR(child.mode)) {
            progress->prefixes[number + child.value] = (uint32_t)length + (length > 0);
            subdirectories++;
        }
    }
    check_subdirectories(tree, probe, &directory, subdirectories);
}

/* Each entry that the way back gives has been checked and is given once, so if there are as many as
 * there are files, none is missing. */
static void check_holders(const EspfsTree *tree, EspfsProbe *probe, uint64_t files)
{
    g_autoptr(GArray) entries = g_array_new(false, false, sizeof(uint64_t));
    uint64_t found = 0;
    for (uint32_t content = 0; content < espfs_store_count(tree->store) && !probe->fault;
         content++) {
        espfs_tree_holders(tree, probe, content, (EspfsEntryRange){0, tree->entries},
                           g_array_set_size(entries, 0));
        found += entries->len;
    }
    tree_require(tree, probe, found == files, TREE_HOLDER_SLOT, "a holder is missing");
}

/* The stats have shown that the names of a file agree on their number. It must also be true. */
static void check_links(const EspfsTree *tree, const EspfsLayer *layer, EspfsProbe *probe)
{
    const EspfsColumn *links = &layer->columns[TREE_LINK_ENTRY];
    g_autofree uint32_t *names = g_new0(uint32_t, links->count + 1);
    uint64_t previous = ESPFS_ROOT;

    for (uint64_t i = links->count; i > 0 && !probe->fault; i--) {
        const uint64_t origin = espfs_column_get(probe, links, i - 1);
        const uint64_t first = layer_get(layer, probe, TREE_LINK_FIRST, i - 1);
        const uint64_t entry = espfs_layer_entry(tree, probe, layer, origin);
        names[espfs_column_lower_bound(probe, links, 0, links->count, first)]++;
        layer_require(layer, probe,
                      (i == links->count || origin < previous) &&
                          !S_ISDIR(espfs_tree_mode(tree, probe, entry, NULL)) &&
                          (origin != first ||
                           names[i - 1] == layer_get(layer, probe, TREE_LINK_COUNT, i - 1)),
                      TREE_LINK_COUNT, "wrong count of hard links");
        previous = origin;
    }
}

static void check_layer(const EspfsLayer *layer, EspfsProbe *probe)
{
    const uint64_t *ends = layer[1].start;
    check_starts(layer, probe, TREE_LISTING_SLOT, TREE_SLOT_VALUE);
    check_starts(layer, probe, TREE_LISTING_USER, TREE_USER_DIRECTORY);
    check_starts(layer, probe, TREE_CONTENT_HOLDER, TREE_HOLDER_SLOT);
    check_starts(layer, probe, TREE_STRING_START, TREE_STRING_BYTE);
    check_marks(layer, probe);
    check_references(layer, probe, TREE_DIRECTORY_LISTING, ends[TREE_LISTING_MEMBER]);
    check_references(layer, probe, TREE_DIRECTORY_CLOCK, 2 * ends[TREE_MARK_WORD] * 64);
    check_references(layer, probe, TREE_LISTING_MEMBER, ends[TREE_MEMBER_NAME] + 1);
    check_references(layer, probe, TREE_MEMBER_NAME, ends[TREE_STRING_START]);
    check_references(layer, probe, TREE_MEMBER_KIND, ends[TREE_KIND_MODE]);
    check_references(layer, probe, TREE_KIND_XATTRS, ends[TREE_STRING_START] + 1);
}

bool espfs_tree_verify(const EspfsTree *tree, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(tree);
    g_autofree uint32_t *prefixes = g_new0(uint32_t, tree->directories);
    g_autofree bool *xattrs_seen = g_new0(bool, tree_length(tree, TREE_STRING_START));
    Progress progress = {prefixes, xattrs_seen, 0};
    const EspfsDirectory top = espfs_directory_get(tree, &probe, 0);

    for (uint32_t i = 0; i < tree->layer_count; i++)
        check_layer(&tree->layers[i], &probe);
    tree_require(tree, &probe, espfs_directory_after(tree, &probe, &top) == tree->directories,
                 TREE_DIRECTORY_BELOW, "directory without a parent");
    for (uint64_t number = 0; number < tree->directories && !probe.fault; number++)
        check_directory(tree, &probe, number, &progress);
    check_holders(tree, &probe, progress.files);
    for (uint32_t i = 0; i < tree->layer_count; i++)
        check_links(tree, &tree->layers[i], &probe);
    return espfs_probe_end(&probe, error);
}
