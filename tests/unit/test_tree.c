/* The draft and the file table, against a plain model: a sorted map from paths to files. */
#include "core/archive/tree_private.h"
#include "tests/support/exercise.h"
#include "tests/support/sample.h"

typedef struct {
    EspfsMetadata metadata;
    EspfsXattr xattr;
    const char *text;
} File;

typedef struct {
    GTree *paths;     /* path -> File; the root is "" */
    GPtrArray *files; /* owns them */
    GRand *random;
    bool with_links; /* which keep layers from piling up */
} Model;

/* Around the slash in byte order, which is where name order and path order differ. */
static const char *const names[] = {"a", "a-", "a.b", "a0", "b", "\377\n", ".a", "..."};
static const char *const texts[] = {"", "one", "two", "three", "four"};

static unsigned pick(Model *model, size_t count)
{
    return (unsigned)g_rand_int_range(model->random, 0, (int)count);
}

static int compare_paths(const void *left, const void *right, void *data G_GNUC_UNUSED)
{
    return strcmp(left, right);
}

static File *keep(Model *model, const File *file)
{
    File *kept = g_memdup2(file, sizeof *file);
    kept->metadata.xattrs = &kept->xattr;
    g_ptr_array_add(model->files, kept);
    return kept;
}

static File *random_file(Model *model)
{
    static const uint32_t types[] = {S_IFREG, S_IFREG, S_IFREG, S_IFREG, S_IFDIR, S_IFDIR,
                                     S_IFLNK, S_IFCHR, S_IFBLK, S_IFIFO, S_IFSOCK};
    static const int64_t times[] = {0, -1, 1700000000, INT64_MIN, INT64_MAX, INT64_C(1) << 33};
    const uint32_t type = types[pick(model, G_N_ELEMENTS(types))];
    const bool device = S_ISCHR(type) || S_ISBLK(type);
    const bool plain = pick(model, 2); /* so that directories share listings */
    const char *text = texts[pick(model, G_N_ELEMENTS(texts))];
    const File file = {
        .metadata =
            {
                .mode = type | (plain ? 0644 : pick(model, 010000)),
                .uid = plain ? 0 : g_rand_int(model->random),
                .gid = plain ? 0 : UINT32_MAX,
                .mtime = times[pick(model, G_N_ELEMENTS(times))],
                .mtime_nsec = plain ? 0 : 999999999 - pick(model, 2),
                .device_major = device ? g_rand_int(model->random) : 0,
                .device_minor = device ? pick(model, 300) : 0,
                .target = names[pick(model, G_N_ELEMENTS(names))],
                .xattr_count = !plain && pick(model, 2),
            },
        .xattr = {"user.\377", (const uint8_t *)text, strlen(text) + pick(model, 2)},
        .text = text,
    };
    return keep(model, &file);
}

static char *random_path(Model *model)
{
    GString *path = g_string_new(names[pick(model, G_N_ELEMENTS(names))]);
    for (unsigned depth = pick(model, 4); depth > 0; depth--)
        g_string_append_printf(path, "/%s", names[pick(model, 5)]);
    return g_string_free(path, false);
}

/* The part of `path` below `directory`, or NULL. */
static const char *relative(const char *path, const char *directory)
{
    const size_t length = strlen(directory);
    if (length == 0)
        return path[0] ? path : NULL;
    return strncmp(path, directory, length) == 0 && path[length] == '/' ? path + length + 1 : NULL;
}

static GTreeNode *first_path(const Model *model)
{
    return g_tree_node_first(model->paths);
}

static void model_remove(Model *model, const char *path)
{
    g_autofree char *prefix = g_strconcat(path, "/", NULL);
    g_tree_remove(model->paths, path);
    for (GTreeNode *node; (node = g_tree_lower_bound(model->paths, prefix)) &&
                          relative(g_tree_node_key(node), path);)
        g_tree_remove(model->paths, g_tree_node_key(node));
}

/* Returns false if a parent is no directory. */
static bool model_put(Model *model, const char *path, File *file)
{
    for (const char *slash = path; (slash = strchr(slash + 1, '/'));) {
        g_autofree char *parent = g_strndup(path, (size_t)(slash - path));
        const File *found = g_tree_lookup(model->paths, parent);
        if (found && !S_ISDIR(found->metadata.mode))
            return false;
        const EspfsMetadata *like = &file->metadata;
        const File implicit = {.metadata = {.mode = S_IFDIR | 0755,
                                            .uid = like->uid,
                                            .gid = like->gid,
                                            .mtime = like->mtime,
                                            .mtime_nsec = like->mtime_nsec}};
        if (!found)
            g_tree_insert(model->paths, g_steal_pointer(&parent), keep(model, &implicit));
    }
    const File *old = g_tree_lookup(model->paths, path);
    if (old && !(S_ISDIR(old->metadata.mode) && S_ISDIR(file->metadata.mode)))
        model_remove(model, path);
    g_tree_insert(model->paths, g_strdup(path), file);
    return true;
}

