#include "mount-helpers/diff/patch.h"

#include "core/base/scratch.h"
#include "core/present/view.h"
#include "mount-helpers/cli/cli.h"

#include <inttypes.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

/* Git's name for no bytes. Without it, patch(1) takes the deletion of an empty file for reversed.
 */
#define EMPTY_BLOB "e69de29"

enum {
    STEP = 1 << 20,
    OLD_FD = 3, /* where diff(1) finds its files */
    NEW_FD = 4,
};

typedef struct {
    EspfsStat stat; /* zeros if there is no such file */
    char target[ESPFS_MAX_TARGET + 1];
} Version;

static const Version absent;

static bool read_version(const EspfsTree *tree, uint64_t entry, Version *version, GError **error)
{
    version->stat = absent.stat;
    if (entry == ESPFS_NO_ENTRY)
        return true;
    EspfsProbe probe = espfs_tree_probe(tree);
    version->stat = espfs_tree_stat(tree, &probe, entry);
    if (S_ISLNK(version->stat.mode))
        espfs_tree_target(tree, &probe, entry, version->target);
    return espfs_probe_end(&probe, error);
}

/* patch(1) would end a name at a blank, so that is quoted too. */
static char *name_of(const char *side, const char *path)
{
    g_autofree char *whole = g_strconcat(side, path, NULL);
    GString *name = g_string_new(NULL);
    espfs_quote_path(name, whole);
    if (name->str[0] != '"' && strchr(path, ' '))
        g_string_append_c(g_string_prepend_c(name, '"'), '"');
    return g_string_free(name, false);
}

static bool fail_scratch(GError **error)
{
    return espfs_fail_errno(error, "a file in %s", espfs_scratch_directory());
}

/* Sets *fd, which the caller closes if it is not -1, to a file with the version's bytes. */
static bool spill(EspfsStore *store, const Version *version, int *fd, GError **error)
{
    *fd = espfs_scratch_open(espfs_scratch_directory());
    if (*fd < 0)
        return fail_scratch(error);
    const EspfsStat *stat = &version->stat;
    if (S_ISLNK(stat->mode))
        return espfs_scratch_write(*fd, version->target, strlen(version->target)) ||
               fail_scratch(error);

    g_autofree char *buffer = g_malloc(MIN(stat->size, STEP));
    for (uint64_t offset = 0; offset < stat->size; offset += STEP) {
        const size_t size = MIN(stat->size - offset, STEP);
        if (!espfs_store_read(store, stat->content, offset, buffer, size, error))
            return false;
        if (!espfs_scratch_write(*fd, buffer, size))
            return fail_scratch(error);
    }
    return true;
}

static bool run_diff(const PatchOptions *options, const int files[2], const char *old_label,
                     const char *new_label, GError **error)
{
    g_autofree char *context = g_strdup_printf("-U%" PRIu64, options->context);
    const char *const argv[] = {"diff", "-a",      context,     "-L",        old_label,
                                "-L",   new_label, "/dev/fd/3", "/dev/fd/4", NULL};
    static const int places[] = {OLD_FD, NEW_FD};
    g_auto(GStrv) environment = g_environ_setenv(g_get_environ(), "LC_ALL", "C", true);
    g_autoptr(GError) cause = NULL;
    GPid child;
    int status;

    cli_flush();
    if (!g_spawn_async_with_pipes_and_fds(NULL, argv, (const char *const *)environment,
                                          G_SPAWN_SEARCH_PATH | G_SPAWN_DO_NOT_REAP_CHILD, NULL,
                                          NULL, -1, -1, -1, files, places, G_N_ELEMENTS(places),
                                          &child, NULL, NULL, NULL, &cause))
        return espfs_fail(error, ENOEXEC, "diff(1): %s", cause->message);
    if (waitpid(child, &status, 0) < 0)
        return espfs_fail_errno(error, "diff(1)");
    if (WIFSIGNALED(status) && WTERMSIG(status) == SIGPIPE)
        raise(SIGPIPE);
    return (WIFEXITED(status) && WEXITSTATUS(status) <= 1) ||
           espfs_fail(error, EIO, "diff(1): failed");
}

