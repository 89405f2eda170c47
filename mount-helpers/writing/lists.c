#include "mount-helpers/writing/lists.h"

#include "core/ingest/pipe.h"
#include "mount-helpers/writing/build.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

void build_lists_free(BuildLists *lists)
{
    g_ptr_array_unref(lists->names);
    g_ptr_array_unref(lists->tags);
    g_ptr_array_unref(lists->branches);
    espfs_excludes_free(lists->excludes);
    g_free(lists);
}

static bool is_standard_input(const char *path)
{
    return espfs_named_descriptor(path) == STDIN_FILENO;
}

static GString *read_whole(const char *path, GError **error)
{
    FILE *file = is_standard_input(path) ? stdin : fopen(path, "re");
    if (!file) {
        espfs_fail_errno(error, "%s", path);
        return NULL;
    }
    g_autoptr(GString) text = g_string_new(NULL);
    char buffer[1 << 14];
    while (!feof(file) && !ferror(file))
        g_string_append_len(text, buffer, (gssize)fread(buffer, 1, sizeof buffer, file));
    const bool whole = !ferror(file) || espfs_fail_errno(error, "%s", path);
    if (file != stdin)
        fclose(file);
    return whole ? g_steal_pointer(&text) : NULL;
}

/* The entries of a list, less the empty ones. No name has a NUL, so one in the list is taken for
 * the separator even if *null is false; it is then set. */
static GPtrArray *read_list(const char *path, bool *null, GError **error)
{
    g_autoptr(GString) text = read_whole(path, error);
    if (!text)
        return NULL;
    *null |= strlen(text->str) < text->len;
    GPtrArray *entries = g_ptr_array_new_with_free_func(g_free);
    for (const char *next = text->str; next < text->str + text->len; next++) {
        const char *end = strchrnul(next, *null ? '\0' : '\n');
        if (end > next)
            g_ptr_array_add(entries, g_strndup(next, (size_t)(end - next)));
        next = end;
    }
    return entries;
}

/* tar undoes the C escapes in a line, which is how it lists names. A name that exists as it stands,
 * as find gives it, is left alone. */
static char *unquote(const char *line)
{
    struct stat status;
    const bool plain =
        !strchr(line, '\\') || g_str_has_suffix(line, "\\") || lstat(line, &status) == 0;
    return plain ? g_strdup(line) : g_strcompress(line);
}

static bool read_names(BuildLists *lists, const char *path, bool null, GError **error)
{
    g_autoptr(GPtrArray) names = read_list(path, &null, error);
    for (guint i = 0; names && i < names->len; i++)
        g_ptr_array_add(lists->names, null ? g_strdup(names->pdata[i]) : unquote(names->pdata[i]));
    return names != NULL;
}

static bool read_globs(BuildLists *lists, const char *path, GError **error)
{
    bool null = false;
    g_autoptr(GPtrArray) globs = read_list(path, &null, error);
    for (guint i = 0; globs && i < globs->len; i++)
        espfs_excludes_add(lists->excludes, null ? globs->pdata[i] : g_strchomp(globs->pdata[i]));
    return globs != NULL;
}

static bool read_setting(BuildLists *lists, const CliArguments *arguments,
                         const CliSetting *setting, GError **error)
{
    switch (setting->option->key) {
    case BUILD_EXCLUDE:
        espfs_excludes_add(lists->excludes, setting->value);
        return true;
    case BUILD_EXCLUDE_FROM:
        return read_globs(lists, setting->value, error);
    case BUILD_FILES_FROM:
        return read_names(lists, setting->value, cli_has(arguments, BUILD_NULL), error);
    case BUILD_TAGS:
    case BUILD_BRANCHES:
        g_ptr_array_add(setting->option->key == BUILD_TAGS ? lists->tags : lists->branches,
                        g_strdup(setting->value ? setting->value : "*"));
        return true;
    default:
        return true;
    }
}

static bool check_standard_input(const CliArguments *arguments, GError **error)
{
    size_t readers = 0;
    for (size_t i = 1; i < arguments->operand_count; i++)
        readers += is_standard_input(arguments->operands[i]);
    for (size_t i = 0; i < arguments->setting_count; i++) {
        const int key = arguments->settings[i].option->key;
        readers += (key == BUILD_FILES_FROM || key == BUILD_EXCLUDE_FROM) &&
                   is_standard_input(arguments->settings[i].value);
    }
    return readers <= 1 || espfs_fail(error, EINVAL, "standard input: can be read only once");
}

BuildLists *build_lists_read(const CliArguments *arguments, GError **error)
{
    if (!check_standard_input(arguments, error))
        return NULL;
    g_autoptr(BuildLists) lists = g_new(BuildLists, 1);
    *lists = (BuildLists){
        .names = g_ptr_array_new_with_free_func(g_free),
        .tags = g_ptr_array_new_with_free_func(g_free),
        .branches = g_ptr_array_new_with_free_func(g_free),
        .excludes = espfs_excludes_new(),
    };
    for (size_t i = 1; i < arguments->operand_count; i++)
        g_ptr_array_add(lists->names, g_strdup(arguments->operands[i]));
    for (size_t i = 0; i < arguments->setting_count; i++)
        if (!read_setting(lists, arguments, &arguments->settings[i], error))
            return NULL;
    g_ptr_array_add(lists->names, NULL);
    g_ptr_array_add(lists->tags, NULL);
    g_ptr_array_add(lists->branches, NULL);
    return g_steal_pointer(&lists);
}