static void change_both(Model *model, EspfsBuilder *builder)
{
    EspfsDraft *draft = espfs_builder_draft(builder);
    g_autofree char *path = random_path(model);
    g_autofree char *other = random_path(model);
    File *existing = g_tree_lookup(model->paths, other);
    const EspfsNode node = espfs_draft_find(draft, ESPFS_ROOT_NODE, other);
    g_assert_true((node == ESPFS_NO_NODE) == !existing);

    if (existing && pick(model, 8) == 0) {
        espfs_draft_remove(draft, node);
        model_remove(model, other);
    } else if (existing && !S_ISDIR(existing->metadata.mode) && model->with_links) {
        const bool linked = espfs_draft_link(draft, ESPFS_ROOT_NODE, path, node, NULL);
        g_assert_true(linked == model_put(model, path, existing));
    } else {
        File *file = random_file(model);
        g_assert_true(espfs_packer_add_bytes(espfs_builder_packer(builder), file->text,
                                             strlen(file->text), &file->metadata.content, NULL));
        const bool put = espfs_draft_put(draft, ESPFS_ROOT_NODE, path, &file->metadata, NULL, NULL);
        g_assert_true(put == model_put(model, path, file));
    }
}

static uint64_t entry_at(const EspfsTree *tree, const char *path)
{
    uint64_t entry;
    g_assert_true(espfs_tree_resolve(tree, ESPFS_ROOT, path, ESPFS_RESOLVE_EXACT, &entry, NULL));
    return entry;
}

static void check_file(EspfsArchive *archive, EspfsProbe *probe, uint64_t entry, const File *file)
{
    const EspfsMetadata *expected = &file->metadata;
    const EspfsStat stat = espfs_tree_stat(archive->tree, probe, entry);
    char text[ESPFS_MAX_TARGET + 1];

    g_assert_cmpuint(stat.mode, ==, expected->mode);
    g_assert_true(stat.uid == expected->uid && stat.gid == expected->gid);
    g_assert_true(stat.mtime == expected->mtime && stat.mtime_nsec == expected->mtime_nsec);
    g_assert_true(stat.device_major == expected->device_major &&
                  stat.device_minor == expected->device_minor);
    if (S_ISREG(stat.mode)) {
        g_assert_true(espfs_store_read(archive->store, stat.content, 0, text, stat.size, NULL));
        assert_bytes(text, stat.size, file->text, strlen(file->text));
    } else if (S_ISLNK(stat.mode)) {
        g_assert_cmpuint(espfs_tree_target(archive->tree, probe, entry, text), ==, stat.size);
        g_assert_cmpstr(text, ==, expected->target);
    }

    size_t count;
    g_autofree EspfsXattr *xattrs = espfs_tree_xattrs(archive->tree, probe, entry, &count);
    g_assert_true(count == expected->xattr_count && stat.has_xattrs == (count > 0));
    if (count > 0) {
        g_assert_cmpstr(xattrs->name, ==, file->xattr.name);
        assert_bytes(xattrs->value, xattrs->size, file->xattr.value, file->xattr.size);
    }
}

/* Checks how the entry at `path` stands to every other. */
static void check_relations(const Model *model, const EspfsTree *tree, EspfsProbe *probe,
                            const char *path, GHashTable *entries)
{
    const File *file = g_tree_lookup(model->paths, path);
    const uint64_t entry = entry_at(tree, path);
    const EspfsStat stat = espfs_tree_stat(tree, probe, entry);
    const EspfsEntryRange children = espfs_tree_children(tree, probe, entry);
    const EspfsEntryRange below = espfs_tree_below(tree, probe, entry);
    uint32_t nlink = S_ISDIR(stat.mode);
    int64_t newest = stat.mtime;

    for (GTreeNode *node = first_path(model); node; node = g_tree_node_next(node)) {
        const File *other_file = g_tree_node_value(node);
        const uint64_t other = GPOINTER_TO_UINT(g_hash_table_lookup(entries, node));
        const char *rest = relative(g_tree_node_key(node), path);
        const bool child = rest && !strchr(rest, '/');

        nlink += other_file == file || (child && S_ISDIR(other_file->metadata.mode));
        g_assert_true((espfs_tree_stat(tree, probe, other).inode == stat.inode) ==
                      (other_file == file));
        g_assert_true((below.first <= other && other < below.end) == (rest != NULL));
        g_assert_true((children.first <= other && other < children.end) == child);
        g_assert_true(!child || espfs_tree_parent(tree, probe, other) == entry);
        if (rest) {
            newest = MAX(newest, other_file->metadata.mtime);
            g_autoptr(GString) found = g_string_new(NULL);
            espfs_tree_path(tree, probe, entry, other, found);
            g_assert_cmpstr(found->str, ==, rest);
        }
    }
    g_assert_cmpuint(stat.nlink, ==, nlink);
    g_assert_cmpint(espfs_tree_newest(tree, probe, entry), ==, newest);
}

static bool append_path(void *list, uint64_t entry G_GNUC_UNUSED, const char *path, size_t length)
{
    g_string_append_c(g_string_append_len(list, path, (gssize)length), '|');
    return true;
}

