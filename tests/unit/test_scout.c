/* What the scout fetches for readers of different habits, and what it leaves alone. */
#include "core/store/contents.h"
#include "fs/scout.h"
#include "tests/support/sample.h"
#include "tests/support/texts.h"

enum {
    READ = 128 << 10,
    FILE_SIZE = 6 * READ,
    ROOMY = 32 << 20,
    PAUSE = 100000, /* microseconds, for a scout that should do nothing */
};

/* In the order of a walk, which is not that of their entries. */
static const char *const paths[] = {"d/a", "d/b", "d/c/deep/e", "d/f", "outside"};

typedef struct {
    ScratchDirectory *directory;
    char *path;
    EspfsArchive *archive;
    FsScout *scout;
} Fixture;

static void set_up(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    f->directory = scratch_directory_new();
    f->path = g_build_filename(f->directory, "a.esp", NULL);
    EspfsBuilder *builder = sample_begin(f->path);
    for (size_t i = 0; i < G_N_ELEMENTS(paths); i++) {
        g_autoptr(GString) text = make_text(random, TEXT_2_LETTERS, FILE_SIZE);
        sample_put(builder, paths[i], text->str, text->len);
    }
    sample_put(builder, "d/c/short", "short", strlen("short"));
    sample_commit(builder);
}

static void close_archive(Fixture *f)
{
    g_clear_pointer(&f->scout, fs_scout_free);
    g_clear_pointer(&f->archive, espfs_archive_free);
}

static void tear_down(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    close_archive(f);
    g_free(f->path);
    scratch_directory_free(f->directory);
}

static uint64_t entry_of(const Fixture *f, const char *path)
{
    uint64_t entry;
    g_assert_true(
        espfs_tree_resolve(f->archive->tree, ESPFS_ROOT, path, ESPFS_RESOLVE_EXACT, &entry, NULL));
    return entry;
}

static uint32_t content_of(const Fixture *f, const char *path)
{
    EspfsProbe probe = espfs_tree_probe(f->archive->tree);
    return espfs_tree_stat(f->archive->tree, &probe, entry_of(f, path)).content;
}

static bool note(const Fixture *f, const char *path, uint64_t offset)
{
    return fs_scout_note(f->scout, entry_of(f, path), content_of(f, path), offset, READ);
}

static void open_archive(Fixture *f, size_t cache_size)
{
    close_archive(f);
    f->archive = espfs_archive_open(f->path, cache_size, NULL);
    g_assert_nonnull(f->archive);
    f->scout = fs_scout_new(f->archive, entry_of(f, "d"));
}

/* Only tells the scout, so all that gets into the cache is its work. Returns how many of the reads
 * it had made ready. */
static size_t go_through(const Fixture *f, const char *path, size_t reads)
{
    size_t ready = 0;
    for (size_t i = 0; i < reads; i++)
        ready += note(f, path, i * READ);
    return ready;
}

static bool is_cached(const Fixture *f, const char *path, uint64_t offset)
{
    return espfs_store_prefetch(f->archive->store, content_of(f, path), offset, READ) <= 0;
}

static void test_walk(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    size_t ready = 0;
    for (gulong pause = PAUSE; ready < FILE_SIZE / READ; pause *= 2) {
        g_assert_cmpuint(pause, <, 30UL * G_USEC_PER_SEC);
        open_archive(f, ROOMY);
        go_through(f, "d/a", FILE_SIZE / READ);
        go_through(f, "d/b", FILE_SIZE / READ);
        g_usleep(pause);
        go_through(f, "d/c/deep/e", FILE_SIZE / READ);
        ready = go_through(f, "d/f", FILE_SIZE / READ);
    }
    g_assert_true(is_cached(f, "d/f", READ));
    g_assert_false(is_cached(f, "outside", READ));
}

static void test_one_file(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    open_archive(f, ROOMY);
    go_through(f, "d/a", FILE_SIZE / READ);
    g_usleep(PAUSE);
    g_assert_false(is_cached(f, "d/b", FILE_SIZE - READ));
}

static void test_scattered_reads(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    open_archive(f, ROOMY);
    for (size_t i = 0; i < FILE_SIZE / READ; i++) {
        g_assert_false(note(f, "d/f", i * READ));
        g_assert_false(note(f, "d/a", i * READ));
        g_usleep(PAUSE / 4);
    }
    g_assert_cmpfloat(espfs_expansions_turnover(f->archive->store->cache), <=, 0);
}

/* The scout is free to go on for more than a mebibyte, which this cache cannot hold. */
static void test_small_cache(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    open_archive(f, 1 << 20);
    go_through(f, "d/a", FILE_SIZE / READ);
    g_usleep(PAUSE);
    const double before = espfs_expansions_turnover(f->archive->store->cache);
    go_through(f, "d/b", 1);
    g_usleep(PAUSE);
    g_assert_cmpfloat(espfs_expansions_turnover(f->archive->store->cache) - before, <, 1);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add("/scout/walk", Fixture, NULL, set_up, test_walk, tear_down);
    g_test_add("/scout/one-file", Fixture, NULL, set_up, test_one_file, tear_down);
    g_test_add("/scout/scattered-reads", Fixture, NULL, set_up, test_scattered_reads, tear_down);
    g_test_add("/scout/small-cache", Fixture, NULL, set_up, test_small_cache, tear_down);
    return g_test_run();
}
