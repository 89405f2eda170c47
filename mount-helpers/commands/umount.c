/* espfs umount: unmounts an archive, and nothing else. */
#include "fs/mount.h"
#include "mount-helpers/commands/commands.h"

#include <mntent.h>
#include <sys/mount.h>
#include <unistd.h>

#define MOUNT_TABLE "/proc/self/mounts"

/* A final slash would make realpath() look inside, which fails if the daemon has died. */
static char *resolve(const char *directory)
{
    g_autofree char *path = g_strdup(directory);
    for (size_t length = strlen(path); length > 1 && path[length - 1] == '/'; length--)
        path[length - 1] = '\0';
    return realpath(path, NULL);
}

static bool check_mounted(const char *path, const char *directory, GError **error)
{
    FILE *table = setmntent(MOUNT_TABLE, "re");
    if (!table)
        return espfs_fail_errno(error, MOUNT_TABLE);
    bool ours = false;
    struct mntent line;
    char text[8 * PATH_MAX]; /* for two paths, escaped */
    while (getmntent_r(table, &line, text, sizeof text))
        if (strcmp(line.mnt_dir, path) == 0)
            ours = strcmp(line.mnt_type, "fuse." FS_SUBTYPE) == 0;
    endmntent(table);
    return ours || espfs_fail(error, EINVAL, "%s: no archive is mounted there", directory);
}

static bool run_fusermount(const char *path, const char *directory, GError **error)
{
    g_autoptr(GStrvBuilder) builder = g_strv_builder_new();
    g_strv_builder_add_many(builder, "fusermount3", "-u", "--", path, NULL);
    g_auto(GStrv) command = g_strv_builder_end(builder);
    g_autofree char *said = NULL;
    g_autoptr(GError) cause = NULL;
    int status;
    if (!g_spawn_sync(NULL, command, NULL, G_SPAWN_SEARCH_PATH, NULL, NULL, NULL, &said, &status,
                      &cause))
        return espfs_fail(error, EIO, "%s: %s", directory, cause->message);
    return status == 0 || espfs_fail(error, EIO, "%s: %s", directory, g_strchomp(said));
}

static bool unmount(const char *directory, GError **error)
{
    g_autofree char *path = resolve(directory);
    if (!path)
        return espfs_fail_errno(error, "%s", directory);
    if (!check_mounted(path, directory, error))
        return false;
    if (umount2(path, UMOUNT_NOFOLLOW) == 0)
        return true;
    return errno == EPERM ? run_fusermount(path, directory, error)
                          : espfs_fail_errno(error, "%s", directory);
}

static int run(const CliArguments *arguments)
{
    g_autoptr(GError) error = NULL;
    return unmount(arguments->operands[0], &error) ? CLI_DONE : cli_fail(error);
}

const CliCommand cmd_umount = {
    .name = "umount",
    .summary = "unmount an archive",
    .usage = "DIR",
    .description = "Unmounts the archive at DIR, which ends its daemon. Fails while it is in use.",
    .min_operands = 1,
    .max_operands = 1,
    .run = run,
};
