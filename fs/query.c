#include "fs/query.h"

#include "fs/answers.h"
#include "fs/files.h"
#include "fs/history.h"
#include "fs/hits.h"
#include "fs/names.h"
#include "fs/pruned.h"

#define HELP_NAME ".help"
#define TREE_NAME ".tree"
#define VERSIONS_NAME ".versions"

enum {
    MOST_NESTED = 32 /* each level of a search that is not cached takes a thread */
};

static const char *const view_names[FS_VIEWS] = {
    [ESPFS_VIEW_COUNT] = ".count",   [ESPFS_VIEW_OFFSETS] = ".offsets",
    [ESPFS_VIEW_LINES] = ".lines",   [ESPFS_VIEW_FILES] = ".files",
    [ESPFS_VIEW_FILES0] = ".files0", [FS_VIEW_HISTORY] = ".history",
};

static const char help[] =
    "Any name in this directory is a search of the files below its parent.\n"
    "\n"
    "  PATTERN/          a symlink for each hit, named path:offset\n"
    "  PATTERN/.count    the number of hits\n"
    "  PATTERN/.offsets  path:offset, a line for each hit\n"
    "  PATTERN/.lines    path:line number:text, as grep -rn\n"
    "  PATTERN/.files    the matching paths; in .files0 each ends with a NUL\n"
    "  PATTERN/.tree/    the matching files in their tree; search there for AND\n"
    "  PATTERN/.history  snapshot, hits before and after, where their number changed\n"
    "\n"
    "In a pattern, write %2F for /, %25 for %, and %2E for the first dot of\n"
    ". or .. or .help. Everything else means itself.\n"
    "\n"
    "Flags follow this directory's name, as in .query-i or .query-wi:\n"
    "\n"
    "  -i    ignore case          -w  whole words\n"
    "  -I    skip binary files    -P  a PCRE2 regular expression\n"
    "  -z    open compressed files and archives, and heed byte order marks\n"
    "  -hex  the pattern is hex bytes\n"
    "\n"
    "Without -z, search is by bytes: UTF-16 text is not converted, and\n"
    "compressed files are not opened. See espfs-query(7).\n";

bool fs_query_stat(const FsNode *node, FsEntry *entry, GError **error)
{
    const Fs *fs = node->fs;
    if (!fs_file_stat(fs, node->is.directory, entry, error))
        return false;
    struct stat *stat = &entry->attr;
    entry->ino = stat->st_ino = node->id;
    stat->st_nlink = 1; /* for a directory: the number of subdirectories is not known */
    if (node->is.kind == FS_NODE_TREE)
        return true;

    const bool is_file = node->is.kind == FS_NODE_HELP || node->is.kind == FS_NODE_VIEW;
    const bool is_private = fs->options->allow_other && fs->options->query == FS_QUERY_OWNER;
    stat->st_mode = (is_file ? S_IFREG | 0444U : S_IFDIR | 0555U) & (is_private ? ~077U : ~0U);
    stat->st_uid = fs->owner;
    stat->st_gid = fs->group;
    stat->st_size = (off_t)(node->is.kind == FS_NODE_HELP ? sizeof help - 1 : node->size);
    stat->st_blocks = (stat->st_size + FS_SECTOR_SIZE - 1) / FS_SECTOR_SIZE;
    return true;
}

/* Gives the kernel a reference of its own. */
static bool hand_out(FsNode *node, FsEntry *entry, GError **error)
{
    if (!fs_query_stat(node, entry, error))
        return false;
    node->references++;
    return true;
}

static bool hand_out_child(Fs *fs, fuse_ino_t parent, const char *name, FsMeaning meaning,
                           FsEntry *entry, GError **error)
{
    g_autoptr(FsNode) node = fs_node_get(fs, parent, name, &meaning);
    return hand_out(node, entry, error);
}

static bool enter_versions(Fs *fs, fuse_ino_t parent, FsEntry *entry, GError **error)
{
    const FsMeaning meaning = {.kind = FS_NODE_NAMES, .directory = fs_file_of(fs, parent)};
    bool has;
    return fs_has_versions(fs, meaning.directory, &has, error) &&
           (!has || hand_out_child(fs, parent, VERSIONS_NAME, meaning, entry, error));
}

bool fs_query_enter(Fs *fs, fuse_ino_t parent, const char *name, FsEntry *entry, GError **error)
{
    FsMeaning meaning = {.kind = FS_NODE_QUERYDIR};
    if (fs->options->query == FS_QUERY_OFF)
        return true;
    const FsNode *node = fs_node_find(fs, parent);
    if (!fs_parse_querydir(name, fs->options->querydir, &meaning.flags))
        return node || strcmp(name, VERSIONS_NAME) != 0 || enter_versions(fs, parent, entry, error);

    meaning.directory = node ? node->is.directory : fs_file_of(fs, parent);
    for (unsigned depth = 1; node && (node = fs_node_pattern_above(node)); depth++)
        if (depth == MOST_NESTED)
            return espfs_fail(error, ELOOP, "%s: more than %d queries deep", name, MOST_NESTED);
    return hand_out_child(fs, parent, name, meaning, entry, error);
}

static bool look_in_querydir(FsNode *parent, const char *name, FsEntry *entry, GError **error)
{
    FsMeaning meaning = {.kind = FS_NODE_HELP, .directory = parent->is.directory};
    if (strcmp(name, HELP_NAME) != 0) {
        meaning.kind = FS_NODE_PATTERN;
        g_autoptr(EspfsQuery) query = fs_compile_pattern(parent, name, error);
        if (!query)
            return false;
    }
    return hand_out_child(parent->fs, parent->id, name, meaning, entry, error);
}