/* For each content, and for all together: the paths below `directory` that have it, in order. */
static void check_way_back(const Model *model, EspfsArchive *archive, EspfsProbe *probe,
                           const char *directory)
{
    const uint64_t ancestor = entry_at(archive->tree, directory);
    const EspfsEntryRange range = espfs_tree_below(archive->tree, probe, ancestor);
    const uint32_t contents = espfs_store_count(archive->store);

    for (uint32_t wanted = 0; wanted <= contents; wanted++) {
        g_autoptr(GArray) entries = g_array_new(false, false, sizeof(uint64_t));
        g_autoptr(GString) found = g_string_new(NULL);
        g_autoptr(GString) expected = g_string_new(NULL);
        for (uint32_t content = 0; content < contents; content++)
            if (content == wanted || wanted == contents)
                espfs_tree_holders(archive->tree, probe, content, range, entries);
        espfs_tree_sorted_paths(archive->tree, probe, ancestor, (void *)entries->data, entries->len,
                                append_path, found);

        for (GTreeNode *node = first_path(model); node; node = g_tree_node_next(node)) {
            const char *rest = relative(g_tree_node_key(node), directory);
            uint32_t content = ESPFS_NO_CONTENT;
            if (rest)
                espfs_tree_mode(archive->tree, probe,
                                entry_at(archive->tree, g_tree_node_key(node)), &content);
            if (content == wanted || (wanted == contents && content != ESPFS_NO_CONTENT))
                g_string_append_printf(expected, "%s|", rest);
        }
        g_assert_cmpstr(found->str, ==, expected->str);
    }
}

static void check_archive(const Model *model, const char *path)
{
    g_autoptr(EspfsArchive) archive = sample_open(path);
    g_autoptr(GHashTable) entries = g_hash_table_new(NULL, NULL);
    EspfsProbe probe = espfs_tree_probe(archive->tree);

    g_assert_true(is_sound(archive));
    g_assert_cmpuint(espfs_tree_count(archive->tree), ==, (unsigned)g_tree_nnodes(model->paths));
    for (GTreeNode *node = first_path(model); node; node = g_tree_node_next(node)) {
        const uint64_t entry = entry_at(archive->tree, g_tree_node_key(node));
        g_hash_table_insert(entries, node, GUINT_TO_POINTER(entry));
        check_file(archive, &probe, entry, g_tree_node_value(node));
    }
    for (GTreeNode *node = first_path(model); node; node = g_tree_node_next(node)) {
        check_relations(model, archive->tree, &probe, g_tree_node_key(node), entries);
        if (S_ISDIR(((const File *)g_tree_node_value(node))->metadata.mode))
            check_way_back(model, archive, &probe, g_tree_node_key(node));
    }
    g_assert_true(espfs_probe_end(&probe, NULL));
}

static void extend_both(Model *model, const char *path, unsigned changes)
{
    EspfsBuilder *builder = espfs_builder_extend(path, &sample_options, NULL);
    g_autoptr(EspfsArchive) base = sample_open(path);
    const char *vacate[] = {pick(model, 3) ? NULL : names[pick(model, 4)], NULL};
    if (vacate[0]) {
        espfs_builder_supersede(builder, vacate[0]);
        model_remove(model, vacate[0]);
    }
    g_assert_true(espfs_builder_load(builder, base, vacate, pick(model, 3) == 0, NULL));
    for (unsigned i = 0; i < changes; i++)
        change_both(model, builder);
    sample_commit(builder);
}

static void test_random_trees(void)
{
    uint32_t most_layers = 0;
    g_autoptr(ScratchDirectory) directory = scratch_directory_new();
    g_autofree char *path = g_build_filename(directory, "archive", NULL);

    for (unsigned seed = 0; seed < 16; seed++) {
        g_autoptr(GTree) paths = g_tree_new_full(compare_paths, NULL, g_free, NULL);
        g_autoptr(GPtrArray) files = g_ptr_array_new_with_free_func(g_free);
        g_autoptr(GRand) random = g_rand_new_with_seed(seed);
        Model model = {paths, files, random, seed % 3 != 0};
        File *root = keep(&model, &(File){.metadata = {.mode = S_IFDIR | 0700, .mtime = seed}});

        EspfsBuilder *builder = sample_begin(path);
        g_tree_insert(paths, g_strdup(""), root);
        g_assert_true(espfs_draft_put(espfs_builder_draft(builder), ESPFS_ROOT_NODE, "./",
                                      &root->metadata, NULL, NULL));
        for (unsigned i = 0; i < seed * 8; i++)
            change_both(&model, builder);
        sample_commit(builder);
        check_archive(&model, path);

        for (unsigned round = 0; round < 1 + seed % 4 * 4; round++) {
            extend_both(&model, path, round % 7 == 6 ? seed * 2 : 3);
            check_archive(&model, path);
            g_autoptr(EspfsArchive) archive = sample_open(path);
            most_layers = MAX(most_layers, archive->tree->layer_count);
        }
    }
    g_assert_cmpuint(most_layers, >=, 4);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/tree/random", test_random_trees);
    return g_test_run();
}
