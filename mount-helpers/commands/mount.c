/* espfs mount, and mount.espfs: the same job with mount(8)'s flags and exit statuses. */
#include "fs/mount.h"
#include "fs/fuse.h"
#include "mount-helpers/commands/commands.h"

#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <sys/mman.h>
#include <syslog.h>
#include <unistd.h>

/* The statuses of mount(8). */
enum {
    MOUNT_USAGE = 1,
    MOUNT_SYSTEM = 2,
    MOUNT_FAILED = 32,
};

typedef struct {
    bool foreground;
    bool sloppy;
    bool fake;
    bool verbose;
} Manner;

G_GNUC_PRINTF(2, 0)
static void log_to_stderr(enum fuse_log_level level G_GNUC_UNUSED, const char *format, va_list args)
{
    g_autofree char *message = g_strdup_vprintf(format, args);
    cli_warn("%s", g_strchomp(message));
}

G_GNUC_PRINTF(2, 0)
static void log_to_syslog(enum fuse_log_level level, const char *format, va_list args)
{
    g_autofree char *message = g_strdup_vprintf(format, args);
    g_autoptr(GString) escaped = g_string_new(NULL);
    cli_escape(escaped, g_strchomp(message));
    syslog((int)level, "%s", escaped->str);
}

/* libfuse and fusermount3 tell why they failed only on stderr. That becomes part of the error. */
static bool attach(FsMount *mount, GError **error)
{
    const int capture = memfd_create("stderr", MFD_CLOEXEC);
    const int saved = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0);
    if (capture < 0 || saved < 0 || dup2(capture, STDERR_FILENO) < 0)
        return espfs_fail_errno(error, "standard error");
    const bool attached = fs_mount_attach(mount, error);
    char said[1024] = "";
    const bool explained = pread(capture, said, sizeof said - 1, 0) > 0;
    dup2(saved, STDERR_FILENO);
    close(saved);
    close(capture);

    if (!attached && explained) {
        g_autoptr(GError) bare = g_steal_pointer(error);
        espfs_fail(error, bare->code, "%s: %s", bare->message,
                   g_strdelimit(g_strchomp(said), "\n", ' '));
    }
    return attached;
}

static int serve(FsMount *mount, bool foreground)
{
    cli_flush();
    fuse_set_log_func(log_to_stderr);
    if (fuse_daemonize(foreground) != 0)
        return MOUNT_SYSTEM;
    if (!foreground) {
        openlog("espfs", LOG_PID, LOG_DAEMON);
        fuse_set_log_func(log_to_syslog);
    }
    g_autoptr(GError) error = NULL;
    if (fs_mount_serve(mount, &error))
        return CLI_DONE;
    fuse_log(FUSE_LOG_ERR, "%s", error->message);
    return MOUNT_SYSTEM;
}

static int fail(const GError *error, int status)
{
    cli_fail(error);
    return status;
}

/* Returns a status of mount(8). */
static int mount_archive(const CliArguments *arguments, Manner manner)
{
    const char *source = arguments->operands[0];
    const char *directory = arguments->operands[1];
    g_autoptr(GError) error = NULL;
    g_auto(FsOptions) options = fs_options_default();
    for (size_t i = 0; i < arguments->setting_count; i++) {
        const CliSetting *setting = &arguments->settings[i];
        if (setting->option->key == 'o' &&
            !fs_options_parse(&options, setting->value, manner.sloppy, &error))
            return fail(error, MOUNT_USAGE);
    }
    if (!fs_options_check(&options, &error))
        return fail(error, MOUNT_USAGE);

    g_autoptr(CliArchive) archive = cli_archive_open(source, (size_t)options.cache_size, &error);
    g_autoptr(FsMount) mount = archive ? fs_mount_new(archive, &options, directory, &error) : NULL;
    if (!mount || (!manner.fake && !attach(mount, &error)))
        return fail(error, MOUNT_FAILED);
    if (manner.verbose)
        cli_printf("espfs: %s %s on %s\n", source, manner.fake ? "would be mounted" : "mounted",
                   directory);
    return manner.fake ? CLI_DONE : serve(mount, manner.foreground);
}

static int run(const CliArguments *arguments)
{
    const Manner manner = {.foreground = cli_has(arguments, 'f')};
    return mount_archive(arguments, manner) == CLI_DONE ? CLI_DONE : CLI_FAILED;
}

static bool enter_namespace(const char *path, GError **error)
{
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    const bool entered =
        (fd >= 0 && setns(fd, CLONE_NEWNS) == 0) || espfs_fail_errno(error, "%s", path);
    if (fd >= 0)
        close(fd);
    return entered;
}

static int run_helper(const CliArguments *arguments)
{
    g_autoptr(GError) error = NULL;
    if (cli_has(arguments, 'N') && !enter_namespace(cli_value(arguments, 'N'), &error))
        return fail(error, MOUNT_SYSTEM);
    const Manner manner = {
        .sloppy = cli_has(arguments, 's'),
        .fake = cli_has(arguments, 'f'),
        .verbose = cli_has(arguments, 'v'),
    };
    return mount_archive(arguments, manner);
}

static const CliOption options[] = {
    {'f', "foreground", NULL, "do not become a daemon; log to standard error"},
    {'o', "options", "OPTIONS", "mount options, separated by commas"},
    {0},
};

static const CliOption helper_options[] = {
    {'f', NULL, NULL, "check everything, but do not mount"},
    {'n', NULL, NULL, "ignored"},
    {'N', NULL, "NAMESPACE", "mount in the mount namespace of this file"},
    {'o', NULL, "OPTIONS", "mount options, separated by commas"},
    {'s', NULL, NULL, "ignore unknown mount options"},
    {'t', NULL, "TYPE", "ignored"},
    {'v', NULL, NULL, "say what was mounted"},
    {0},
};

#define OPTIONS_HELP                                                                               \
    "Mount options, described in mount.espfs(8): uid=USER, gid=GROUP, umask=MASK,\n"               \
    "subdir=PATH, cache_size=SIZE, max_hits=N, querydir=NAME, query=owner|public|off,\n"           \
    "allow_other, allow_root, auto_unmount, nosymfollow, fsname=NAME."

const CliCommand cmd_mount = {
    .name = "mount",
    .summary = "mount an archive, to read and search it",
    .usage = "[OPTION...] ARCHIVE DIR",
    .description = "Mounts ARCHIVE read-only, and returns once DIR can be read. To search it, see\n"
                   "DIR/.query/.help.\n\n" OPTIONS_HELP,
    .options = options,
    .min_operands = 2,
    .max_operands = 2,
    .run = run,
};

const CliCommand cmd_mount_helper = {
    .name = "mount.espfs",
    .usage = "ARCHIVE DIR [OPTION...]",
    .description = "Mounts ARCHIVE on behalf of mount(8).\n\n" OPTIONS_HELP,
    .options = helper_options,
    .min_operands = 2,
    .max_operands = 2,
    .usage_status = MOUNT_USAGE,
    .run = run_helper,
};
