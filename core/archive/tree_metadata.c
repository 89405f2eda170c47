/* What the file table says about one file: its status, target and extended attributes. */
#include "core/archive/tree_private.h"

uint64_t espfs_directory_clock(const EspfsTree *tree, EspfsProbe *probe,
                               const EspfsDirectory *directory)
{
    return tree->has_clocks ? tree_get(tree, probe, TREE_DIRECTORY_CLOCK, directory->record)
                            : 2 * directory->first;
}

static uint64_t tick_of(uint64_t clock, uint64_t child)
{
    return clock / 2 + (clock % 2 ? 0 : child);
}

/* The run of `layer` that holds a tick. */
static uint64_t run_at(const EspfsLayer *layer, EspfsProbe *probe, uint64_t tick)
{
    const uint64_t word = tick / 64 - layer->start[TREE_MARK_WORD];
    const uint64_t marks = layer_get(layer, probe, TREE_MARK_WORD, word) << (63 - tick % 64);
    return layer_get(layer, probe, TREE_MARK_RANK, word) + (uint64_t)__builtin_popcountll(marks) -
           1;
}

static EspfsTime time_of_run(const EspfsLayer *layer, EspfsProbe *probe, uint64_t run)
{
    const uint64_t row = layer_get(layer, probe, TREE_RUN_TIME, run);
    const EspfsTime time = {espfs_unzigzag(layer_get(layer, probe, TREE_TIME_SECONDS, row)),
                            (uint32_t)layer_get(layer, probe, TREE_TIME_NANOSECONDS, row)};
    const bool sound = layer_require(layer, probe, time.nanoseconds < ESPFS_NANOSECONDS,
                                     TREE_TIME_NANOSECONDS, "impossible time");
    return sound ? time : (EspfsTime){0};
}

EspfsTime espfs_child_time(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                           uint64_t entry)
{
    const uint64_t tick =
        tick_of(espfs_directory_clock(tree, probe, parent), entry - parent->first);
    const EspfsLayer *layer = tree_layer(tree, TREE_MARK_WORD, tick / 64);
    return time_of_run(layer, probe, run_at(layer, probe, tick));
}

static int64_t newest_child(const EspfsTree *tree, EspfsProbe *probe,
                            const EspfsDirectory *directory)
{
    if (directory->first == directory->end)
        return INT64_MIN;
    const uint64_t clock = espfs_directory_clock(tree, probe, directory);
    const uint64_t children = directory->end - directory->first;
    const EspfsLayer *layer = tree_layer(tree, TREE_MARK_WORD, tick_of(clock, 0) / 64);
    const uint64_t first = run_at(layer, probe, tick_of(clock, 0));
    const uint64_t last = run_at(layer, probe, tick_of(clock, children - 1));
    int64_t newest = INT64_MIN;

    layer_require(layer, probe, last - first < children, TREE_MARK_RANK, "wrong rank");
    for (uint64_t run = first; run <= last && !probe->fault; run++) {
        const int64_t seconds = time_of_run(layer, probe, run).seconds;
        newest = MAX(newest, seconds);
    }
    return newest;
}

int64_t espfs_tree_newest(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry)
{
    const EspfsDirectory parent = espfs_directory_holding(tree, probe, entry);
    const EspfsDirectory top = espfs_directory_at(tree, probe, entry);
    const uint64_t after = top.number ? espfs_directory_after(tree, probe, &top) : 0;
    int64_t newest = espfs_child_time(tree, probe, &parent, entry).seconds;

    for (uint64_t number = top.number; number < after && !probe->fault; number++) {
        const EspfsDirectory directory = espfs_directory_get(tree, probe, number);
        const int64_t seconds = newest_child(tree, probe, &directory);
        newest = MAX(newest, seconds);
    }
    return newest;
}

/* The first of a layer's hard links that is not before the entry that it calls `origin`. */
static uint64_t link_from(const EspfsLayer *layer, EspfsProbe *probe, uint64_t origin)
{
    const EspfsColumn *links = &layer->columns[TREE_LINK_ENTRY];
    return espfs_column_lower_bound(probe, links, 0, links->count, origin);
}

static bool find_link(const EspfsLayer *layer, EspfsProbe *probe, uint64_t origin, uint64_t *link)
{
    *link = link_from(layer, probe, origin);
    return *link < layer_length(layer, TREE_LINK_ENTRY) &&
           layer_get(layer, probe, TREE_LINK_ENTRY, *link) == origin;
}

EspfsEntryRange espfs_directory_links(const EspfsTree *tree, EspfsProbe *probe,
                                      const EspfsDirectory *directory)
{
    const EspfsLayer *layer = tree_layer(tree, TREE_DIRECTORY_ENTRY, directory->record);
    const uint64_t end = directory->origin + directory->end - directory->first;
    return (EspfsEntryRange){link_from(layer, probe, directory->origin),
                             link_from(layer, probe, end)};
}

/* The names of one inode must agree on everything, or a kernel would see a file change its type. */
static void stat_links(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                       uint64_t entry, EspfsChild child, EspfsStat *stat)
{
    const EspfsLayer *layer = tree_layer(tree, TREE_DIRECTORY_ENTRY, parent->record);
    uint64_t link;
    if (!find_link(layer, probe, parent->origin + entry - parent->first, &link))
        return;

    const uint64_t origin = layer_get(layer, probe, TREE_LINK_FIRST, link);
    const uint64_t first = espfs_layer_entry(tree, probe, layer, origin);
    const EspfsDirectory home = espfs_directory_holding(tree, probe, first);
    const EspfsTime time = espfs_child_time(tree, probe, &home, first);
    stat->inode = first + 1;
    stat->nlink = (uint32_t)layer_get(layer, probe, TREE_LINK_COUNT, link);
    layer_require(
        layer, probe,
        first <= entry && stat->nlink > 1 &&
            espfs_children_agree(tree, probe, child, espfs_child_get(tree, probe, &home, first)) &&
            time.seconds == stat->mtime && time.nanoseconds == stat->mtime_nsec &&
            find_link(layer, probe, origin, &link) &&
            layer_get(layer, probe, TREE_LINK_FIRST, link) == origin &&
            layer_get(layer, probe, TREE_LINK_COUNT, link) == stat->nlink,
        TREE_LINK_FIRST, "hard links disagree");
}

EspfsStat espfs_child_stat(const EspfsTree *tree, EspfsProbe *probe, const EspfsDirectory *parent,
                           uint64_t entry)
{
    const EspfsChild child = espfs_child_get(tree, probe, parent, entry);
    const EspfsTime time = espfs_child_time(tree, probe, parent, entry);
    EspfsStat stat = {
        .inode = entry + 1,
        .mtime = time.seconds,
        .mtime_nsec = time.nanoseconds,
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
        const uint64_t number = parent->number + child.value;
        const EspfsPiece *piece = espfs_piece_of(tree, number);
        const uint64_t listing =
            tree_get(tree, probe, TREE_DIRECTORY_LISTING, piece_record(piece, number));
        const uint64_t subdirs = tree_get(tree, probe, TREE_LISTING_SUBDIRS, listing);
        tree_require(tree, probe, subdirs < tree->entries, TREE_LISTING_SUBDIRS,
                     "wrong number of subdirectories");
        stat.nlink = 2 + (uint32_t)subdirs;
    } else {
        stat_links(tree, probe, parent, entry, child, &stat);
    }
    return probe->fault ? (EspfsStat){0} : stat;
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
