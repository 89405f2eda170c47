#include "core/ingest/git_process.h"

#include "core/base/write_at.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

static GStrv environment(void)
{
    /* What git sets for its hooks and aliases, from which espfs may be run. */
    static const char *const misleading[] = {
        "GIT_DIR",
        "GIT_WORK_TREE",
        "GIT_IMPLICIT_WORK_TREE",
        "GIT_COMMON_DIR",
        "GIT_INDEX_FILE",
        "GIT_PREFIX",
        "GIT_OBJECT_DIRECTORY",
        "GIT_QUARANTINE_PATH",
        "GIT_SHALLOW_FILE",
        "GIT_GRAFT_FILE",
        "GIT_FLUSH",
    };
    static const char *const settings[][2] = {
        {"GIT_NO_LAZY_FETCH", "1"},
        {"GIT_ALLOW_PROTOCOL", ""}, /* for versions that do not know the one above */
        {"GIT_NO_REPLACE_OBJECTS", "1"},
        {"GIT_OPTIONAL_LOCKS", "0"},
        {"GIT_REF_PARANOIA", "1"}, /* or a dangling reference would not be listed */
        {"LC_ALL", "C"},
    };
    GStrv variables = g_get_environ();
    for (size_t i = 0; i < G_N_ELEMENTS(misleading); i++)
        variables = g_environ_unsetenv(variables, misleading[i]);
    for (size_t i = 0; i < G_N_ELEMENTS(settings); i++)
        variables = g_environ_setenv(variables, settings[i][0], settings[i][1], true);
    return variables;
}

static GPtrArray *command_line(const EspfsGit *git, const char *const *arguments)
{
    GPtrArray *words = g_ptr_array_new_with_free_func(g_free);
    g_autofree char *name = g_path_get_basename(git->path);
    const bool gitfile =
        strcmp(name, ".git") == 0 && g_file_test(git->path, G_FILE_TEST_IS_REGULAR);
    g_ptr_array_add(words, g_strdup("git"));
    g_ptr_array_add(words, g_strdup("-C"));
    g_ptr_array_add(words, gitfile ? g_path_get_dirname(git->path) : g_strdup(git->path));

    char *const settings[] = {
        g_strdup("core.fsmonitor="),
        g_strdup("core.hooksPath=/dev/null"),
        g_strdup("core.useReplaceRefs=false"),
        g_strdup("core.warnAmbiguousRefs=false"),
        g_strdup("core.bigFileThreshold=1m"), /* a larger blob is streamed, unless it is a delta */
        g_strdup_printf("core.packedGitWindowSize=%" PRIu64, git->memory / 16),
        g_strdup_printf("core.packedGitLimit=%" PRIu64, git->memory / 2),
        g_strdup_printf("core.deltaBaseCacheLimit=%" PRIu64, git->memory / 2),
    };
    for (size_t i = 0; i < G_N_ELEMENTS(settings); i++) {
        g_ptr_array_add(words, g_strdup("-c"));
        g_ptr_array_add(words, settings[i]);
    }
    for (; *arguments; arguments++)
        g_ptr_array_add(words, g_strdup(*arguments));
    g_ptr_array_add(words, NULL);
    return words;
}

/* Returns -1 on failure. */
static int file_of(const char *text, GError **error)
{
    const int fd = memfd_create("git", MFD_CLOEXEC);
    if (fd >= 0 && espfs_write_at(fd, text, strlen(text), 0))
        return fd;
    espfs_fail_errno(error, "git: cannot be run");
    if (fd >= 0)
        close(fd);
    return -1;
}

/* The lines of such a file, less the empty ones. */
static GStrv lines_of(int fd)
{
    const size_t size = (size_t)lseek(fd, 0, SEEK_END);
    g_autofree char *text = g_malloc0(size + 1);
    ssize_t got = 1;
    for (size_t done = 0; done < size && got > 0; done += (size_t)got)
        got = pread(fd, text + done, size - done, (off_t)done);

    GPtrArray *lines = g_ptr_array_new();
    char *rest;
    for (char *line = strtok_r(text, "\n", &rest); line; line = strtok_r(NULL, "\n", &rest))
        g_ptr_array_add(lines, g_strdup(line));
    g_ptr_array_add(lines, NULL);
    return (GStrv)g_ptr_array_free(lines, false);
}

