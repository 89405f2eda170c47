#include "mount-helpers/grep/filter.h"

#include "mount-helpers/grep/glob.h"
#include "mount-helpers/grep/types.h"

#include <fnmatch.h>

typedef struct {
    char *glob;
    bool include;
} Rule;

/* One of ripgrep's globs, or a type. */
typedef struct {
    GRegex *regex;
    bool include;
    bool anchored; /* it is for the path from the archive's root, and not for the name */
    bool directories_only;
} Glob;

struct GrepFilter {
    GArray *rules;
    GPtrArray *excluded_directories;
    GArray *globs;
    GArray *types;
    uint64_t max_depth;
};

static void clear_rule(void *rule)
{
    g_free(((Rule *)rule)->glob);
}

static void clear_glob(void *glob)
{
    g_regex_unref(((Glob *)glob)->regex);
}

GrepFilter *grep_filter_new(void)
{
    GrepFilter *filter = g_new(GrepFilter, 1);
    *filter = (GrepFilter){
        .rules = g_array_new(FALSE, FALSE, sizeof(Rule)),
        .excluded_directories = g_ptr_array_new_with_free_func(g_free),
        .globs = g_array_new(FALSE, FALSE, sizeof(Glob)),
        .types = g_array_new(FALSE, FALSE, sizeof(Glob)),
        .max_depth = UINT64_MAX,
    };
    g_array_set_clear_func(filter->rules, clear_rule);
    g_array_set_clear_func(filter->globs, clear_glob);
    g_array_set_clear_func(filter->types, clear_glob);
    return filter;
}

void grep_filter_free(GrepFilter *filter)
{
    g_array_unref(filter->rules);
    g_ptr_array_unref(filter->excluded_directories);
    g_array_unref(filter->globs);
    g_array_unref(filter->types);
    g_free(filter);
}

void grep_filter_add_rule(GrepFilter *filter, const char *glob, bool include)
{
    g_array_append_vals(filter->rules, &(Rule){g_strdup(glob), include}, 1);
}

void grep_filter_exclude_directory(GrepFilter *filter, const char *glob)
{
    size_t length = strlen(glob);
    while (length > 1 && glob[length - 1] == '/')
        length--;
    g_ptr_array_add(filter->excluded_directories, g_strndup(glob, length));
}

/* The rules are those of a line of .gitignore, with the sense of ! turned round. */
bool grep_filter_add_glob(GrepFilter *filter, const char *glob, bool caseless, GError **error)
{
    Glob entry = {.include = glob[0] != '!'};
    g_autofree char *body = g_strdup(glob + !entry.include);
    if (!*body)
        return true;
    entry.directories_only = g_str_has_suffix(body, "/");
    body[strlen(body) - entry.directories_only] = '\0';
    entry.anchored = strchr(body, '/');
    entry.regex = grep_glob_compile(body + (body[0] == '/'), caseless, error);
    if (!entry.regex) {
        g_prefix_error(error, "glob '%s': ", glob);
        return false;
    }
    g_array_append_val(filter->globs, entry);
    return true;
}

bool grep_filter_add_type(GrepFilter *filter, const char *type, bool include, GError **error)
{
    g_autofree char *glob = grep_type_glob(type);
    if (!glob)
        return espfs_fail(error, EINVAL, "type '%s': unknown (see 'espfs grep --type-list')", type);
    const Glob entry = {.regex = grep_glob_compile(glob, false, error), .include = include};
    if (entry.regex)
        g_array_append_val(filter->types, entry);
    return entry.regex;
}

void grep_filter_limit_depth(GrepFilter *filter, uint64_t depth)
{
    filter->max_depth = depth;
}

bool grep_filter_is_empty(const GrepFilter *filter)
{
    return filter->rules->len == 0 && filter->excluded_directories->len == 0 &&
           filter->globs->len == 0 && filter->types->len == 0 && filter->max_depth == UINT64_MAX;
}

/* Also tries each part of `path` that follows a slash, as grep does with its operands. */
static bool glob_matches(const char *glob, const char *path)
{
    for (const char *slash; fnmatch(glob, path, 0) != 0; path = slash + 1)
        if (!(slash = strchr(path, '/')))
            return false;
    return true;
}

bool grep_any_glob_matches(const GPtrArray *globs, const char *path)
{
    for (guint i = 0; i < globs->len; i++)
        if (glob_matches(globs->pdata[i], path))
            return true;
    return false;
}

/* The last rule that matches decides. If none does, the opposite of the first rule holds. */
static bool rules_include(const GArray *rules, const char *path)
{
    for (guint i = rules->len; i-- > 0;)
        if (glob_matches(g_array_index(rules, Rule, i).glob, path))
            return g_array_index(rules, Rule, i).include;
    return rules->len == 0 || !g_array_index(rules, Rule, 0).include;
}

bool grep_filter_takes_operand(const GrepFilter *filter, const char *path, bool directory)
{
    return directory ? !grep_any_glob_matches(filter->excluded_directories, path)
                     : rules_include(filter->rules, path);
}

static const Glob *last_match(const GArray *globs, const char *path, const char *name,
                              bool directory)
{
    for (guint i = globs->len; i-- > 0;) {
        const Glob *glob = &g_array_index(globs, Glob, i);
        if ((directory || !glob->directories_only) &&
            g_regex_match(glob->regex, glob->anchored ? path : name, 0, NULL))
            return glob;
    }
    return NULL;
}

static bool any_includes(const GArray *globs)
{
    for (guint i = 0; i < globs->len; i++)
        if (g_array_index(globs, Glob, i).include)
            return true;
    return false;
}

/* Globs come before types. Where some ask for files, a file that none matches is left out. */
static bool globs_include(const GrepFilter *filter, const char *path, const char *name)
{
    const Glob *glob = last_match(filter->globs, path, name, false);
    if (!glob && any_includes(filter->globs))
        return false;
    if (!glob)
        glob = last_match(filter->types, path, name, false);
    return glob ? glob->include : !any_includes(filter->types);
}

bool grep_filter_wants(const void *data, const EspfsGrepRoot *root, const char *path)
{
    const GrepFilter *filter = data;
    g_autofree char *joined = g_build_filename(root->path, path, NULL);
    char *name = joined + strlen(joined) - strlen(path);
    const char *whole = joined;
    while (*whole == '/' || g_str_has_prefix(whole, "./"))
        whole++;

    uint64_t depth = 1;
    for (char *slash; (slash = strchr(name, '/')); name = slash + 1) {
        *slash = '\0';
        const Glob *glob = last_match(filter->globs, whole, name, true);
        if (++depth > filter->max_depth || (glob && !glob->include) ||
            grep_any_glob_matches(filter->excluded_directories, name))
            return false;
        *slash = '/';
    }
    return depth <= filter->max_depth && rules_include(filter->rules, name) &&
           globs_include(filter, whole, name);
}

const char *grep_filter_include_with(const GrepFilter *filter, const char *characters)
{
    for (guint i = 0; i < filter->rules->len; i++) {
        const Rule *rule = &g_array_index(filter->rules, Rule, i);
        if (rule->include && strpbrk(rule->glob, characters))
            return rule->glob;
    }
    return NULL;
}
