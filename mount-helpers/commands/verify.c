/* espfs verify: checks all of an archive, and names what is damaged. */
#include "core/archive/verify.h"
#include "core/base/parallel.h"
#include "mount-helpers/commands/commands.h"

static void print_verdict(const char *name, const char *verdict)
{
    g_autoptr(GString) escaped = g_string_new(NULL);
    cli_escape(escaped, name);
    cli_printf("%s: %s\n", escaped->str, verdict);
}

/* Many files fail for one cause, which is told once. */
static void report(void *causes, const char *path, const GError *cause)
{
    if (g_hash_table_add(causes, g_strdup(cause->message)))
        cli_warn("%s", cause->message);
    if (path)
        print_verdict(path, "damaged");
}

static int run(const CliArguments *arguments)
{
    const char *path = arguments->operands[0];
    g_autoptr(GError) error = NULL;
    g_autoptr(CliArchive) archive = cli_archive_open(path, ESPFS_DEFAULT_CACHE_SIZE, &error);
    if (!archive) {
        cli_fail(error);
        return error->code == EBADMSG ? CLI_NEGATIVE : CLI_FAILED;
    }

    g_autoptr(GHashTable) causes = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    const EspfsDamageSink sink = {report, causes};
    if (!espfs_archive_verify(archive, espfs_processors(), &sink))
        return CLI_NEGATIVE;
    if (!cli_has(arguments, 'q'))
        print_verdict(path, "OK");
    return CLI_DONE;
}

static const CliOption options[] = {
    {'q', "quiet", NULL, "print nothing if the archive is sound"},
    {0},
};

const CliCommand cmd_verify = {
    .name = "verify",
    .summary = "check an archive for damage",
    .usage = "[OPTION...] ARCHIVE",
    .description =
        "Checks every checksum, the structure, and the hash of each file's content.\n"
        "Names damaged sections on standard error, and prints \"PATH: damaged\" for each\n"
        "file that cannot be read. The exit status is 1 if there is damage.",
    .options = options,
    .min_operands = 1,
    .max_operands = 1,
    .run = run,
};
