/* How bringing files in or out reports to its caller, always from the caller's thread. */
#pragma once

#include "core/base/error.h"

#include <stdint.h>

typedef struct {
    /* Something was left out, or kept in part, and the work goes on. */
    void (*warn)(void *data, const char *message);
    /* That many more files and bytes have been read. Called very often. May be NULL. */
    void (*progress)(void *data, uint64_t files, uint64_t bytes);
    void *data;
    /* Worth knowing, but no fault. A message may recur, and is to be shown once. May be NULL. */
    void (*note)(void *data, const char *message);
} EspfsReporter;

/* The message has the form of an error's. */
void espfs_warn(const EspfsReporter *reporter, const char *format, ...) G_GNUC_PRINTF(2, 3);

static inline void espfs_note(const EspfsReporter *reporter, const char *message)
{
    if (reporter->note)
        reporter->note(reporter->data, message);
}

static inline void espfs_progress(const EspfsReporter *reporter, uint64_t files, uint64_t bytes)
{
    if (reporter->progress)
        reporter->progress(reporter->data, files, bytes);
}
