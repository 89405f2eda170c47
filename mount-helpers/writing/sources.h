/* The sources of `create` or `add`, and where in the archive each goes. All that can be wrong with
 * them is found here, if possible, before anything is read or written. */
#pragma once

#include "core/ingest/git.h"

typedef struct {
    char *const *operands; /* ended by a NULL */
    bool unpack;
    const char *repository; /* or NULL */
    bool sole_is_root;      /* a sole directory or file of members is not put under its name */
    const char *place;      /* of a sole operand, or above the sources if there are more; or NULL */
    uint64_t memory;
} SourceRequest;

typedef struct SourceList SourceList;

SourceList *source_list_new(const SourceRequest *request, const EspfsReporter *reporter,
                            GError **error);
void source_list_free(SourceList *list);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(SourceList, source_list_free)

/* Ended by a NULL. None lies within another. */
const char *const *source_list_destinations(const SourceList *list);

/* Takes the sources in. Call it once. */
bool source_list_take(SourceList *list, const EspfsIngest *ingest, GError **error);
