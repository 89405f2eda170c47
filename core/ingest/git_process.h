/* Running git's plumbing in a repository. Only git knows all the forms that a repository can take,
 * and whose repositories this user trusts.
 *
 * It is run so that it fetches nothing, starts no program that the repository names, ignores
 * git-replace(1), and is not led to another repository by the environment. */
#pragma once

#include "core/base/error.h"

#include <stdint.h>

typedef struct {
    const char *path;
    uint64_t memory; /* what git may use for its caches */
} EspfsGit;

typedef struct {
    GPid pid;
    int complaints; /* a file with its standard error */
} EspfsGitProcess;

/* `arguments` start with git's command, and end with a NULL. */
bool espfs_git_start(const EspfsGit *git, const char *const *arguments, int input, int output,
                     EspfsGitProcess *process, GError **error);

/* Waits for the process to end. If it has failed, the error has `object` and git's own reason. The
 * lines of its standard error go to *complaints, unless that is NULL. */
bool espfs_git_wait(EspfsGitProcess *process, const char *object, GStrv *complaints,
                    GError **error);

/* Both in one. Returns the lines that the command printed. */
GStrv espfs_git_run(const EspfsGit *git, const char *const *arguments, const char *input,
                    const char *object, GStrv *complaints, GError **error);

/* Fails unless git takes the path for a bare repository, a working tree's top, or its .git. */
bool espfs_git_check(const EspfsGit *git, GError **error);
