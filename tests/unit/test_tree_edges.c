/* The file table at its limits, and its rules for paths and walks. */
#include "core/archive/tree_format.h"
#include "tests/support/exercise.h"
#include "tests/support/sample.h"

typedef struct {
    ScratchDirectory *directory;
    char *path;
    EspfsBuilder *builder;
    EspfsDraft *draft;
    EspfsArchive *archive;
} Fixture;

static const EspfsMetadata fifo = {.mode = S_IFIFO | 0600};

static void begin(Fixture *fixture)
{
    fixture->builder = sample_begin(fixture->path);
    fixture->draft = espfs_builder_draft(fixture->builder);
}

static void set_up(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    fixture->directory = scratch_directory_new();
    fixture->path = g_build_filename(fixture->directory, "archive", NULL);
    begin(fixture);
}

static void tear_down(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    espfs_archive_free(fixture->archive);
    g_free(fixture->path);
    scratch_directory_free(fixture->directory);
}

static const EspfsTree *finish(Fixture *fixture)
{
    sample_commit(fixture->builder);
    espfs_archive_free(fixture->archive);
    fixture->archive = sample_open(fixture->path);
    g_assert_true(is_sound(fixture->archive));
    return fixture->archive->tree;
}

/* Returns the error's code, or 0. */
static int put(const Fixture *fixture, const char *path, const EspfsMetadata *metadata)
{
    g_autoptr(GError) error = NULL;
    espfs_draft_put(fixture->draft, ESPFS_ROOT_NODE, path, metadata, NULL, &error);
    return error ? error->code : 0;
}

static int put_symlink(const Fixture *fixture, const char *path, const char *target)
{
    return put(fixture, path, &(EspfsMetadata){.mode = S_IFLNK | 0777, .target = target});
}

static int put_xattrs(const Fixture *fixture, const char *path, const EspfsXattr *xattrs,
                      size_t count)
{
    return put(fixture, path,
               &(EspfsMetadata){.mode = S_IFIFO, .xattrs = xattrs, .xattr_count = count});
}

static void test_refusals(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    g_autofree char *long_text = g_strnfill(ESPFS_MAX_XATTR_VALUE + 1, 'x');
    const char *end = long_text + ESPFS_MAX_XATTR_VALUE + 1;
    const EspfsXattr large = {"user.a", (const uint8_t *)long_text, ESPFS_MAX_XATTR_VALUE + 1};

    g_assert_cmpint(put(fixture, end - ESPFS_MAX_NAME, &fifo), ==, 0);
    g_assert_cmpint(put_symlink(fixture, "/.//link/", end - ESPFS_MAX_TARGET), ==, 0);

    g_assert_cmpint(put(fixture, end - ESPFS_MAX_NAME - 1, &fifo), ==, ENAMETOOLONG);
    g_assert_cmpint(put(fixture, "new/../x", &fifo), ==, EINVAL);
    g_assert_cmpint(put(fixture, "link/x", &fifo), ==, ENOTDIR);
    g_assert_cmpint(put(fixture, ".", &fifo), ==, EINVAL);
    g_assert_cmpint(put(fixture, "new/x", &(EspfsMetadata){.mode = 0644}), ==, EINVAL);
    g_assert_cmpint(
        put(fixture, "new/x", &(EspfsMetadata){.mode = S_IFIFO, .mtime_nsec = 1000000000}), ==,
        EINVAL);
    g_assert_cmpint(put_symlink(fixture, "new/x", ""), ==, EINVAL);
    g_assert_cmpint(put_symlink(fixture, "new/x", end - ESPFS_MAX_TARGET - 1), ==, ENAMETOOLONG);
    g_assert_cmpint(put_xattrs(fixture, "new/x", &large, 1), ==, E2BIG);
    g_assert_cmpint(put_xattrs(fixture, "new/x", &(EspfsXattr){.name = ""}, 1), ==, EINVAL);
    g_assert_false(espfs_draft_link(fixture->draft, ESPFS_ROOT_NODE, "x", ESPFS_ROOT_NODE, NULL));
    g_assert_cmpuint(espfs_tree_count(finish(fixture)), ==, 3);
}

