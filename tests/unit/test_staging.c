/* Putting a file in place: each case runs with unnamed temporary files and with named ones. */
#include "core/writer/staging.h"
#include "tests/support/sample.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>

static bool hide_proc;

/* Stands in for libc's. Without /proc, a file that has no name cannot be given one. */
int access(const char *name, int type)
{
    if (hide_proc && g_str_has_prefix(name, "/proc/")) {
        errno = ENOENT;
        return -1;
    }
    return faccessat(AT_FDCWD, name, type, 0);
}

typedef struct {
    ScratchDirectory *directory;
    char *path;
} Fixture;

static void set_up(Fixture *fixture, const void *named)
{
    hide_proc = named;
    fixture->directory = scratch_directory_new();
    fixture->path = g_build_filename(fixture->directory, "file", NULL);
}

static void tear_down(Fixture *fixture, const void *named G_GNUC_UNUSED)
{
    g_free(fixture->path);
    scratch_directory_free(fixture->directory);
}

static EspfsStaging *stage(const char *path, EspfsStageMode mode, const char *text)
{
    GError *error = NULL;
    EspfsStaging *staging = espfs_staging_new(path, mode, &error);
    g_assert_no_error(error);
    g_assert_cmpint(write(espfs_staging_fd(staging), text, strlen(text)), ==,
                    (ssize_t)strlen(text));
    return staging;
}

/* These two return the error's code, or 0. */
static int commit(EspfsStaging *staging)
{
    g_autoptr(GError) error = NULL;
    espfs_staging_commit(staging, &error);
    espfs_staging_free(staging);
    return error ? error->code : 0;
}

static int try_to_stage(const char *path, EspfsStageMode mode)
{
    g_autoptr(GError) error = NULL;
    espfs_staging_free(espfs_staging_new(path, mode, &error));
    return error ? error->code : 0;
}

static unsigned count_files(const Fixture *fixture)
{
    g_autoptr(GDir) listing = g_dir_open(fixture->directory, 0, NULL);
    unsigned count = 0;
    while (g_dir_read_name(listing))
        count++;
    return count;
}

static void assert_holds(const Fixture *fixture, const char *expected, unsigned files)
{
    g_autofree char *text = NULL;
    g_file_get_contents(fixture->path, &text, NULL, NULL);
    g_assert_cmpstr(text, ==, expected);
    g_assert_cmpuint(count_files(fixture), ==, files);
}

static void test_new(Fixture *fixture, const void *named)
{
    g_assert_cmpint(try_to_stage(fixture->path, ESPFS_STAGE_UPDATE), ==, ENOENT);
    g_assert_cmpint(try_to_stage(fixture->directory, ESPFS_STAGE_REPLACE), ==, EISDIR);
    g_assert_cmpint(try_to_stage("", ESPFS_STAGE_NEW), ==, ENOENT);

    EspfsStaging *first = stage(fixture->path, ESPFS_STAGE_NEW, "first");
    EspfsStaging *second = stage(fixture->path, ESPFS_STAGE_NEW, "second");
    assert_holds(fixture, NULL, named ? 2 : 0);
    g_assert_cmpint(commit(first), ==, 0);
    g_assert_cmpint(commit(second), ==, EEXIST);
    g_assert_cmpint(try_to_stage(fixture->path, ESPFS_STAGE_NEW), ==, EEXIST);
    assert_holds(fixture, "first", 1);
}

static void test_not_a_file(Fixture *fixture, const void *named G_GNUC_UNUSED)
{
    g_assert_no_errno(mkfifo(fixture->path, 0600));
    g_assert_cmpint(try_to_stage(fixture->path, ESPFS_STAGE_REPLACE), ==, EINVAL);
}

static void test_replace(Fixture *fixture, const void *named G_GNUC_UNUSED)
{
    g_autofree char *link = g_build_filename(fixture->directory, "link", NULL);
    struct stat before, after;
    g_assert_cmpint(commit(stage(fixture->path, ESPFS_STAGE_REPLACE, "old")), ==, 0);
    g_assert_no_errno(symlink("file", link));
    g_assert_true(chown(fixture->path, 12, 34) == 0 || geteuid() != 0);
    g_assert_no_errno(chmod(fixture->path, 0440));
    g_assert_no_errno(stat(fixture->path, &before));

    espfs_staging_free(stage(link, ESPFS_STAGE_REPLACE, "abandoned"));
    assert_holds(fixture, "old", 2);

    EspfsStaging *staging = stage(link, ESPFS_STAGE_UPDATE, "new");
    g_assert_no_errno(fstat(espfs_staging_fd(staging), &after));
    g_assert_true(espfs_staging_involves(staging, &before) &&
                  espfs_staging_involves(staging, &after));
    g_assert_no_errno(lstat(link, &after));
    g_assert_false(espfs_staging_involves(staging, &after));
    g_assert_cmpint(commit(staging), ==, 0);

    assert_holds(fixture, "new", 2);
    g_assert_no_errno(stat(fixture->path, &after));
    g_assert_true(after.st_mode == before.st_mode && after.st_uid == before.st_uid &&
                  after.st_gid == before.st_gid);
}