static void print_header(const char *old_name, const char *new_name, const EspfsStat *old,
                         const EspfsStat *new)
{
    /* Git gives a symlink no permissions. */
    const uint32_t old_mode = S_ISLNK(old->mode) ? S_IFLNK : old->mode;
    const uint32_t new_mode = S_ISLNK(new->mode) ? S_IFLNK : new->mode;
    cli_printf("diff --git %s %s\n", old_name, new_name);
    if (!old_mode)
        cli_printf("new file mode %06o\n%s", new_mode,
                   new->size ? "" : "index 0000000.." EMPTY_BLOB "\n");
    else if (!new_mode)
        cli_printf("deleted file mode %06o\n%s", old_mode,
                   old->size ? "" : "index " EMPTY_BLOB "..0000000\n");
    else if (old_mode != new_mode)
        cli_printf("old mode %06o\nnew mode %06o\n", old_mode, new_mode);
}

static bool has_bytes(uint32_t mode)
{
    return mode == 0 || S_ISREG(mode) || S_ISLNK(mode);
}

/* The versions are of one type, unless one is absent. */
static bool print_file(PatchOptions *options, const char *path, const Version *old,
                       const Version *new, GError **error)
{
    const EspfsStat *a = &old->stat, *b = &new->stat;
    g_autofree char *old_name = name_of("a/", path);
    g_autofree char *new_name = name_of("b/", path);
    const char *old_label = a->mode ? old_name : "/dev/null";
    const char *new_label = b->mode ? new_name : "/dev/null";
    const bool same_bytes = a->mode && b->mode && a->content == b->content;

    const char *unfit = NULL;
    if (!has_bytes(a->mode) || !has_bytes(b->mode))
        unfit = S_ISDIR(a->mode | b->mode) ? "Directories" : "Special files";
    else if (same_bytes && a->mode == b->mode)
        unfit = "Attributes of";
    else if (!same_bytes && (a->binary || b->binary) && !options->text)
        unfit = "Binary files";
    if (!unfit || (S_ISREG(a->mode) && S_ISREG(b->mode) && a->mode != b->mode)) {
        print_header(old_name, new_name, a, b);
        options->after_header = unfit || same_bytes || a->size + b->size == 0;
    }
    if (unfit) {
        /* Right after a header, git would take this line for a patch that it cannot apply. */
        cli_printf("%s%s %s and %s differ\n", options->after_header ? "\n" : "", unfit, old_label,
                   new_label);
        options->after_header = false;
        return true;
    }
    if (same_bytes)
        return true;
    int files[] = {-1, -1};
    const bool done = spill(options->archive->store, old, &files[0], error) &&
                      spill(options->archive->store, new, &files[1], error) &&
                      run_diff(options, files, old_label, new_label, error);
    for (size_t i = 0; i < G_N_ELEMENTS(files); i++)
        if (files[i] >= 0)
            close(files[i]);
    if (!done)
        g_prefix_error(error, "%s: ", path);
    return done;
}

bool patch_print(PatchOptions *options, const EspfsChange *change, GError **error)
{
    Version old, new;
    if (!read_version(options->archive->tree, change->before, &old, error) ||
        !read_version(options->archive->tree, change->after, &new, error))
        return false;
    /* patch(1) knows a symlink only by the mode of a file that is new or deleted. */
    const bool retargeted =
        S_ISLNK(old.stat.mode) && S_ISLNK(new.stat.mode) && strcmp(old.target, new.target) != 0;
    if (change->status != 'T' && !retargeted)
        return print_file(options, change->path, &old, &new, error);
    return print_file(options, change->path, &old, &absent, error) &&
           print_file(options, change->path, &absent, &new, error);
}
