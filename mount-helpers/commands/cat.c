/* espfs cat: the bytes of one file in an archive. */
#include "mount-helpers/commands/commands.h"

enum {
    OPTION_OFFSET = CLI_LONG_ONLY,
    OPTION_LENGTH,
};

enum {
    STEP = 1 << 20
};

static bool find_file(const EspfsTree *tree, const char *path, EspfsStat *stat, GError **error)
{
    uint64_t entry;
    if (!espfs_tree_resolve(tree, ESPFS_ROOT, path, ESPFS_RESOLVE_FOLLOW, &entry, error))
        return false;

    EspfsProbe probe = espfs_tree_probe(tree);
    *stat = espfs_tree_stat(tree, &probe, entry);
    if (!espfs_probe_end(&probe, error))
        return false;
    if (S_ISDIR(stat->mode))
        return espfs_fail(error, EISDIR, "%s: %s", path, g_strerror(EISDIR));
    return S_ISREG(stat->mode) || espfs_fail(error, EINVAL, "%s: not a regular file", path);
}

static bool print_file(EspfsArchive *archive, const char *path, uint64_t offset, uint64_t length,
                       GError **error)
{
    EspfsStat stat;
    if (!find_file(archive->tree, path, &stat, error))
        return false;

    g_autofree void *buffer = g_malloc(STEP);
    for (uint64_t left = offset < stat.size ? MIN(length, stat.size - offset) : 0; left > 0;) {
        const size_t size = MIN(left, STEP);
        if (!espfs_store_read(archive->store, stat.content, offset, buffer, size, error)) {
            g_prefix_error(error, "%s: ", path);
            return false;
        }
        cli_write(buffer, size);
        offset += size;
        left -= size;
    }
    return true;
}

static int run(const CliArguments *arguments)
{
    g_autoptr(GError) error = NULL;
    uint64_t offset = 0;
    uint64_t length = UINT64_MAX;
    if (!cli_size(arguments, OPTION_OFFSET, &offset, &error) ||
        !cli_size(arguments, OPTION_LENGTH, &length, &error))
        return cli_fail(error);

    g_autoptr(CliArchive) archive =
        cli_archive_open(arguments->operands[0], ESPFS_DEFAULT_CACHE_SIZE, &error);
    if (!archive || !print_file(archive, arguments->operands[1], offset, length, &error))
        return cli_fail(error);
    return CLI_DONE;
}

static const CliOption options[] = {
    {OPTION_OFFSET, "offset", "N", "start at byte N; the first is 0"},
    {OPTION_LENGTH, "length", "N", "print at most N bytes"},
    {0},
};

const CliCommand cmd_cat = {
    .name = "cat",
    .summary = "print a file in an archive",
    .usage = "[OPTION...] ARCHIVE PATH",
    .description = "Writes the file PATH to standard output, following symlinks that stay within\n"
                   "the archive. N may end in K, M, G or T.",
    .options = options,
    .min_operands = 2,
    .max_operands = 2,
    .run = run,
};
