#include "core/ingest/exclude.h"

#include "core/base/path.h"

#include <fnmatch.h>
#include <string.h>

typedef struct {
    char *pattern;
    size_t slashes;
    bool anchored;
    bool directories_only;
} Glob;

struct EspfsExcludes {
    GArray *globs;
};

static void clear_glob(void *glob)
{
    g_free(((Glob *)glob)->pattern);
}

EspfsExcludes *espfs_excludes_new(void)
{
    EspfsExcludes *excludes = g_new(EspfsExcludes, 1);
    excludes->globs = g_array_new(FALSE, FALSE, sizeof(Glob));
    g_array_set_clear_func(excludes->globs, clear_glob);
    return excludes;
}

void espfs_excludes_free(EspfsExcludes *excludes)
{
    g_array_unref(excludes->globs);
    g_free(excludes);
}

void espfs_excludes_add(EspfsExcludes *excludes, const char *glob)
{
    GString *pattern = g_string_new(NULL);
    if (!espfs_path_join(pattern, glob))
        g_string_assign(pattern, glob);
    Glob parsed = {
        .pattern = g_string_free(pattern, FALSE),
        .anchored = g_str_has_prefix(glob, "/") || g_str_has_prefix(glob, "./"),
        .directories_only = g_str_has_suffix(glob, "/"),
    };
    for (const char *byte = parsed.pattern; *byte; byte++)
        parsed.slashes += *byte == '/';
    g_array_append_val(excludes->globs, parsed);
}

/* The longest tail of `path` that has no more than `slashes` slashes. */
static const char *tail_of(const GString *path, size_t slashes)
{
    size_t start = path->len;
    while (start > 0 && (path->str[start - 1] != '/' || slashes-- > 0))
        start--;
    return path->str + start;
}

bool espfs_excludes_match(const EspfsExcludes *excludes, const GString *path, size_t top,
                          bool directory)
{
    const char *in_source = path->str + top + (path->str[top] == '/');
    for (size_t i = 0; i < excludes->globs->len; i++) {
        const Glob *glob = &g_array_index(excludes->globs, Glob, i);
        const char *subject = glob->anchored ? in_source : tail_of(path, glob->slashes);
        if (*subject && (directory || !glob->directories_only) &&
            fnmatch(glob->pattern, subject, FNM_PATHNAME) == 0)
            return true;
    }
    return false;
}

bool espfs_excludes_cover(const EspfsExcludes *excludes, const GString *path, size_t top,
                          bool directory)
{
    if (excludes->globs->len == 0 || path->len == top)
        return false;
    g_autoptr(GString) ancestor = g_string_new_len(path->str, (gssize)path->len);
    while (!espfs_excludes_match(excludes, ancestor, top, directory)) {
        const char *slash = memrchr(ancestor->str, '/', ancestor->len);
        if (!slash || slash <= ancestor->str + top)
            return false;
        g_string_truncate(ancestor, (size_t)(slash - ancestor->str));
        directory = true;
    }
    return true;
}
