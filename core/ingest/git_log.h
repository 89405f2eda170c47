/* The commits of some ranges, from `git rev-list`. */
#pragma once

#include "core/ingest/git_process.h"

typedef struct EspfsGitLog EspfsGitLog;

/* `exclusions` is lines of the form "^A". Both arguments must outlive the log. */
EspfsGitLog *espfs_git_log_new(const EspfsGit *git, const char *exclusions);
void espfs_git_log_free(EspfsGitLog *log);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsGitLog, espfs_git_log_free)

/* Adds the commits of a range, or of some lines of revisions. Errors name `label`. */
bool espfs_git_log_add(EspfsGitLog *log, const char *range, const char *label, GError **error);

typedef void EspfsGitLogFunc(void *data, const char *id, int64_t time);

/* Gives each commit once: after all its parents, and otherwise the oldest first. */
void espfs_git_log_list(EspfsGitLog *log, EspfsGitLogFunc *func, void *data);
