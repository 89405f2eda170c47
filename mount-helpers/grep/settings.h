/* The command line of `espfs grep`. */
#pragma once

#include "core/pattern/traits.h"
#include "mount-helpers/cli/cli.h"
#include "mount-helpers/grep/filter.h"

/* What is printed of each file. Of several options the one that comes later here wins. */
typedef enum {
    GREP_LINES,
    GREP_COUNT,
    GREP_COUNT_MATCHES,
    GREP_MATCHING_FILES,
    GREP_OTHER_FILES,
    GREP_QUIET,
} GrepReport;

typedef struct {
    GPtrArray *patterns;
    EspfsTraits traits; /* of any of them */
    EspfsQueryFlags flags;
    char *encoding; /* of text without a mark, or NULL */
    const char *archive;
    char **paths; /* ended by a NULL */

    EspfsLineChoice selection;
    GrepReport report;
    bool binary_as_text;
    bool no_messages;

    GrepFilter *filter;
    bool distinct;
    GPtrArray *mime_globs;

    int name_key; /* 'h' or 'H', whichever came last, or 0 */
    bool heading;
    bool byte_offsets;
    bool nul_after_name;
    bool colour;
    bool json;
    bool line_buffered;
    const char *group_separator; /* or NULL */
} GrepSettings;

extern const CliOption grep_options[];

/* Returns CLI_DONE, or the exit status after it has reported what is wrong. Either way `settings`
 * has to be cleared. After --type-list, which it answers, there is no archive. */
int grep_settings_read(GrepSettings *settings, const CliArguments *arguments);
void grep_settings_clear(GrepSettings *settings);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(GrepSettings, grep_settings_clear)
