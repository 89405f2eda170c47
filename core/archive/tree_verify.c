/* The checks of the file table that no single lookup can make: that its parts agree. */
#include "core/archive/tree_private.h"

/* A (+1) column must share out all of the column `items`. */
static void check_starts(const EspfsTree *tree, EspfsProbe *probe, EspfsTreeColumn starts,
                         uint64_t items)
{
    uint64_t previous = 0;
    for (uint64_t i = 0; i < tree_length(tree, starts) && !probe->fault; i++) {
        const uint64_t start = tree_get(tree, probe, starts, i);
        tree_require(tree, probe, i == 0 ? start == 0 : start >= previous, starts,
                     "ranges out of order");
        previous = start;
    }
    tree_require(tree, probe, previous == items, starts, "ranges do not cover their items");
}

static void check_marks(const EspfsTree *tree, EspfsProbe *probe)
{
    uint64_t rank = 0;
    for (uint64_t i = 0; i < tree_length(tree, TREE_MARK_WORD); i++) {
        tree_require(tree, probe, tree_get(tree, probe, TREE_MARK_RANK, i) == rank, TREE_MARK_RANK,
                     "wrong rank");
        rank += (uint64_t)__builtin_popcountll(tree_get(tree, probe, TREE_MARK_WORD, i));
    }
    tree_require(tree, probe, rank == tree_length(tree, TREE_RUN_TIME), TREE_RUN_TIME,
                 "wrong number of runs");
}

/* The subdirectories must follow their parent in preorder, sorted by name and slash. */
static void check_subdirectories(const EspfsTree *tree, EspfsProbe *probe,
                                 const EspfsDirectory *parent, uint64_t expected)
{
    const uint64_t last =
        parent->number + tree_get(tree, probe, TREE_DIRECTORY_BELOW, parent->number);
    char previous[ESPFS_MAX_NAME + 2] = "";
    uint64_t number = parent->number + 1;
    uint64_t found = 0;

    for (; number <= last && !probe->fault; found++) {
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
        number += 1 + tree_get(tree, probe, TREE_DIRECTORY_BELOW, number);
    }
    tree_require(tree, probe, number == last + 1, TREE_DIRECTORY_BELOW, "impossible subtree");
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
        tree_require(tree, probe, list < tree_length(tree, TREE_STRING_START), TREE_KIND_XATTRS,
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
static void check_links(const EspfsTree *tree, EspfsProbe *probe)
{
    const EspfsColumn *links = &tree->columns[TREE_LINK_ENTRY];
    g_autofree uint32_t *names = g_new0(uint32_t, links->count + 1);
    uint64_t previous = ESPFS_ROOT;

    for (uint64_t i = links->count; i > 0 && !probe->fault; i--) {
        const uint64_t entry = espfs_column_get(probe, links, i - 1);
        const uint64_t first = tree_get(tree, probe, TREE_LINK_FIRST, i - 1);
        names[espfs_column_lower_bound(probe, links, 0, links->count, first)]++;
        tree_require(
            tree, probe,
            (i == links->count || entry < previous) &&
                !S_ISDIR(espfs_tree_mode(tree, probe, entry, NULL)) &&
                (entry != first || names[i - 1] == tree_get(tree, probe, TREE_LINK_COUNT, i - 1)),
            TREE_LINK_COUNT, "wrong count of hard links");
        previous = entry;
    }
}

bool espfs_tree_verify(const EspfsTree *tree, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(tree);
    const uint64_t directories = tree_length(tree, TREE_DIRECTORY_ENTRY);
    g_autofree uint32_t *prefixes = g_new0(uint32_t, directories);
    g_autofree bool *xattrs_seen = g_new0(bool, tree_length(tree, TREE_STRING_START));
    Progress progress = {prefixes, xattrs_seen, 0};

    check_starts(tree, &probe, TREE_DIRECTORY_FIRST, tree->entries);
    check_starts(tree, &probe, TREE_LISTING_SLOT, tree_length(tree, TREE_SLOT_VALUE));
    check_starts(tree, &probe, TREE_LISTING_USER, directories);
    check_starts(tree, &probe, TREE_CONTENT_HOLDER, tree_length(tree, TREE_HOLDER_SLOT));
    check_starts(tree, &probe, TREE_STRING_START, tree_length(tree, TREE_STRING_BYTE));
    check_marks(tree, &probe);
    tree_require(tree, &probe, tree_get(tree, &probe, TREE_DIRECTORY_BELOW, 0) + 1 == directories,
                 TREE_DIRECTORY_BELOW, "directory without a parent");
    for (uint64_t number = 0; number < directories && !probe.fault; number++)
        check_directory(tree, &probe, number, &progress);
    check_holders(tree, &probe, progress.files);
    check_links(tree, &probe);
    return espfs_probe_end(&probe, error);
}
