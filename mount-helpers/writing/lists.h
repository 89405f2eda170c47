/* The options that may be repeated, and those that name a file with a list. */
#pragma once

#include "core/ingest/exclude.h"
#include "mount-helpers/cli/cli.h"

/* Each array of strings ends with a NULL. */
typedef struct {
    GPtrArray *names; /* the operands after the archive, then the entries of --files-from */
    GPtrArray *tags;
    GPtrArray *branches;
    EspfsExcludes *excludes;
} BuildLists;

BuildLists *build_lists_read(const CliArguments *arguments, GError **error);
void build_lists_free(BuildLists *lists);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(BuildLists, build_lists_free)