static void test_xattr_order(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    const EspfsXattr given[] = {{"user.b", (const uint8_t *)"old", 3},
                                {"security.a", NULL, 0},
                                {"user.b", (const uint8_t *)"n\0w", 3}};
    g_assert_cmpint(put_xattrs(fixture, "file", given, G_N_ELEMENTS(given)), ==, 0);

    const EspfsTree *tree = finish(fixture);
    EspfsProbe probe = espfs_tree_probe(tree);
    size_t count;
    g_autofree EspfsXattr *xattrs = espfs_tree_xattrs(tree, &probe, 1, &count);
    g_assert_cmpuint(count, ==, 2);
    g_assert_true(strcmp(xattrs[0].name, "security.a") == 0 && xattrs[0].size == 0);
    assert_bytes(xattrs[1].value, xattrs[1].size, "n\0w", 3);
}

static bool assert_path(void *expected, uint64_t entry G_GNUC_UNUSED, const char *path,
                        size_t length)
{
    assert_bytes(path, length, expected, strlen(expected));
    return true;
}

static void test_longest_path(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    g_autoptr(GString) path = g_string_new(NULL);
    while (path->len < ESPFS_MAX_PATH - 16)
        g_string_append(path, "fifteen-letters/");
    g_string_append(path, "seventeen-letters");
    g_assert_cmpint(put(fixture, path->str, &fifo), ==, ENAMETOOLONG);
    g_assert_cmpint(put(fixture, g_string_truncate(path, ESPFS_MAX_PATH)->str, &fifo), ==, 0);
    finish(fixture);

    fixture->builder = espfs_builder_extend(fixture->path, &sample_options, NULL);
    g_autoptr(EspfsArchive) base = sample_open(fixture->path);
    g_assert_true(espfs_builder_load(fixture->builder, base, (const char *[]){NULL}, false, NULL));
    const EspfsTree *tree = finish(fixture);
    EspfsProbe probe = espfs_tree_probe(tree);
    g_autoptr(GString) found = g_string_new(NULL);
    uint64_t entry;
    g_assert_true(espfs_tree_resolve(tree, 0, path->str, ESPFS_RESOLVE_FOLLOW, &entry, NULL));
    espfs_tree_path(tree, &probe, ESPFS_ROOT, entry, found);
    g_assert_true(g_string_equal(found, path));
    espfs_tree_sorted_paths(tree, &probe, ESPFS_ROOT, &entry, 1, assert_path, path->str);
    g_assert_true(espfs_probe_end(&probe, NULL));
}

static void test_resolution(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    static const struct {
        const char *path;
        EspfsResolve how;
        int code;
        const char *found;
    } cases[] = {
        {"", ESPFS_RESOLVE_EXACT, 0, ""},
        {"//a/./b/../b//file", ESPFS_RESOLVE_EXACT, 0, "a/b/file"},
        {"to-b", ESPFS_RESOLVE_PARENTS, 0, "to-b"},
        {"to-b/", ESPFS_RESOLVE_PARENTS, 0, "a/b"},
        {"to-b/..", ESPFS_RESOLVE_PARENTS, 0, "a"},
        {"a/chain", ESPFS_RESOLVE_FOLLOW, 0, "a/b/file"},
        {"to-b/file", ESPFS_RESOLVE_EXACT, ENOTDIR, NULL},
        {"a/b/file/", ESPFS_RESOLVE_FOLLOW, ENOTDIR, NULL},
        {"a/missing", ESPFS_RESOLVE_FOLLOW, ENOENT, NULL},
        {"absolute", ESPFS_RESOLVE_FOLLOW, ENOENT, NULL},
        {"outside", ESPFS_RESOLVE_FOLLOW, ENOENT, NULL},
        {"loop", ESPFS_RESOLVE_FOLLOW, ELOOP, NULL},
    };
    put(fixture, "a/b/file", &fifo);
    put_symlink(fixture, "to-b", "a/b");
    put_symlink(fixture, "a/chain", "../to-b/file");
    put_symlink(fixture, "absolute", "/a");
    put_symlink(fixture, "outside", "../a");
    put_symlink(fixture, "loop", "loop");
    const EspfsTree *tree = finish(fixture);

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;
        g_autoptr(GString) found = g_string_new(NULL);
        EspfsProbe probe = espfs_tree_probe(tree);
        uint64_t entry;
        if (espfs_tree_resolve(tree, ESPFS_ROOT, cases[i].path, cases[i].how, &entry, &error))
            espfs_tree_path(tree, &probe, ESPFS_ROOT, entry, found);
        g_assert_cmpint(error ? error->code : 0, ==, cases[i].code);
        g_assert_cmpstr(error ? NULL : found->str, ==, cases[i].found);
    }
}

