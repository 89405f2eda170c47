/* espfs ls: the names in an archive. */
#include "mount-helpers/commands/commands.h"

#include <inttypes.h>
#include <time.h>
#include <unistd.h>

typedef struct {
    const EspfsTree *tree;
    const char *operand;
    bool long_form;
    bool recursive;
    bool escape;
    char terminator;
    GString *line;
    int status;
} Listing;

static char type_letter(uint32_t mode)
{
    switch (mode & S_IFMT) {
    case S_IFDIR:
        return 'd';
    case S_IFLNK:
        return 'l';
    case S_IFCHR:
        return 'c';
    case S_IFBLK:
        return 'b';
    case S_IFIFO:
        return 'p';
    case S_IFSOCK:
        return 's';
    default:
        return '-';
    }
}

static void append_mode(GString *line, uint32_t mode)
{
    g_string_append_c(line, type_letter(mode));
    for (unsigned who = 0; who < 3; who++) {
        const uint32_t bits = mode >> (6 - 3 * who);
        const bool special = mode & (uint32_t)S_ISUID >> who;
        const char *execute = !special ? "-x" : who < 2 ? "Ss" : "Tt";
        g_string_append_c(line, bits & S_IROTH ? 'r' : '-');
        g_string_append_c(line, bits & S_IWOTH ? 'w' : '-');
        g_string_append_c(line, execute[bits & S_IXOTH]);
    }
}

static void append_status(GString *line, const EspfsStat *stat)
{
    char size[32];
    if (S_ISCHR(stat->mode) || S_ISBLK(stat->mode))
        g_snprintf(size, sizeof size, "%" PRIu32 ",%" PRIu32, stat->device_major,
                   stat->device_minor);
    else
        g_snprintf(size, sizeof size, "%" PRIu64, stat->size);
    append_mode(line, stat->mode);
    g_string_append_printf(line, " %3" PRIu32 " %5" PRIu32 " %5" PRIu32 " %10s ", stat->nlink,
                           stat->uid, stat->gid, size);
    cli_append_time(line, stat->mtime);
    g_string_append_c(line, ' ');
}

static void append_name(const Listing *listing, const char *name)
{
    if (listing->escape)
        cli_escape(listing->line, name);
    else
        g_string_append(listing->line, name);
}

static void report_damage(void *data, const char *path, const GError *cause)
{
    Listing *listing = data;
    cli_warn("%s: %s", path[0] ? path : listing->operand, cause->message);
    listing->status = CLI_FAILED;
}

static void print_entry(Listing *listing, const EspfsVisit *visit, const char *path)
{
    GString *line = g_string_truncate(listing->line, 0);
    if (listing->long_form)
        append_status(line, &visit->stat);
    append_name(listing, path);

    if (listing->long_form && S_ISLNK(visit->stat.mode)) {
        EspfsProbe probe = espfs_tree_probe(listing->tree);
        g_autoptr(GError) error = NULL;
        char target[ESPFS_MAX_TARGET + 1];
        espfs_tree_target(listing->tree, &probe, visit->entry, target);
        if (!espfs_probe_end(&probe, &error)) {
            report_damage(listing, path, error);
            return;
        }
        g_string_append(line, " -> ");
        append_name(listing, target);
    }
    g_string_append_c(line, listing->terminator);
    cli_write(line->str, line->len);
}

static EspfsWalkStep visit_entry(void *data, const EspfsVisit *visit, GError **error G_GNUC_UNUSED)
{
    Listing *listing = data;
    if (visit->leaving || (visit->depth == 0 && S_ISDIR(visit->stat.mode)))
        return ESPFS_WALK_CONTINUE;
    print_entry(listing, visit, visit->depth == 0 ? listing->operand : visit->path);
    return listing->recursive ? ESPFS_WALK_CONTINUE : ESPFS_WALK_SKIP;
}

/* As ls(1) does, the short form lists the directory that a symlink leads to. */
static bool find_start(const Listing *listing, uint64_t *entry, GError **error)
{
    g_autofree char *as_directory = g_strconcat(listing->operand, "/", NULL);
    return (!listing->long_form && espfs_tree_resolve(listing->tree, ESPFS_ROOT, as_directory,
                                                      ESPFS_RESOLVE_PARENTS, entry, NULL)) ||
           espfs_tree_resolve(listing->tree, ESPFS_ROOT, listing->operand, ESPFS_RESOLVE_PARENTS,
                              entry, error);
}

static int run(const CliArguments *arguments)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(CliArchive) archive = cli_archive_open(arguments->operands[0], 0, &error);
    if (!archive)
        return cli_fail(error);

    g_autoptr(GString) line = g_string_new(NULL);
    Listing listing = {
        .tree = archive->tree,
        .operand = arguments->operand_count > 1 ? arguments->operands[1] : ".",
        .long_form = cli_has(arguments, 'l'),
        .recursive = cli_has(arguments, 'R'),
        .escape = isatty(STDOUT_FILENO),
        .terminator = cli_has(arguments, '0') ? '\0' : '\n',
        .line = line,
        .status = CLI_DONE,
    };
    const EspfsVisitor visitor = {visit_entry, report_damage, &listing};
    uint64_t start;
    tzset();
    if (!find_start(&listing, &start, &error) ||
        !espfs_tree_walk(archive->tree, start, &visitor, &error))
        return cli_fail(error);
    return listing.status;
}

static const CliOption options[] = {
    {'l', "long", NULL, "show mode, links, owner, group, size, time and target"},
    {'R', "recursive", NULL, "list everything below the directory, as paths"},
    {'0', "null", NULL, "end each entry with a NUL instead of a newline"},
    {0},
};

const CliCommand cmd_ls = {
    .name = "ls",
    .summary = "list the files in an archive",
    .usage = "[OPTION...] ARCHIVE [PATH]",
    .description = "Lists the directory PATH, by default the root, one name a line in bytewise\n"
                   "order, dot files included. On a terminal, control bytes are escaped.",
    .options = options,
    .min_operands = 1,
    .max_operands = 2,
    .run = run,
};
