/* The public interface. */
#include "core/espfs.h"
#include "tests/support/sample.h"

#include <inttypes.h>
#include <signal.h>
#include <unistd.h>

typedef struct {
    ScratchDirectory *directory;
    char *path;
    struct espfs *archive;
} Fixture;

enum {
    RUN = 10000
};

static void set_up(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    g_autofree char *run = g_strnfill(RUN, 'z');
    fixture->directory = scratch_directory_new();
    fixture->path = g_build_filename(fixture->directory, "archive", NULL);

    EspfsBuilder *builder = sample_begin(fixture->path);
    sample_put(builder, "d/skip", "ab ab", 5);
    sample_put(builder, "d/text", "abab AB", 7);
    sample_put(builder, "d.bin", "\0ab", 3);
    sample_put(builder, "skip/run", run, RUN);
    espfs_draft_put(espfs_builder_draft(builder), ESPFS_ROOT_NODE, "link",
                    &(EspfsMetadata){.mode = S_IFLNK | 0777, .target = "d/text"}, NULL, NULL);
    sample_commit(builder);
    g_assert_cmpint(espfs_open(fixture->path, 0, &fixture->archive, NULL), ==, 0);
}

static void tear_down(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    espfs_close(fixture->archive);
    g_free(fixture->path);
    scratch_directory_free(fixture->directory);
}

static void assert_reads(struct espfs *archive, const char *path, unsigned flags, uint64_t offset,
                         const char *expected)
{
    struct espfs_file file;
    char text[5];
    size_t size;
    g_assert_cmpint(espfs_lookup(archive, path, flags, &file, NULL), ==, 0);
    g_assert_cmpint(espfs_read(archive, file.inode, offset, text, sizeof text, &size, NULL), ==, 0);
    assert_bytes(text, size, expected, strlen(expected));
}

static void test_read(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    struct espfs_file file;
    g_assert_cmpint(espfs_lookup(fixture->archive, "/d/text", 0, &file, NULL), ==, 0);
    g_assert_true(file.size == 7 && file.mode == (S_IFREG | 0644) && file.nlink == 1 &&
                  file.mtime == 1700000000);
    assert_reads(fixture->archive, "d/text", 0, 1, "bab A");
    assert_reads(fixture->archive, "d/text", 0, UINT64_MAX, "");
    assert_reads(fixture->archive, "link", 0, 2, "text");
    assert_reads(fixture->archive, "link", ESPFS_FOLLOW, 5, "AB");
}

static enum espfs_step log_hit(void *log, const char *path, uint64_t offset)
{
    g_string_append_printf(log, "%s:%" PRIu64 " ", path, offset);
    if (g_str_has_suffix(path, "skip"))
        return ESPFS_SKIP;
    return g_str_has_suffix(path, "run") ? ESPFS_STOP : ESPFS_CONTINUE;
}

static enum espfs_step log_file(void *log, const char *path, const struct espfs_file *file)
{
    return log_hit(log, path, file->size);
}

static enum espfs_step expect_next(void *next, const char *path G_GNUC_UNUSED, uint64_t offset)
{
    g_assert_cmpuint(offset, ==, *(uint64_t *)next);
    ++*(uint64_t *)next;
    return ESPFS_CONTINUE;
}

static void test_walk(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    g_autoptr(GString) log = g_string_new(NULL);
    g_assert_cmpint(espfs_walk(fixture->archive, "", log_file, log, NULL), ==, 0);
    g_assert_cmpint(espfs_walk(fixture->archive, "skip", log_file, log, NULL), ==, 0);
    g_assert_cmpint(espfs_walk(fixture->archive, "link", log_file, log, NULL), ==, ENOTDIR);
    g_assert_cmpstr(log->str, ==, "d:0 d/skip:5 d/text:7 d.bin:3 link:6 skip:0 run:10000 ");
}

static uint64_t count(struct espfs *archive, const char *path, const char *pattern, unsigned flags)
{
    uint64_t hits;
    g_assert_cmpint(espfs_count(archive, path, pattern, strlen(pattern), flags, &hits, NULL), ==,
                    0);
    return hits;
}

static void test_search(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    struct espfs *archive = fixture->archive;
    g_assert_cmpuint(count(archive, "", "ab", 0), ==, 5);
    g_assert_cmpuint(count(archive, "", "ab", ESPFS_SKIP_BINARY), ==, 4);
    g_assert_cmpuint(count(archive, "link", "ab", ESPFS_IGNORE_CASE), ==, 3);
    g_assert_cmpuint(count(archive, "d", "ab", ESPFS_WHOLE_WORDS), ==, 2);
    g_assert_cmpuint(count(archive, "d", "(ab)+", ESPFS_REGEX), ==, 3);

    g_autoptr(GString) log = g_string_new(NULL);
    g_assert_cmpint(espfs_locate(archive, "", "ab", 2, 0, log_hit, log, NULL), ==, 0);
    g_assert_cmpint(espfs_locate(archive, "skip", "z", 1, 0, log_hit, log, NULL), ==, 0);
    g_assert_cmpstr(log->str, ==, "d.bin:1 d/skip:0 d/text:0 d/text:2 run:0 ");

    uint64_t next = 0;
    g_assert_cmpint(espfs_locate(archive, "", "zz", 2, 0, expect_next, &next, NULL), ==, 0);
    g_assert_cmpuint(next, ==, RUN - 1);
}

