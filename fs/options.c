#include "fs/options.h"

#include "core/archive/archive.h"
#include "core/base/size.h"

#include <grp.h>
#include <pwd.h>

enum {
    DEFAULT_MAX_HITS = 20 * 1000 * 1000
};

/* These are meant for mount(8) or systemd, or can change nothing on a mount that is always
 * ro,nosuid,nodev. */
static const char *const idle_options[] = {
    "",           "_netdev",    "async",       "atime",      "auto",
    "comment=*",  "defaults",   "dev",         "diratime",   "dirsync",
    "group",      "iversion",   "lazytime",    "loud",       "mand",
    "noatime",    "noauto",     "nodev",       "nodiratime", "nofail",
    "noiversion", "nolazytime", "nomand",      "norelatime", "nostrictatime",
    "nosuid",     "nouser",     "owner",       "relatime",   "ro",
    "rw",         "silent",     "strictatime", "suid",       "sync",
    "user",       "user=*",     "users",       "x-*",        "X-*",
    NULL,
};

static const char *const kernel_options[] = {
    "exec", "noexec", "context=*", "defcontext=*", "fscontext=*", "rootcontext=*", NULL,
};

FsOptions fs_options_default(void)
{
    return (FsOptions){
        .uid = FS_STORED_ID,
        .gid = FS_STORED_ID,
        .subdir = g_strdup(""),
        .querydir = g_strdup(".query"),
        .cache_size = ESPFS_DEFAULT_CACHE_SIZE,
        .max_hits = DEFAULT_MAX_HITS,
        .kernel = g_string_new(NULL),
    };
}

void fs_options_clear(FsOptions *options)
{
    g_free(options->subdir);
    g_free(options->querydir);
    g_string_free(options->kernel, TRUE);
}

static bool is_among(const char *option, const char *const *patterns)
{
    while (*patterns && !g_pattern_match_simple(*patterns, option))
        patterns++;
    return *patterns != NULL;
}

static bool parse_id(const char *value, uint32_t *id)
{
    guint64 number;
    if (!g_ascii_string_to_unsigned(value, 10, 0, FS_STORED_ID - 1, &number, NULL))
        return false;
    *id = (uint32_t)number;
    return true;
}

static bool set_uid(FsOptions *options, const char *value)
{
    if (parse_id(value, &options->uid))
        return true;
    const struct passwd *user = getpwnam(value);
    if (user)
        options->uid = user->pw_uid;
    return user != NULL;
}

static bool set_gid(FsOptions *options, const char *value)
{
    if (parse_id(value, &options->gid))
        return true;
    const struct group *group = getgrnam(value);
    if (group)
        options->gid = group->gr_gid;
    return group != NULL;
}

static bool set_subdir(FsOptions *options, const char *value)
{
    g_free(options->subdir);
    options->subdir = g_strdup(value);
    return *value != '\0';
}

static bool set_querydir(FsOptions *options, const char *value)
{
    g_free(options->querydir);
    options->querydir = g_strdup(value);
    return *value && !strchr(value, '/') && strcmp(value, ".") != 0 && strcmp(value, "..") != 0 &&
           strlen(value) <= ESPFS_MAX_NAME;
}

static bool set_cache_size(FsOptions *options, const char *value)
{
    return espfs_parse_size(value, &options->cache_size) && options->cache_size <= SIZE_MAX / 2;
}

static bool set_max_hits(FsOptions *options, const char *value)
{
    return g_ascii_string_to_unsigned(value, 10, 1, INT64_MAX, &options->max_hits, NULL);
}

static bool set_query(FsOptions *options, const char *value)
{
    static const char *const names[] = {
        [FS_QUERY_OWNER] = "owner", [FS_QUERY_PUBLIC] = "public", [FS_QUERY_OFF] = "off"};
    for (size_t i = 0; i < G_N_ELEMENTS(names); i++) {
        if (strcmp(value, names[i]) == 0) {
            options->query = (FsQueryAccess)i;
            return true;
        }
    }
    return false;
}

static const struct {
    const char *name;
    bool (*set)(FsOptions *options, const char *value);
    const char *expected;
} valued_options[] = {
    {"uid", set_uid, "a user's name or number"},
    {"gid", set_gid, "a group's name or number"},
    {"subdir", set_subdir, "a directory of the archive"},
    {"querydir", set_querydir, "a file name"},
    {"cache_size", set_cache_size, "a size such as 512M"},
    {"max_hits", set_max_hits, "a number of 1 or more"},
    {"query", set_query, "owner, public or off"},
};

static char *unquote(const char *value)
{
    const size_t length = strlen(value);
    const bool quoted = length >= 2 && value[0] == '"' && value[length - 1] == '"';
    return quoted ? g_strndup(value + 1, length - 2) : g_strdup(value);
}

/* libfuse splits at every comma that has no backslash, and an SELinux context may hold some. */
static void add_kernel_option(FsOptions *options, const char *option)
{
    g_string_append_c(options->kernel, ',');
    for (const char *at = option; *at; at++)
        g_string_append_printf(options->kernel, strchr(",\\", *at) ? "\\%c" : "%c", *at);
}

static bool apply(FsOptions *options, const char *option, bool sloppy, GError **error)
{
    const size_t length = strcspn(option, "=");
    g_autofree char *name = g_strndup(option, length);
    g_autofree char *value = unquote(option[length] ? option + length + 1 : "");
    for (size_t i = 0; i < G_N_ELEMENTS(valued_options); i++)
        if (strcmp(name, valued_options[i].name) == 0)
            return valued_options[i].set(options, value) ||
                   espfs_fail(error, EINVAL, "%s: expected %s", option, valued_options[i].expected);

    if (strcmp(option, "allow_other") == 0)
        options->allow_other = options->enforce_modes = true;
    else if (strcmp(option, "default_permissions") == 0)
        options->enforce_modes = true;
    else if (strcmp(option, "remount") == 0)
        return espfs_fail(error, EINVAL, "remount: not supported; unmount and mount again");
    else if (is_among(option, kernel_options))
        add_kernel_option(options, option);
    else if (!sloppy && !is_among(option, idle_options))
        return espfs_fail(error, EINVAL, "%s: unknown mount option", option);
    return true;
}

bool fs_options_parse(FsOptions *options, const char *list, bool sloppy, GError **error)
{
    while (*list) {
        size_t length = 0;
        for (bool quoted = false; list[length] && (quoted || list[length] != ','); length++)
            quoted ^= list[length] == '"';
        g_autofree char *option = g_strndup(list, length);
        if (!apply(options, option, sloppy, error))
            return false;
        list += length + (list[length] == ',');
    }
    return true;
}
