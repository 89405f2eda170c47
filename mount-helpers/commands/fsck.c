/* fsck.espfs: `espfs verify` with fsck(8)'s flags and exit statuses. */
#include "mount-helpers/commands/commands.h"

/* The statuses of fsck(8). */
enum {
    FSCK_DAMAGED = 4,
    FSCK_FAILED = 8,
    FSCK_USAGE = 16,
};

static int run(const CliArguments *arguments)
{
    /* At boot, reading a whole archive would buy nothing: damage cannot be mended, and the mount
     * finds it on first touch. */
    if ((cli_has(arguments, 'a') || cli_has(arguments, 'p')) && !cli_has(arguments, 'f')) {
        g_autoptr(GError) error = NULL;
        g_autoptr(CliArchive) archive = cli_archive_open(arguments->operands[0], 0, &error);
        if (archive)
            return CLI_DONE;
        cli_fail(error);
        return error->code == EBADMSG ? FSCK_DAMAGED : FSCK_FAILED;
    }
    const int status = cmd_verify.run(arguments);
    return status == CLI_DONE ? CLI_DONE : status == CLI_NEGATIVE ? FSCK_DAMAGED : FSCK_FAILED;
}

static const CliOption options[] = {
    {'a', NULL, NULL, "only check that the archive opens"},
    {'p', NULL, NULL, "the same as -a"},
    {'f', NULL, NULL, "check everything, even with -a or -p"},
    {'q', NULL, NULL, "print nothing if the archive is sound"},
    {'n', NULL, NULL, "ignored"},
    {'r', NULL, NULL, "ignored"},
    {'v', NULL, NULL, "ignored"},
    {'y', NULL, NULL, "ignored"},
    {0},
};

const CliCommand cmd_fsck_helper = {
    .name = "fsck.espfs",
    .usage = "[OPTION...] ARCHIVE",
    .description = "Checks ARCHIVE as `espfs verify` does, and never changes it. The exit status\n"
                   "is 4 if there is damage, and 8 if it could not be checked.",
    .options = options,
    .min_operands = 1,
    .max_operands = 1,
    .usage_status = FSCK_USAGE,
    .run = run,
};
