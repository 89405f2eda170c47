/* Filling a builder from a source: see directory.h, pipe.h, unpack.h and git.h.
 *
 * Each puts its source at a `destination` in the archive, which is "" for the root and otherwise
 * has no empty, "." or ".." component. A single file that cannot be taken is reported to the
 * reporter and left out. Anything else is an error, after which the builder can only be freed. */
#pragma once

#include "core/base/reporter.h"
#include "core/ingest/exclude.h"
#include "core/writer/builder.h"

#include <string.h>

typedef struct {
    EspfsBuilder *builder;
    uint64_t memory; /* as in the builder's options */
    EspfsExcludes *excludes;
    const EspfsReporter *reporter;
    const char *name_encoding; /* of zip names that are not marked as UTF-8, or NULL */
} EspfsIngest;

/* Whether an error of the draft concerns only the file at hand. */
static inline bool espfs_draft_can_go_on(const GError *error)
{
    return error->code != ENOMEM && error->code != EFBIG;
}

/* The message of such an error, less the path. */
static inline const char *espfs_draft_cause(const GError *error)
{
    const char *colon = strrchr(error->message, ':');
    return colon ? colon + strlen(": ") : error->message;
}
