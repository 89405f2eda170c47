/* espfs log: the snapshots, the versions of a path, and where the count of a string changed. */
#include "core/history/counts.h"
#include "core/history/versions.h"
#include "core/present/view.h"
#include "mount-helpers/cli/json.h"
#include "mount-helpers/cli/patterns.h"
#include "mount-helpers/commands/commands.h"

#include <inttypes.h>
#include <time.h>

enum {
    OPTION_METADATA = PATTERNS_OWN_KEYS,
    OPTION_JSON,
};

static const CliOption options[] = {
    {'S', "string", "PATTERN", "show where the number of hits of PATTERN changed"},
    PATTERNS_OPTIONS,
    {OPTION_METADATA, "metadata", NULL, "times, owners and extended attributes of PATH count"},
    {OPTION_JSON, "json", NULL, "print a JSON object a line"},
    {0},
};

typedef struct {
    const EspfsHistory *history;
    bool json;
    GString *line;
    size_t lines;
} Log;

static void append_member(GString *line, const char *key, const char *text)
{
    cli_json_string(line, key, text, strlen(text));
}

static GString *begin_object(const Log *log, const char *type, const EspfsState *state)
{
    g_string_printf(log->line, "{\"type\":\"%s\"", type);
    append_member(log->line, "name", state->name);
    if (state->predecessor != ESPFS_NO_SNAPSHOT)
        append_member(log->line, "predecessor", log->history->states[state->predecessor].name);
    if (state->record->commit[0])
        append_member(log->line, "commit", state->record->commit);
    return log->line;
}

static void print_line(Log *log)
{
    cli_write(log->line->str, log->line->len);
    g_string_truncate(log->line, 0);
    log->lines++;
}

static bool print_snapshots(Log *log, GError **error)
{
    GString *line = log->line;
    tzset();
    for (uint32_t i = 0; i < log->history->count; i++) {
        const EspfsState *state = &log->history->states[i];
        int64_t time;
        if (!espfs_state_time(log->history, state, &time, error))
            return false;
        if (log->json) {
            g_string_append_printf(begin_object(log, "snapshot", state), ",\"time\":%" PRId64,
                                   time);
            append_member(line, "subject", state->record->subject);
            g_string_append_c(line, '}');
        } else {
            espfs_quote_path(line, state->name);
            cli_append_time(g_string_append_c(line, '\t'), time);
            cli_escape(g_string_append_c(line, '\t'), state->record->subject);
        }
        g_string_append_c(line, '\n');
        print_line(log);
    }
    return true;
}

static bool print_versions(Log *log, const char *path, bool metadata, GError **error)
{
    g_autoptr(GArray) versions = espfs_versions_of_path(log->history, path, metadata, NULL, error);
    for (guint i = 0; versions && i < versions->len; i++) {
        const EspfsVersion *version = &g_array_index(versions, EspfsVersion, i);
        if (log->json) {
            g_string_append_printf(begin_object(log, "version", version->state),
                                   ",\"status\":\"%c\"}\n", version->status);
        } else {
            espfs_quote_path(log->line, version->state->name);
            g_string_append_printf(log->line, "\t%c\n", version->status);
        }
        print_line(log);
    }
    return versions;
}

static bool print_shifts(Log *log, EspfsQuery *query, const char *path, GError **error)
{
    g_autoptr(GArray) shifts = espfs_shifts(log->history, query, path, NULL, error);
    for (guint i = 0; shifts && i < shifts->len; i++) {
        const EspfsShift *shift = &g_array_index(shifts, EspfsShift, i);
        if (log->json)
            g_string_append_printf(begin_object(log, "count", shift->state),
                                   ",\"before\":%" PRIu64 ",\"after\":%" PRIu64 "}\n",
                                   shift->before, shift->after);
        else
            espfs_append_shift(log->line, shift);
        print_line(log);
    }
    return shifts;
}

static int run(const CliArguments *arguments)
{
    const char *pattern = cli_value(arguments, 'S');
    const char *operand = arguments->operands[1];
    const EspfsQueryFlags flags = patterns_flags(arguments);
    const bool metadata = cli_has(arguments, OPTION_METADATA);
    if (flags && !pattern)
        return cli_usage_error(arguments->command, "-i, -w, -I, -P, -z and --hex need -S");
    if (metadata && (pattern || !operand))
        return cli_usage_error(arguments->command, "--metadata needs a PATH, and no -S");

    g_autoptr(GError) error = NULL;
    g_autoptr(EspfsQuery) query =
        pattern ? espfs_query_new(pattern, strlen(pattern), flags, &error) : NULL;
    g_autoptr(CliArchive) archive =
        error ? NULL
              : cli_archive_open(arguments->operands[0], query ? ESPFS_DEFAULT_CACHE_SIZE : 0,
                                 &error);
    const bool json = cli_has(arguments, OPTION_JSON);
    const EspfsAudience audience = {.root = ESPFS_ROOT, .brief = (query || operand) && !json};
    g_autoptr(EspfsHistory) history =
        archive ? espfs_history_open(archive, &audience, &error) : NULL;
    g_autofree char *path =
        history ? espfs_history_check_path(history, operand ? operand : "", &error) : NULL;
    if (!path)
        return cli_fail(error);

    g_autoptr(GString) line = g_string_new(NULL);
    Log log = {history, json, line, 0};
    if (!(query     ? print_shifts(&log, query, path, &error)
          : operand ? print_versions(&log, path, metadata, &error)
                    : print_snapshots(&log, &error)))
        return cli_fail(error);
    return log.lines > 0 ? CLI_DONE : CLI_NEGATIVE;
}

const CliCommand cmd_log = {
    .name = "log",
    .summary = "list snapshots, or those that changed a path or a string",
    .usage = "[OPTION...] ARCHIVE [PATH]\n"
             "[OPTION...] -S PATTERN ARCHIVE [PATH]",
    .description =
        "Prints the name, time and subject of each snapshot, oldest first. With PATH,\n"
        "which lies within the snapshots, prints those that Added, Modified or Deleted\n"
        "it. With -S, prints those whose number of hits differs from their predecessor's,\n"
        "and both numbers; the exit status is 1 if there is none.",
    .options = options,
    .min_operands = 1,
    .max_operands = 2,
    .run = run,
};
