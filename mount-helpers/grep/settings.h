/* The command line of `espfs grep`. */
#pragma once

#include "core/present/line_picker.h"
#include "mount-helpers/cli/cli.h"

/* What is printed of each file. Of several options the one that comes later here wins. */
typedef enum {
    GREP_LINES,
    GREP_COUNT,
    GREP_MATCHING_FILES,
    GREP_OTHER_FILES,
    GREP_QUIET,
} GrepReport;

typedef struct {
    const char *glob;
    bool include;
} GrepRule;

typedef struct {
    GPtrArray *patterns;
    EspfsQueryFlags flags;
    const char *archive;
    char **paths; /* ended by a NULL */

    EspfsLineChoice selection;
    GrepReport report;
    bool binary_as_text;
    bool no_messages;

    GArray *rules;                   /* of GrepRule */
    GPtrArray *excluded_directories; /* globs */
    GPtrArray *mime_globs;

    int name_key; /* 'h' or 'H', whichever came last, or 0 */
    bool byte_offsets;
    bool nul_after_name;
    bool colour;
    bool json;
    bool line_buffered;
    const char *group_separator; /* or NULL */
} GrepSettings;

extern const CliOption grep_options[];

/* Returns CLI_DONE, or the exit status after it has reported what is wrong. Either way `settings`
 * has to be cleared. */
int grep_settings_read(GrepSettings *settings, const CliArguments *arguments);
void grep_settings_clear(GrepSettings *settings);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(GrepSettings, grep_settings_clear)
