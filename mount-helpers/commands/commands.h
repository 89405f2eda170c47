/* The commands, each defined in a file <name>.c. */
#pragma once

#include "mount-helpers/cli/cli.h"

extern const CliCommand cmd_add;
extern const CliCommand cmd_cat;
extern const CliCommand cmd_compact;
extern const CliCommand cmd_create;
extern const CliCommand cmd_diff;
extern const CliCommand cmd_extract;
extern const CliCommand cmd_grep;
extern const CliCommand cmd_info;
extern const CliCommand cmd_log;
extern const CliCommand cmd_ls;
extern const CliCommand cmd_mount;
extern const CliCommand cmd_query;
extern const CliCommand cmd_remove;
extern const CliCommand cmd_umount;
extern const CliCommand cmd_verify;

/* What mount(8) and fsck(8) call: links to this program, told apart by their names. */
extern const CliCommand cmd_mount_helper;
extern const CliCommand cmd_fsck_helper;
