#include "core/ingest/exclude.h"

#include "core/base/path.h"

#include <fnmatch.h>
#include <stdlib.h>
#include <string.h>

typedef enum {
    ANCHOR_NONE,
    ANCHOR_DOT,
    ANCHOR_SLASH,
} Anchor;

typedef struct {
    char *text;
    GPtrArray *heads; /* its first component, its first two, and so on up to all */
    Anchor anchor;
    bool directories_only;
    bool looks_above; /* it may match the way to the source */
    bool used;
} Glob;

/* The ways to the source, without a leading slash. */
typedef enum {
    WAY_GIVEN,
    WAY_ABSOLUTE, /* from the shell's idea of the working directory */
    WAY_REAL,
    WAYS,
} Way;

struct EspfsExcludes {
    GArray *globs;
    bool any_absolute; /* a glob needs more than WAY_GIVEN */
    bool given_absolute;
    char *ways[WAYS]; /* each may be NULL */
    GString *subject;
};

static void clear_glob(void *glob)
{
    g_free(((Glob *)glob)->text);
    g_ptr_array_unref(((Glob *)glob)->heads);
}

EspfsExcludes *espfs_excludes_new(void)
{
    EspfsExcludes *excludes = g_new0(EspfsExcludes, 1);
    excludes->globs = g_array_new(FALSE, FALSE, sizeof(Glob));
    g_array_set_clear_func(excludes->globs, clear_glob);
    excludes->subject = g_string_new(NULL);
    return excludes;
}

static void forget_source(EspfsExcludes *excludes)
{
    for (Way way = 0; way < WAYS; way++)
        g_clear_pointer(&excludes->ways[way], g_free);
}

void espfs_excludes_free(EspfsExcludes *excludes)
{
    forget_source(excludes);
    g_array_unref(excludes->globs);
    g_string_free(excludes->subject, TRUE);
    g_free(excludes);
}

/* Less its empty and "." components. */
static char *tidy(const char *path)
{
    GString *result = g_string_new(NULL);
    g_auto(GStrv) components = g_strsplit(path, "/", 0);
    for (char **component = components; *component; component++)
        if (**component && strcmp(*component, ".") != 0)
            espfs_path_push(result, *component);
    return g_string_free(result, FALSE);
}

void espfs_excludes_add(EspfsExcludes *excludes, const char *glob)
{
    char *pattern = tidy(glob);
    Glob parsed = {
        .text = g_strdup(glob),
        .heads = g_ptr_array_new_with_free_func(g_free),
        .anchor = glob[0] == '/'                 ? ANCHOR_SLASH
                  : g_str_has_prefix(glob, "./") ? ANCHOR_DOT
                                                 : ANCHOR_NONE,
        .directories_only = g_str_has_suffix(glob, "/"),
    };
    for (const char *slash = pattern; (slash = strchr(slash, '/')); slash++)
        g_ptr_array_add(parsed.heads, g_strndup(pattern, (size_t)(slash - pattern)));
    g_ptr_array_add(parsed.heads, pattern);
    parsed.looks_above = (parsed.anchor != ANCHOR_NONE || parsed.heads->len > 1) &&
                         strcmp(parsed.heads->pdata[0], "*") != 0;
    excludes->any_absolute |= parsed.anchor == ANCHOR_SLASH;
    g_array_append_val(excludes->globs, parsed);
}

static char *real_way(const char *source, bool followed)
{
    g_autofree char *name = g_path_get_basename(source);
    followed |= g_str_has_suffix(source, "/") || strcmp(name, "..") == 0;
    g_autofree char *parent = g_path_get_dirname(source);
    g_autofree char *real = realpath(followed ? source : parent, NULL);
    g_autofree char *whole = real ? g_build_filename(real, followed ? "" : name, NULL) : NULL;
    return whole ? tidy(whole) : NULL;
}

void espfs_excludes_set_source(EspfsExcludes *excludes, const char *source, bool followed)
{
    forget_source(excludes);
    if (excludes->globs->len == 0)
        return;
    excludes->given_absolute = source[0] == '/';
    excludes->ways[WAY_GIVEN] = tidy(source);
    if (!excludes->any_absolute)
        return;
    g_autofree char *absolute = g_canonicalize_filename(source, NULL);
    excludes->ways[WAY_ABSOLUTE] = tidy(absolute);
    excludes->ways[WAY_REAL] = real_way(source, followed);
}

