/* Sizes as users write them, and the memory limit of a control group. */
#include "core/base/size.h"
#include "core/pack/memory.h"

#include <glib/gstdio.h>

static void test_parse(void)
{
    static const struct {
        const char *text;
        uint64_t size;
    } good[] = {
        {"0", 0},
        {"010", 10},
        {"7B", 7},
        {"3k", 3 << 10},
        {"512MiB", 512 << 20},
        {"2G", UINT64_C(2) << 30},
        {"2gb", UINT64_C(2) << 30},
        {"16777215T", UINT64_C(16777215) << 40},
        {"18446744073709551615", UINT64_MAX},
    };
    static const char *const bad[] = {"",
                                      "G",
                                      "-1",
                                      "+1",
                                      " 1",
                                      "1 ",
                                      "1.5G",
                                      "1iB",
                                      "1Gi",
                                      "1GG",
                                      "0x10",
                                      "16777216T",
                                      "18446744073709551616"};
    uint64_t size;
    for (size_t i = 0; i < G_N_ELEMENTS(good); i++) {
        g_assert_true(espfs_parse_size(good[i].text, &size));
        g_assert_cmpuint(size, ==, good[i].size);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(bad); i++)
        g_assert_false(espfs_parse_size(bad[i], &size));
}

static void write_limit(const char *root, const char *name, const char *text)
{
    g_autofree char *path = g_build_filename(root, name, NULL);
    g_autofree char *directory = g_path_get_dirname(path);
    g_assert_cmpint(g_mkdir_with_parents(directory, 0700), ==, 0);
    g_assert_true(g_file_set_contents(path, text, -1, NULL));
}

static void test_cgroups(void)
{
    const char *root = g_get_user_cache_dir();
    g_assert_cmpuint(espfs_cgroup_memory("0::/a/b\n", root), ==, UINT64_MAX);

    write_limit(root, "a/b/memory.max", "max\n");
    write_limit(root, "a/memory.max", "3000\n");
    write_limit(root, "memory.max", "5000\n");
    write_limit(root, "memory/c/memory.limit_in_bytes", "2000\n");
    g_assert_cmpuint(espfs_cgroup_memory("0::/a/b\n", root), ==, 3000);
    g_assert_cmpuint(espfs_cgroup_memory("0::/\n", root), ==, 5000);
    g_assert_cmpuint(espfs_cgroup_memory("0::/hidden/by/a/container\n", root), ==, 5000);
    g_assert_cmpuint(espfs_cgroup_memory("5:cpu:/c\n4:memory:/c\n0::/\n", root), ==, 2000);
    g_assert_cmpuint(espfs_cgroup_memory("5:cpu:/c\nnonsense\n", root), ==, UINT64_MAX);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, G_TEST_OPTION_ISOLATE_DIRS, NULL);
    g_test_add_func("/sizes/parse", test_parse);
    g_test_add_func("/sizes/cgroups", test_cgroups);
    return g_test_run();
}
