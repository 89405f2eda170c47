/* What the file table says about one file: its status, target and extended attributes. */
#include "core/archive/tree_private.h"

static uint64_t time_of(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry)
{
    const uint64_t marks = tree_get(tree, probe, TREE_MARK_WORD, entry / 64) << (63 - entry % 64);
    const uint64_t runs =
        tree_get(tree, probe, TREE_MARK_RANK, entry / 64) + (uint64_t)__builtin_popcountll(marks);
    return tree_get(tree, probe, TREE_RUN_TIME, runs - 1);
}

/* Finds `entry` among the hard links. */
static bool find_link(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry, uint64_t *link)
{
    const EspfsColumn *links = &tree->columns[TREE_LINK_ENTRY];
    *link = espfs_column_lower_bound(probe, links, 0, links->count, entry);
    return *link < links->count && espfs_column_get(probe, links, *link) == entry;
}

/* The names of one inode must agree on everything, or a kernel would see a file change its type. */
static void stat_links(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry, EspfsChild child,
                       EspfsStat *stat)
{
    uint64_t link;
    if (!find_link(tree, probe, entry, &link))
        return;

    const uint64_t first = tree_get(tree, probe, TREE_LINK_FIRST, link);
    const EspfsDirectory parent = espfs_directory_holding(tree, probe, first);
    const EspfsChild original = espfs_child_get(tree, probe, &parent, first);
    stat->inode = first + 1;
    stat->nlink = (uint32_t)tree_get(tree, probe, TREE_LINK_COUNT, link);
    tree_require(tree, probe,
                 first <= entry && stat->nlink > 1 && original.kind == child.kind &&
                     original.value == child.value &&
                     time_of(tree, probe, first) == time_of(tree, probe, entry) &&
                     find_link(tree, probe, first, &link) &&
                     tree_get(tree, probe, TREE_LINK_FIRST, link) == first &&
                     tree_get(tree, probe, TREE_LINK_COUNT, link) == stat->nlink,
                 TREE_LINK_FIRST, "hard links disagree");
}

EspfsStat espfs_child_stat(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                           uint64_t entry)
{
    const EspfsChild child = espfs_child_get(tree, probe, parent, entry);
    const uint64_t time = time_of(tree, probe, entry);
    EspfsStat stat = {
        .inode = entry + 1,
        .mtime = espfs_unzigzag(tree_get(tree, probe, TREE_TIME_SECONDS, time)),
        .mtime_nsec = (uint32_t)tree_get(tree, probe, TREE_TIME_NANOSECONDS, time),
        .mode = child.mode,
        .nlink = 1,
        .uid = (uint32_t)tree_get(tree, probe, TREE_KIND_UID, child.kind),
        .gid = (uint32_t)tree_get(tree, probe, TREE_KIND_GID, child.kind),
        .device_major = (uint32_t)tree_get(tree, probe, TREE_KIND_MAJOR, child.kind),
        .device_minor = (uint32_t)tree_get(tree, probe, TREE_KIND_MINOR, child.kind),
        .has_xattrs = tree_get(tree, probe, TREE_KIND_XATTRS, child.kind) != 0,
    };

    if (S_ISREG(child.mode)) {
        const EspfsContentInfo info = espfs_store_info(tree->store, probe, child.value);
        stat.content = child.value;
        stat.size = info.size;
        stat.data_size = info.data_size;
        stat.binary = info.binary;
    } else if (S_ISLNK(child.mode)) {
        size_t size;
        espfs_tree_string(tree, probe, child.value, ESPFS_MAX_TARGET, &size);
        stat.size = stat.data_size = size;
    }

    if (S_ISDIR(child.mode)) {
        const uint64_t listing =
            tree_get(tree, probe, TREE_DIRECTORY_LISTING, parent->number + child.value);
        const uint64_t subdirs = tree_get(tree, probe, TREE_LISTING_SUBDIRS, listing);
        tree_require(tree, probe, subdirs < tree->entries, TREE_LISTING_SUBDIRS,
                     "wrong number of subdirectories");
        stat.nlink = 2 + (uint32_t)subdirs;
    } else {
        stat_links(tree, probe, entry, child, &stat);
    }
    const bool sound = tree_require(tree, probe, stat.mtime_nsec < ESPFS_NANOSECONDS,
                                    TREE_TIME_NANOSECONDS, "impossible time");
    return sound ? stat : (EspfsStat){0};
}