void espfs_excludes_set_origin(EspfsExcludes *excludes, const char *directory)
{
    espfs_excludes_set_source(excludes, directory, true);
    g_clear_pointer(&excludes->ways[WAY_GIVEN], g_free);
}

static bool takes_way(const EspfsExcludes *excludes, const Glob *glob, Way way)
{
    if (!excludes->ways[way])
        return false;
    if (way != WAY_GIVEN)
        return glob->anchor == ANCHOR_SLASH;
    return glob->anchor == ANCHOR_NONE ||
           excludes->given_absolute == (glob->anchor == ANCHOR_SLASH);
}

/* The longest tail of `path` that has no more than `slashes` slashes. */
static const char *tail_of(const GString *path, size_t slashes)
{
    size_t start = path->len;
    while (start > 0 && (path->str[start - 1] != '/' || slashes-- > 0))
        start--;
    return path->str + start;
}

static bool fits(const char *pattern, const char *subject)
{
    return *subject && fnmatch(pattern, subject, FNM_PATHNAME) == 0;
}

/* Whether the glob matches `path` as far as its component number `last`. */
static bool head_matches(EspfsExcludes *excludes, const Glob *glob, size_t last,
                         const GString *path, size_t top)
{
    const char *head = glob->heads->pdata[last];
    const char *in_source = path->str + top + (path->str[top] == '/');
    if (fits(head, glob->anchor ? in_source : tail_of(path, last)))
        return true;
    for (Way way = 0; glob->looks_above && way < WAYS; way++) {
        if (!takes_way(excludes, glob, way))
            continue;
        GString *subject = g_string_assign(excludes->subject, excludes->ways[way]);
        if (*in_source)
            espfs_path_push(subject, in_source);
        if (fits(head, glob->anchor ? subject->str : tail_of(subject, last)))
            return true;
    }
    return false;
}

/* Marks the anchored globs that match a file that is left out, or lead into it. */
static void mark_used(EspfsExcludes *excludes, const GString *path, size_t top, bool directory)
{
    for (size_t i = 0; i < excludes->globs->len; i++) {
        Glob *glob = &g_array_index(excludes->globs, Glob, i);
        for (size_t last = directory ? 0 : glob->heads->len - 1;
             glob->anchor && !glob->used && last < glob->heads->len; last++)
            glob->used = head_matches(excludes, glob, last, path, top);
    }
}

bool espfs_excludes_match(EspfsExcludes *excludes, const GString *path, size_t top, bool directory)
{
    for (size_t i = 0; i < excludes->globs->len; i++) {
        const Glob *glob = &g_array_index(excludes->globs, Glob, i);
        if ((directory || !glob->directories_only) &&
            head_matches(excludes, glob, glob->heads->len - 1, path, top)) {
            mark_used(excludes, path, top, directory);
            return true;
        }
    }
    return false;
}

bool espfs_excludes_cover(EspfsExcludes *excludes, const GString *path, size_t top, bool directory)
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

void espfs_excludes_pass_over(EspfsExcludes *excludes, const GString *path, size_t top)
{
    mark_used(excludes, path, top, true);
}

void espfs_excludes_context(EspfsExcludes *excludes, const GString *path, size_t top, GString *key)
{
    if (excludes->globs->len > 0)
        g_string_append_c(key, path->len == top ? 't' : 'b');
    for (size_t i = 0; i < excludes->globs->len; i++) {
        const Glob *glob = &g_array_index(excludes->globs, Glob, i);
        for (size_t last = 0; last + 1 < glob->heads->len; last++)
            g_string_append_c(key, head_matches(excludes, glob, last, path, top) ? 'y' : 'n');
    }
}

GPtrArray *espfs_excludes_idle(const EspfsExcludes *excludes)
{
    GPtrArray *idle = g_ptr_array_new();
    for (size_t i = 0; i < excludes->globs->len; i++) {
        const Glob *glob = &g_array_index(excludes->globs, Glob, i);
        if (glob->anchor && !glob->used)
            g_ptr_array_add(idle, glob->text);
    }
    return idle;
}
