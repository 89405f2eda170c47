/* Sets the process up and picks the command. */
#include "mount-helpers/commands/commands.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static const CliCommand *const commands[] = {
    &cmd_create, &cmd_add,   &cmd_remove,  &cmd_compact, &cmd_mount,
    &cmd_umount, &cmd_query, &cmd_grep,    &cmd_log,     &cmd_diff,
    &cmd_ls,     &cmd_cat,   &cmd_extract, &cmd_info,    &cmd_verify,
};

static const struct {
    const char *program;
    const CliCommand *command;
} helpers[] = {
    {"mount.espfs", &cmd_mount_helper},
    {"mount.fuse.espfs", &cmd_mount_helper},
    {"fsck.espfs", &cmd_fsck_helper},
};

/* A file opened later must not take the place of a closed standard stream. Each stand-in is opened
 * the wrong way round, so that using it still fails. */
static void occupy_standard_streams(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", fd ? O_RDONLY : O_WRONLY) != fd)
            _exit(CLI_FAILED);
}

static void set_up_process(void)
{
    static char buffer[1 << 16];
    occupy_standard_streams();
    if (!isatty(STDOUT_FILENO))
        setvbuf(stdout, buffer, _IOFBF, sizeof buffer);
    signal(SIGPIPE, SIG_DFL);
    /* Passing a file size limit is then a write error like any other. */
    signal(SIGXFSZ, SIG_IGN);
    /* If it were ignored, the exit status of git, diff or fusermount3 would be lost. */
    signal(SIGCHLD, SIG_DFL);
}

static int print_overview(void)
{
    cli_printf("Usage: espfs COMMAND [OPTION...] [OPERAND...]\n\n"
               "Compressed archives that can be mounted, and searched without unpacking.\n\n"
               "Commands:\n");
    for (size_t i = 0; i < G_N_ELEMENTS(commands); i++)
        cli_printf("  %-10s%s\n", commands[i]->name, commands[i]->summary);
    cli_printf("\nOptions:\n"
               "  --help     show this help\n"
               "  --version  show the version\n\n"
               "See 'espfs COMMAND --help', espfs(1) and espfs-query(7).\n");
    return CLI_DONE;
}

static int run_command(const char *name, int argc, char **argv)
{
    for (size_t i = 0; i < G_N_ELEMENTS(commands); i++)
        if (strcmp(name, commands[i]->name) == 0)
            return cli_run(commands[i], argc, argv);
    cli_warn("%s: unknown %s (see 'espfs --help')", name, name[0] == '-' ? "option" : "command");
    return CLI_FAILED;
}

static int dispatch(int argc, char **argv)
{
    for (size_t i = 0; i < G_N_ELEMENTS(helpers); i++)
        if (strcmp(program_invocation_short_name, helpers[i].program) == 0)
            return cli_run(helpers[i].command, argc, argv);

    if (argc < 2) {
        cli_warn("command line: missing command (see 'espfs --help')");
        return CLI_FAILED;
    }
    const char *word = argv[1];
    if (strcmp(word, "help") == 0 && argc > 2) {
        char help[] = "--help";
        return run_command(argv[2], 2, (char *[]){argv[2], help, NULL});
    }
    if (strcmp(word, "help") == 0 || strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0)
        return print_overview();
    if (strcmp(word, "--version") == 0) {
        cli_printf("espfs %s\n", ESPFS_VERSION);
        return CLI_DONE;
    }
    return run_command(word, argc - 1, argv + 1);
}

int main(int argc, char **argv)
{
    set_up_process();
    const int status = dispatch(argc, argv);
    cli_flush();
    return status;
}