static EspfsWalkStep log_visit(void *log, const EspfsVisit *visit, GError **error G_GNUC_UNUSED)
{
    g_string_append_printf(log, "%s%zu:%s ", visit->leaving ? "<" : "", visit->depth, visit->path);
    if (strcmp(visit->name, "skip") == 0)
        return ESPFS_WALK_SKIP;
    return strcmp(visit->name, "stop") == 0 ? ESPFS_WALK_STOP : ESPFS_WALK_CONTINUE;
}

static void test_walk(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    const char *const paths[] = {"a/b/c", "a.txt", "a/z", "skip/x", "t/stop", "t/u", "u"};
    for (size_t i = 0; i < G_N_ELEMENTS(paths); i++)
        put(fixture, paths[i], &fifo);
    const EspfsTree *tree = finish(fixture);
    g_autoptr(GString) log = g_string_new(NULL);
    const EspfsVisitor visitor = {.visit = log_visit, .data = log};

    g_assert_true(espfs_tree_walk(tree, ESPFS_ROOT, &visitor, NULL));
    g_assert_cmpstr(log->str, ==,
                    "0: 1:a 2:a/b 3:a/b/c <2:a/b 2:a/z <1:a 1:a.txt 1:skip 1:t 2:t/stop ");
    g_string_truncate(log, 0);
    g_assert_true(espfs_tree_walk(tree, 1, &visitor, NULL));
    g_assert_cmpstr(log->str, ==, "0: 1:b 2:b/c <1:b 1:z <0: ");
}

static GBytes *archive_bytes(const Fixture *fixture)
{
    char *bytes;
    size_t size;
    g_assert_true(g_file_get_contents(fixture->path, &bytes, &size, NULL));
    return g_bytes_new_take(bytes, size);
}

static void test_no_trace_of_history(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    put(fixture, "a/x", &fifo);
    put_symlink(fixture, "b/y", "x");
    finish(fixture);
    g_autoptr(GBytes) direct = archive_bytes(fixture);

    begin(fixture);
    put_symlink(fixture, "secret/name", "secret target");
    espfs_draft_remove(fixture->draft, ESPFS_ROOT_NODE);
    put_xattrs(fixture, "b/y", &(EspfsXattr){.name = "user.secret"}, 1);
    put_symlink(fixture, "b/y", "x");
    put(fixture, "a/x", &fifo);
    finish(fixture);
    g_autoptr(GBytes) roundabout = archive_bytes(fixture);
    g_assert_true(g_bytes_equal(direct, roundabout));
}

static uint64_t table_size_of_snapshots(Fixture *fixture, unsigned snapshots, unsigned files)
{
    for (unsigned i = 0; i < snapshots * files; i++) {
        g_autofree char *path = g_strdup_printf("%u/%u/file%u", i / files, i % 10, i % files);
        const char *name = strrchr(path, '/');
        sample_put(fixture->builder, path, name, strlen(name));
    }
    finish(fixture);
    const EspfsContainer *container = fixture->archive->container;
    const EspfsSection *last = &container->sections[container->section_count - 1];
    g_assert_cmpuint(last->tag, ==, ESPFS_TAG_TREE);
    return last->size;
}

static void test_snapshots_share(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    const uint64_t one = table_size_of_snapshots(fixture, 1, 1000);
    begin(fixture);
    const uint64_t eleven = table_size_of_snapshots(fixture, 11, 1000);
    g_assert_cmpuint((eleven - one) * 8 / 10000, <, 3); /* bits for each further file */
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add("/tree/refusals", Fixture, NULL, set_up, test_refusals, tear_down);
    g_test_add("/tree/xattr-order", Fixture, NULL, set_up, test_xattr_order, tear_down);
    g_test_add("/tree/longest-path", Fixture, NULL, set_up, test_longest_path, tear_down);
    g_test_add("/tree/resolution", Fixture, NULL, set_up, test_resolution, tear_down);
    g_test_add("/tree/walk", Fixture, NULL, set_up, test_walk, tear_down);
    g_test_add("/tree/no-trace", Fixture, NULL, set_up, test_no_trace_of_history, tear_down);
    g_test_add("/tree/snapshots-share", Fixture, NULL, set_up, test_snapshots_share, tear_down);
    return g_test_run();
}
