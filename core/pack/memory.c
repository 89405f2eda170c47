#include "core/pack/memory.h"

#include "core/pack/packer.h"

#include <string.h>
#include <unistd.h>

#define MAX_DEFAULT (UINT64_C(4) << 30)

/* The least number in the files called `name` of a group and its ancestors. In a container only
 * some of them are visible. */
static uint64_t least_limit(const char *hierarchy, const char *group, const char *name)
{
    uint64_t least = UINT64_MAX;
    g_autofree char *ancestor = g_strdup(group);
    for (char *end = ancestor + strlen(ancestor); end; end = strrchr(ancestor, '/')) {
        *end = '\0';
        g_autofree char *path = g_build_filename(hierarchy, ancestor, name, NULL);
        g_autofree char *text = NULL;
        guint64 limit;
        if (g_file_get_contents(path, &text, NULL, NULL) &&
            g_ascii_string_to_unsigned(g_strchomp(text), 10, 0, UINT64_MAX, &limit, NULL))
            least = MIN(least, limit);
    }
    return least;
}

uint64_t espfs_cgroup_memory(const char *groups, const char *root)
{
    uint64_t least = UINT64_MAX;
    g_auto(GStrv) lines = g_strsplit(groups, "\n", 0);
    for (char **line = lines; *line; line++) {
        g_auto(GStrv) fields = g_strsplit(*line, ":", 3); /* number, controllers, group */
        if (g_strv_length(fields) < 3)
            continue;
        const bool unified = fields[1][0] == '\0';
        if (!unified && !strstr(fields[1], "memory"))
            continue;
        g_autofree char *hierarchy = g_build_filename(root, fields[1], NULL);
        const uint64_t limit =
            least_limit(hierarchy, fields[2], unified ? "memory.max" : "memory.limit_in_bytes");
        least = MIN(least, limit);
    }
    return least;
}

uint64_t espfs_default_memory(void)
{
    const uint64_t machine = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    g_autofree char *groups = NULL;
    const uint64_t limit = g_file_get_contents("/proc/self/cgroup", &groups, NULL, NULL)
                               ? espfs_cgroup_memory(groups, "/sys/fs/cgroup")
                               : UINT64_MAX;
    const uint64_t quarter = MIN(machine, limit) / 4;
    return CLAMP(quarter, ESPFS_MIN_MEMORY, MAX_DEFAULT);
}