static bool look_up_view(fuse_req_t request, FsNode *pattern, unsigned view, FsEntry *entry,
                         GError **error)
{
    const FsMeaning meaning = {
        .kind = FS_NODE_VIEW, .directory = pattern->is.directory, .view = view};
    g_autoptr(FsNode) node = fs_node_get(pattern->fs, pattern->id, view_names[view], &meaning);
    g_autoptr(FsItem) text = fs_text_of(request, node, error);
    if (!text)
        return false;
    node->size = ((const EspfsSpool *)fs_item_value(text))->size;
    return hand_out(node, entry, error);
}

/* A query within a .tree is of no directory that snapshots have. */
static bool look_up_history(fuse_req_t request, FsNode *pattern, FsEntry *entry, GError **error)
{
    bool has = false;
    if (!fs_node_pattern_above(pattern) &&
        !fs_has_history(pattern->fs, pattern->is.directory, &has, error))
        return false;
    return !has || look_up_view(request, pattern, FS_VIEW_HISTORY, entry, error);
}

static bool look_in_pattern(fuse_req_t request, FsNode *parent, const char *name, FsEntry *entry,
                            GError **error)
{
    for (unsigned view = 0; view < FS_VIEWS; view++)
        if (strcmp(name, view_names[view]) == 0)
            return view == FS_VIEW_HISTORY ? look_up_history(request, parent, entry, error)
                                           : look_up_view(request, parent, view, entry, error);
    if (strcmp(name, TREE_NAME) != 0)
        return fs_hit_lookup(request, parent, name, entry, error);
    const FsMeaning meaning = {.kind = FS_NODE_TREE, .directory = parent->is.directory};
    return hand_out_child(parent->fs, parent->id, name, meaning, entry, error);
}

static bool look_in_tree(fuse_req_t request, FsNode *parent, const char *name, FsEntry *entry,
                         GError **error)
{
    if (!fs_pruned_lookup(request, parent, name, entry, error))
        return false;
    if (!entry->ino)
        return fs_query_enter(parent->fs, parent->id, name, entry, error);
    if (!S_ISDIR(entry->attr.st_mode))
        return true;
    const FsMeaning meaning = {.kind = FS_NODE_TREE,
                               .directory = fs_file_of(parent->fs, entry->ino)};
    return hand_out_child(parent->fs, parent->id, name, meaning, entry, error);
}

static bool look_in_names(fuse_req_t request, FsNode *parent, const char *name, FsEntry *entry,
                          GError **error)
{
    const FsMeaning meaning = {.kind = FS_NODE_VERSIONS, .directory = parent->is.directory};
    bool have;
    return fs_past_names_have(request, parent, name, &have, error) &&
           (!have || hand_out_child(parent->fs, parent->id, name, meaning, entry, error));
}

bool fs_query_lookup(fuse_req_t request, FsNode *parent, const char *name, FsEntry *entry,
                     GError **error)
{
    if (parent->is.kind == FS_NODE_QUERYDIR)
        return look_in_querydir(parent, name, entry, error);
    if (parent->is.kind == FS_NODE_PATTERN)
        return look_in_pattern(request, parent, name, entry, error);
    if (parent->is.kind == FS_NODE_NAMES)
        return look_in_names(request, parent, name, entry, error);
    if (parent->is.kind == FS_NODE_VERSIONS)
        return fs_version_lookup(request, parent, name, entry, error);
    return look_in_tree(request, parent, name, entry, error);
}

static void list_child(const FsNode *node, uint64_t position, const char *name, mode_t type,
                       FsDirents *listing)
{
    fs_dirents_add_name(listing, position, name, fs_node_id(node->id, name), type);
}

bool fs_query_list(FsNode *node, FsDirents *listing, GError **error)
{
    fs_dirents_add_dots(listing, node->id, node->parent ? node->parent_id : node->is.directory + 1);
    if (node->is.kind == FS_NODE_TREE)
        return fs_pruned_list(node, listing, error);
    if (node->is.kind == FS_NODE_NAMES)
        return fs_past_names_list(node, listing, error);
    if (node->is.kind == FS_NODE_VERSIONS)
        return fs_versions_list(node, listing, error);
    if (node->is.kind == FS_NODE_QUERYDIR) {
        list_child(node, FS_DOTS, HELP_NAME, S_IFREG, listing);
        return true;
    }

    /* .history is not listed, or `ls -la` would search every snapshot to learn its size. */
    uint64_t position = FS_DOTS;
    for (size_t view = 0; view < FS_VIEW_HISTORY; view++)
        list_child(node, position++, view_names[view], S_IFREG, listing);
    list_child(node, position++, TREE_NAME, S_IFDIR, listing);
    return fs_hits_list(node, position, listing, error);
}

bool fs_query_read(fuse_req_t request, FsNode *node, uint64_t offset, void *buffer, size_t *size,
                   GError **error)
{
    const uint64_t end = node->is.kind == FS_NODE_HELP ? sizeof help - 1 : node->size;
    *size = (size_t)MIN(*size, end - MIN(offset, end));
    if (*size == 0)
        return true;
    if (node->is.kind == FS_NODE_HELP) {
        memcpy(buffer, help + offset, *size);
        return true;
    }

    g_autoptr(FsItem) item = fs_text_of(request, node, error);
    if (!item)
        return false;
    const EspfsSpool *text = fs_item_value(item);
    if (text->size != end)
        return espfs_fail(error, ESTALE, "%s: changed since it was opened", node->name);
    return espfs_spool_read(text, offset, buffer, *size, error);
}