bool espfs_git_start(const EspfsGit *git, const char *const *arguments, int input, int output,
                     EspfsGitProcess *process, GError **error)
{
    g_autoptr(GPtrArray) words = command_line(git, arguments);
    g_auto(GStrv) variables = environment();
    g_autoptr(GError) cause = NULL;
    process->complaints = file_of("", error);
    if (process->complaints < 0)
        return false;
    if (g_spawn_async_with_fds(NULL, (char **)words->pdata, variables,
                               G_SPAWN_SEARCH_PATH | G_SPAWN_DO_NOT_REAP_CHILD, NULL, NULL,
                               &process->pid, input, output, process->complaints, &cause))
        return true;
    close(process->complaints);
    if (g_error_matches(cause, G_SPAWN_ERROR, G_SPAWN_ERROR_NOENT))
        return espfs_fail(error, ENOENT, "%s: reading it needs git, which is not in the PATH",
                          git->path);
    return espfs_fail(error, EIO, "git: %s", cause->message);
}

/* The last line that tells of a failure, less its prefix; or NULL. */
static const char *reason_in(char *const *lines)
{
    const char *reason = NULL;
    for (; *lines; lines++)
        if (g_str_has_prefix(*lines, "fatal: ") || g_str_has_prefix(*lines, "error: "))
            reason = strchr(*lines, ' ') + 1;
    return reason;
}

bool espfs_git_wait(EspfsGitProcess *process, const char *object, GStrv *complaints, GError **error)
{
    int status = 0;
    const bool ended = TEMP_FAILURE_RETRY(waitpid(process->pid, &status, 0)) == process->pid ||
                       espfs_fail_errno(error, "%s: waiting for git", object);
    g_auto(GStrv) lines = lines_of(process->complaints);
    close(process->complaints);
    if (complaints)
        *complaints = g_strdupv(lines);
    if (!ended || status == 0)
        return ended;

    const char *reason = reason_in(lines);
    if (WIFSIGNALED(status))
        return espfs_fail(error, EIO, "%s: git: %s", object, strsignal(WTERMSIG(status)));
    if (!reason)
        return espfs_fail(error, EIO, "%s: git ended with status %d", object, WEXITSTATUS(status));
    if (strstr(reason, "dubious ownership") || strstr(reason, "unsafe repository"))
        return espfs_fail(error, EPERM,
                          "%s: belongs to another user, and git's safe.directory does not list it",
                          object);
    return espfs_fail(error, EIO, "%s: %s", object, reason);
}

GStrv espfs_git_run(const EspfsGit *git, const char *const *arguments, const char *input,
                    const char *object, GStrv *complaints, GError **error)
{
    const int in = file_of(input, error);
    const int out = in < 0 ? -1 : file_of("", error);
    EspfsGitProcess process;
    const bool ran = out >= 0 && espfs_git_start(git, arguments, in, out, &process, error) &&
                     espfs_git_wait(&process, object, complaints, error);
    GStrv lines = ran ? lines_of(out) : NULL;
    if (in >= 0)
        close(in);
    if (out >= 0)
        close(out);
    return lines;
}

bool espfs_git_check(const EspfsGit *git, GError **error)
{
    if (access(git->path, F_OK) != 0)
        return espfs_fail_errno(error, "%s", git->path);
    const char *const arguments[] = {"rev-parse", "--show-prefix", NULL};
    g_auto(GStrv) prefix = espfs_git_run(git, arguments, "", git->path, NULL, error);
    if (prefix && prefix[0])
        return espfs_fail(error, EINVAL, "%s: is not a repository, but the directory %s of one",
                          git->path, prefix[0]);
    return prefix != NULL;
}