/* With an ACL, the mode's group bits are its mask: copied alone, they would let the group in. */
static void test_acl(Fixture *fixture, const void *named G_GNUC_UNUSED)
{
    static const char name[] = "system.posix_acl_access";
    static const char acl[] = "\2\0\0\0"
                              "\1\0\6\0\377\377\377\377"   /* user::rw- */
                              "\2\0\4\0\1\0\0\0"           /* user:1:r-- */
                              "\4\0\0\0\377\377\377\377"   /* group::--- */
                              "\20\0\4\0\377\377\377\377"  /* mask::r-- */
                              "\40\0\0\0\377\377\377\377"; /* other::--- */
    char kept[sizeof acl];
    g_assert_true(g_file_set_contents(fixture->path, "old", -1, NULL));
    if (setxattr(fixture->path, name, acl, sizeof acl - 1, 0) != 0) {
        g_test_skip("no ACLs on this file system");
        return;
    }
    g_assert_cmpint(commit(stage(fixture->path, ESPFS_STAGE_UPDATE, "new")), ==, 0);
    const size_t size = (size_t)getxattr(fixture->path, name, kept, sizeof kept);
    assert_bytes(acl, sizeof acl - 1, kept, size);
}

static void test_replaced_meanwhile(Fixture *fixture, const void *named G_GNUC_UNUSED)
{
    g_assert_true(g_file_set_contents(fixture->path, "old", -1, NULL));
    EspfsStaging *staging = stage(fixture->path, ESPFS_STAGE_UPDATE, "update");
    g_assert_true(g_file_set_contents(fixture->path, "other", -1, NULL));
    g_assert_cmpint(commit(staging), ==, ESTALE);
    assert_holds(fixture, "other", 1);
}

static void test_killed(Fixture *fixture, const void *named)
{
    g_assert_true(g_file_set_contents(fixture->path, "old", -1, NULL));
    const pid_t child = fork();
    if (child == 0) {
        stage(fixture->path, ESPFS_STAGE_UPDATE, "lost");
        raise(SIGKILL);
    }
    g_assert_cmpint(waitpid(child, NULL, 0), ==, child);
    assert_holds(fixture, "old", named ? 2 : 1);
    g_assert_cmpint(commit(stage(fixture->path, ESPFS_STAGE_UPDATE, "new")), ==, 0);
    assert_holds(fixture, "new", 1);
}

static void *append_letters(void *path)
{
    for (unsigned i = 0; i < 5; i++) {
        EspfsStaging *staging = stage(path, ESPFS_STAGE_UPDATE, "x");
        g_autofree char *old = NULL;
        size_t size;
        g_assert_true(g_file_get_contents(path, &old, &size, NULL));
        g_assert_cmpint(write(espfs_staging_fd(staging), old, size), ==, (ssize_t)size);
        g_assert_cmpint(commit(staging), ==, 0);
    }
    return NULL;
}

static void test_updates_at_once(Fixture *fixture, const void *named G_GNUC_UNUSED)
{
    GThread *threads[4];
    g_assert_true(g_file_set_contents(fixture->path, "", -1, NULL));
    for (size_t i = 0; i < G_N_ELEMENTS(threads); i++)
        threads[i] = g_thread_new(NULL, append_letters, fixture->path);
    for (size_t i = 0; i < G_N_ELEMENTS(threads); i++)
        g_thread_join(threads[i]);
    assert_holds(fixture, "xxxxxxxxxxxxxxxxxxxx", 1);
}

static void add_both(const char *name, void (*test)(Fixture *fixture, const void *named))
{
    g_autofree char *unnamed = g_strconcat("/staging/unnamed/", name, NULL);
    g_autofree char *named = g_strconcat("/staging/named/", name, NULL);
    g_test_add(unnamed, Fixture, NULL, set_up, test, tear_down);
    g_test_add(named, Fixture, "named", set_up, test, tear_down);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    add_both("new", test_new);
    add_both("not-a-file", test_not_a_file);
    add_both("replace", test_replace);
    add_both("replaced-meanwhile", test_replaced_meanwhile);
    add_both("acl", test_acl);
    add_both("killed", test_killed);
    add_both("updates-at-once", test_updates_at_once);
    return g_test_run();
}
