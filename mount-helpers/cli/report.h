/* Warnings on stderr, and between them a line of progress if that is a terminal. */
#pragma once

#include "core/base/reporter.h"

typedef struct {
    EspfsReporter reporter;
    uint64_t warnings;
    uint64_t files;
    uint64_t bytes;
    int64_t started;   /* in microseconds of the monotonic clock */
    int64_t next_draw; /* likewise; INT64_MAX if no progress is shown */
    bool drawn;
} Report;

/* The report must stay where it is from now on. */
void report_begin(Report *report, bool with_progress);

/* Says in the line of progress that the reading is over. */
void report_writing(Report *report);

/* Erases the line of progress. */
void report_erase(Report *report);

double report_seconds(const Report *report);

/* "1.5 MB", in powers of 1000. */
char *report_size(uint64_t bytes);
