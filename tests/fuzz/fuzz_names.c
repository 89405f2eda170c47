/* Names in the query namespace, which any user of a mount chooses. The input's first byte picks the
 * flags, and the rest is the name. */
#include "fs/names.h"

#include "core/archive/tree.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

enum {
    LONGEST_LOOKUP = 4095
};

static void check_pattern(const char *name, uint8_t choice)
{
    static const char *const directories[] = {
        ".query",   ".query-i",  ".query-w",  ".query-wiI",
        ".query-P", ".query-Pi", ".query-wP", ".query-hex",
    };
    EspfsQueryFlags flags;
    fs_parse_querydir(name, ".query", &flags);
    g_assert_true(
        fs_parse_querydir(directories[choice % G_N_ELEMENTS(directories)], ".query", &flags));

    g_autofree char *pattern = fs_parse_pattern(name);
    g_assert_true(strchr(name, '%') || strcmp(pattern, name) == 0);
    g_autoptr(GError) error = NULL;
    g_autoptr(EspfsQuery) query = espfs_query_new(pattern, strlen(pattern), flags, &error);
    g_assert_true(query || error->code == EINVAL);
}

/* Any path gives a legal name that leads back to the hit. */
static void check_round_trip(const char *path, size_t index, uint64_t offset)
{
    g_autoptr(GString) escaped = g_string_new(NULL);
    g_autoptr(GString) name = g_string_new(NULL);
    fs_escape_path(escaped, path);
    fs_name_hit(name, escaped, index, offset);
    g_assert_true(name->len <= ESPFS_MAX_NAME && name->str[0] != '.' && !strchr(name->str, '/'));

    FsHitName hit;
    g_assert_true(fs_parse_hit(name->str, &hit));
    g_assert_true(hit.offset == offset);
    g_assert_true(hit.path ? strcmp(hit.path, path) == 0 : hit.index == index);
    g_free(hit.path);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size < 2 || size - 1 > LONGEST_LOOKUP || data[1] == 0)
        return 0;
    g_autofree char *name = g_strndup((const char *)data + 1, size - 1);
    check_pattern(name, data[0]);
    check_round_trip(name, SIZE_MAX >> data[0] % 32, (uint64_t)INT64_MAX >> data[0] / 4);
    FsHitName hit;
    if (fs_parse_hit(name, &hit))
        g_free(hit.path);
    return 0;
}
