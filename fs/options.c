#include "fs/options.h"

#include "core/archive/archive.h"
#include "core/base/size.h"

#include <grp.h>
#include <pwd.h>
#include <unistd.h>

enum {
    DEFAULT_MAX_HITS = 20 * 1000 * 1000
};

/* These are meant for mount(8) or systemd, or can change nothing on a mount that is always
 * ro,nosuid,nodev. */
static const char idle_generic_options[] =
    "_netdev async atime auto comment=* defaults dev diratime dirsync group helper=* iversion "
    "lazytime loud mand noatime noauto nodev nodiratime nofail nogroup noiversion nolazytime "
    "nomand noowner norelatime nostrictatime nosuid nouser nousers owner relatime ro rw seclabel "
    "silent strictatime suid sync uhelper=* user user=* user_xattr users x-* X-*";

/* These tune other FUSE daemons' caches, threads and writes. None changes what a reader sees. */
static const char idle_fuse_options[] =
    "ac_attr_timeout=* async_dio=* async_read atomic_o_trunc attr_timeout=* auto_cache "
    "auto_inval_data=* big_writes clone_fd congestion_threshold=* direct_io entry_timeout=* "
    "hard_remove intr intr_signal=* kernel_cache large_read max_background=* max_idle_threads=* "
    "max_read=* max_readahead=* max_threads=* max_write=* negative_timeout=* no_remote_flock "
    "no_remote_lock no_remote_posix_lock no_splice_move no_splice_read no_splice_write "
    "no_writeback_cache noauto_cache noforget nonempty readdir_ino readdirplus=* remember=* "
    "splice_move splice_read splice_write sync_read time_gran=* use_ino writeback_cache";

static const char passed_options[] = "context=* debug defcontext=* fscontext=* rootcontext=*";

FsOptions fs_options_default(void)
{
    return (FsOptions){
        .uid = FS_STORED_ID,
        .gid = FS_STORED_ID,
        .file_mask = FS_STORED_MODE,
        .directory_mask = FS_STORED_MODE,
        .subdir = g_strdup(""),
        .querydir = g_strdup(".query"),
        .cache_size = ESPFS_DEFAULT_CACHE_SIZE,
        .max_hits = DEFAULT_MAX_HITS,
        .passed = g_string_new(NULL),
    };
}

void fs_options_clear(FsOptions *options)
{
    g_free(options->subdir);
    g_free(options->querydir);
    g_free(options->fsname);
    g_string_free(options->passed, TRUE);
}

static bool is_among(const char *option, const char *list)
{
    g_auto(GStrv) patterns = g_strsplit(list, " ", -1);
    for (char **pattern = patterns; *pattern; pattern++)
        if (g_pattern_match_simple(*pattern, option))
            return true;
    return false;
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

static bool parse_mask(const char *value, uint32_t *mask)
{
    guint64 number;
    if (!g_ascii_string_to_unsigned(value, 8, 0, FS_PERMISSIONS, &number, NULL))
        return false;
    *mask = (uint32_t)number;
    return true;
}

static bool set_fmask(FsOptions *options, const char *value)
{
    return parse_mask(value, &options->file_mask);
}

static bool set_dmask(FsOptions *options, const char *value)
{
    return parse_mask(value, &options->directory_mask);
}

static bool set_umask(FsOptions *options, const char *value)
{
    return set_fmask(options, value) && set_dmask(options, value);
}

static bool set_fsname(FsOptions *options, const char *value)
{
    g_free(options->fsname);
    options->fsname = g_strdup(value);
    return *value != '\0';
}

static bool set_subtype(FsOptions *options G_GNUC_UNUSED, const char *value)
{
    return strcmp(value, FS_SUBTYPE) == 0;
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
    {"umask", set_umask, "an octal mask such as 022"},
    {"fmask", set_fmask, "an octal mask such as 133"},
    {"dmask", set_dmask, "an octal mask such as 022"},
    {"fsname", set_fsname, "a name"},
    {"subtype", set_subtype, FS_SUBTYPE ", by which its mounts are known"},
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
static void pass_on(FsOptions *options, const char *option)
{
    g_string_append_c(options->passed, ',');
    for (const char *at = option; *at; at++)
        g_string_append_printf(options->passed, strchr(",\\", *at) ? "\\%c" : "%c", *at);
}

static bool apply_switch(FsOptions *options, const char *option)
{
    if (strcmp(option, "allow_other") == 0) {
        options->allow_other = options->enforce_modes = true;
        options->allow_root = false;
    } else if (strcmp(option, "allow_root") == 0) {
        options->allow_other = false;
        options->allow_root = getuid() != 0;
    } else if (strcmp(option, "default_permissions") == 0) {
        options->enforce_modes = true;
    } else if (strcmp(option, "auto_unmount") == 0) {
        options->auto_unmount = true;
    } else if (is_among(option, "exec noexec")) {
        options->noexec = g_str_has_prefix(option, "no");
    } else if (is_among(option, "symfollow nosymfollow")) {
        options->nosymfollow = g_str_has_prefix(option, "no");
    } else {
        return false;
    }
    return true;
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

    if (!*option || apply_switch(options, option))
        return true;
    if (strcmp(option, "remount") == 0)
        return espfs_fail(error, EINVAL, "remount: not supported; unmount and mount again");
    if (is_among(option, passed_options))
        pass_on(options, option);
    else if (!sloppy && !is_among(option, idle_generic_options) &&
             !is_among(option, idle_fuse_options))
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

static bool takes_away(uint32_t mask, uint32_t permissions)
{
    return mask != FS_STORED_MODE && (mask & permissions);
}

/* Public queries go by the stored modes, so they would show what such a mask is there to hide. */
bool fs_options_check(const FsOptions *options, GError **error)
{
    if (options->query == FS_QUERY_PUBLIC &&
        (takes_away(options->file_mask, 0444) || takes_away(options->directory_mask, 0555)))
        return espfs_fail(error, EINVAL,
                          "query=public: the mask leaves no file that everyone may read");
    return true;
}