EspfsStat espfs_tree_stat(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry)
{
    const EspfsDirectory parent = espfs_directory_holding(tree, probe, entry);
    return espfs_child_stat(tree, probe, &parent, entry);
}

static EspfsChild child_at(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry)
{
    const EspfsDirectory parent = espfs_directory_holding(tree, probe, entry);
    return espfs_child_get(tree, probe, &parent, entry);
}

uint32_t espfs_tree_mode(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry,
                         uint32_t *content)
{
    const EspfsChild child = child_at(tree, probe, entry);
    if (content && S_ISREG(child.mode))
        *content = child.value;
    return child.mode;
}

size_t espfs_tree_target(const EspfsTree *tree, EspfsProbe *probe, uint64_t symlink,
                         char target[ESPFS_MAX_TARGET + 1])
{
    const EspfsChild child = child_at(tree, probe, symlink);
    size_t length;
    const uint8_t *bytes = espfs_tree_string(tree, probe, child.value, ESPFS_MAX_TARGET, &length);
    memcpy(target, bytes, length);
    if (!tree_require(tree, probe, S_ISLNK(child.mode) && length > 0 && !memchr(target, 0, length),
                      TREE_STRING_BYTE, "impossible symlink"))
        length = 0;
    target[length] = '\0';
    return length;
}

/* Decodes the xattr at bytes[*at], and advances. Its name is moved a byte down, into its header, to
 * make room for a NUL. */
static bool decode_xattr(uint8_t *bytes, size_t size, size_t *at, EspfsXattr *xattr)
{
    if (size - *at < ESPFS_XATTR_HEADER)
        return false;
    uint8_t *header = bytes + *at;
    uint32_t value_size;
    memcpy(&value_size, header + 1, sizeof value_size);
    value_size = GUINT32_FROM_LE(value_size);
    const size_t length = header[0];
    if (length == 0 || value_size > ESPFS_MAX_XATTR_VALUE ||
        length + value_size > size - *at - ESPFS_XATTR_HEADER)
        return false;

    char *name = memmove(header + ESPFS_XATTR_HEADER - 1, header + ESPFS_XATTR_HEADER, length);
    name[length] = '\0';
    *xattr = (EspfsXattr){name, header + ESPFS_XATTR_HEADER + length, value_size};
    *at += ESPFS_XATTR_HEADER + length + value_size;
    return strlen(name) == length;
}

EspfsXattr *espfs_tree_xattrs(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry,
                              size_t *count)
{
    const uint64_t list =
        tree_get(tree, probe, TREE_KIND_XATTRS, child_at(tree, probe, entry).kind);
    *count = 0;
    if (list == 0)
        return NULL;

    size_t size;
    const uint8_t *stored = espfs_tree_string(tree, probe, list - 1, ESPFS_MAX_XATTR_BYTES, &size);
    const size_t most = size / (ESPFS_XATTR_HEADER + 1) + 1;
    g_autofree EspfsXattr *xattrs = g_malloc(most * sizeof *xattrs + size);
    uint8_t *bytes = memcpy(xattrs + most, stored, size);

    size_t found = 0;
    bool legal = size > 0;
    for (size_t at = 0; legal && at < size; found++)
        legal = decode_xattr(bytes, size, &at, &xattrs[found]) &&
                (found == 0 || strcmp(xattrs[found - 1].name, xattrs[found].name) < 0);
    if (!tree_require(tree, probe, legal, TREE_STRING_BYTE, "impossible extended attributes"))
        return NULL;
    *count = found;
    return g_steal_pointer(&xattrs);
}
