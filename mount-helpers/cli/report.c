#include "mount-helpers/cli/report.h"

#include "mount-helpers/cli/cli.h"

#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#define ERASE_LINE "\r\033[K"

enum {
    DRAW_INTERVAL = G_USEC_PER_SEC / 10
};

char *report_size(uint64_t bytes)
{
    if (bytes < 1000)
        return g_strdup_printf("%" PRIu64 " B", bytes);
    const char *unit = "kMGTPE";
    double value = (double)bytes / 1000;
    for (; value >= 999.95; unit++)
        value /= 1000;
    return g_strdup_printf("%.1f %cB", value, *unit);
}

double report_seconds(const Report *report)
{
    return (double)(g_get_monotonic_time() - report->started) / G_USEC_PER_SEC;
}

static void draw(Report *report, const char *state)
{
    g_autofree char *size = report_size(report->bytes);
    fprintf(stderr, ERASE_LINE "%" PRIu64 " files, %s read, %s", report->files, size, state);
    report->drawn = true;
}

static void on_progress(void *data, uint64_t files, uint64_t bytes)
{
    Report *report = data;
    report->files += files;
    report->bytes += bytes;
    const int64_t now = g_get_monotonic_time();
    if (now < report->next_draw)
        return;
    report->next_draw = now + DRAW_INTERVAL;
    const double rate = (double)report->bytes / report_seconds(report);
    g_autofree char *speed = report_size((uint64_t)MIN(rate, (double)INT64_MAX));
    g_autofree char *state = g_strconcat(speed, "/s", NULL);
    draw(report, state);
}

static void on_warning(void *data, const char *message)
{
    Report *report = data;
    report->warnings++;
    report_erase(report);
    cli_warn("%s", message);
}

static void on_note(void *data, const char *message)
{
    static GHashTable *shown;
    if (!shown)
        shown = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    if (!g_hash_table_add(shown, g_strdup(message)))
        return;
    report_erase(data);
    cli_warn("%s", message);
}

void report_begin(Report *report, bool with_progress)
{
    const bool terminal = isatty(STDERR_FILENO) && g_strcmp0(g_getenv("TERM"), "dumb") != 0;
    const int64_t now = g_get_monotonic_time();
    *report = (Report){
        .reporter = {on_warning, on_progress, report, on_note},
        .started = now,
        .next_draw = with_progress && terminal ? now + DRAW_INTERVAL : INT64_MAX,
    };
}

void report_writing(Report *report)
{
    if (report->next_draw != INT64_MAX)
        draw(report, "writing the archive");
}

void report_erase(Report *report)
{
    if (report->drawn)
        fputs(ERASE_LINE, stderr);
    report->drawn = false;
}