static void test_errors(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    g_autofree char *long_name = g_strnfill(1000, 'x');
    struct espfs *archive = fixture->archive;
    struct espfs_error error;
    struct espfs_file file;
    uint64_t hits;
    size_t size;

    g_assert_cmpint(espfs_lookup(archive, "d/none", 0, &file, &error), ==, ENOENT);
    g_assert_cmpint(error.code, ==, ENOENT);
    g_assert_cmpstr(error.message, ==, "d/none: No such file or directory");
    g_assert_cmpint(espfs_lookup(archive, long_name, 0, &file, &error), ==, ENOENT);
    g_assert_true(g_str_has_suffix(error.message, "x: No such file or directory"));
    g_assert_cmpint(espfs_lookup(archive, "d", 2, &file, NULL), ==, EINVAL);
    g_assert_cmpint(espfs_read(archive, 0, 0, long_name, 1, &size, NULL), ==, ENOENT);
    g_assert_cmpint(espfs_read(archive, 1, 0, long_name, 1, &size, NULL), ==, EISDIR);
    g_assert_cmpint(espfs_count(archive, "", "", 0, 0, &hits, NULL), ==, EINVAL);
    g_assert_cmpint(espfs_count(archive, "", "(", 1, ESPFS_REGEX, &hits, NULL), ==, EINVAL);
    g_assert_cmpint(espfs_open(fixture->directory, 0, &archive, NULL), ==, EISDIR);
    g_assert_null(archive);
}

static struct espfs *guarded;

static void on_bus_error(int number G_GNUC_UNUSED, siginfo_t *info, void *context G_GNUC_UNUSED)
{
    if (!espfs_absorb_fault(guarded, info->si_addr))
        _exit(1);
}

static void test_truncated_while_open(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    struct espfs_file file;
    guarded = fixture->archive;
    sigaction(SIGBUS, &(struct sigaction){.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO},
              NULL);
    g_assert_cmpint(espfs_absorb_fault(guarded, &file), ==, 0);
    g_assert_no_errno(truncate(fixture->path, 0));
    g_assert_cmpint(espfs_lookup(guarded, "d/text", 0, &file, NULL), ==, ESTALE);
}

static enum espfs_step note_snapshot(void *text, const struct espfs_snapshot *snapshot)
{
    g_string_append_printf(text, "%s<%s@%" PRId64 " ", snapshot->name,
                           snapshot->predecessor ? snapshot->predecessor : "", snapshot->time);
    return ESPFS_CONTINUE;
}

static enum espfs_step note_change(void *text, const char *name, char status)
{
    g_string_append_printf(text, "%c:%s ", status, name);
    return strcmp(name, "skip") == 0 ? ESPFS_STOP : ESPFS_SKIP;
}

static enum espfs_step note_count(void *text, const char *name, uint64_t before, uint64_t after)
{
    g_string_append_printf(text, "%s:%" PRIu64 ">%" PRIu64 " ", name, before, after);
    return ESPFS_CONTINUE;
}

static void test_history(Fixture *fixture, const void *unused G_GNUC_UNUSED)
{
    struct espfs *archive = fixture->archive;
    g_autoptr(GString) text = g_string_new(NULL);
    g_assert_cmpint(espfs_log(archive, note_snapshot, text, NULL), ==, 0);
    g_assert_cmpstr(text->str, ==, "d<@1700000000 skip<d@1700000000 ");

    g_string_truncate(text, 0);
    g_assert_cmpint(espfs_log_path(archive, "/text", 0, note_change, text, NULL), ==, 0);
    g_assert_cmpint(espfs_diff(archive, "d", "skip", 0, note_change, text, NULL), ==, 0);
    g_assert_cmpstr(text->str, ==, "A:d D:skip A:run D:skip ");

    g_string_truncate(text, 0);
    g_assert_cmpint(espfs_log_pattern(archive, "", "ab", 2, 0, note_count, text, NULL), ==, 0);
    g_assert_cmpint(
        espfs_log_pattern(archive, "text", "ab", 2, ESPFS_IGNORE_CASE, note_count, text, NULL), ==,
        0);
    g_assert_cmpstr(text->str, ==, "d:0>4 skip:4>0 d:0>3 skip:3>0 ");

    g_assert_cmpint(espfs_log_path(archive, "d/text", 0, note_change, text, NULL), ==, ENOENT);
    g_assert_cmpint(espfs_log_path(archive, "", ESPFS_REGEX, note_change, text, NULL), ==, EINVAL);
    g_assert_cmpint(espfs_diff(archive, "d", "d.bin", 0, note_change, text, NULL), ==, ENOTDIR);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add("/library/read", Fixture, NULL, set_up, test_read, tear_down);
    g_test_add("/library/walk", Fixture, NULL, set_up, test_walk, tear_down);
    g_test_add("/library/search", Fixture, NULL, set_up, test_search, tear_down);
    g_test_add("/library/history", Fixture, NULL, set_up, test_history, tear_down);
    g_test_add("/library/errors", Fixture, NULL, set_up, test_errors, tear_down);
    g_test_add("/library/sigbus", Fixture, NULL, set_up, test_truncated_while_open, tear_down);
    return g_test_run();
}
