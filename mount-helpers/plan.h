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
} PlanRequest;

typedef struct Plan Plan;

Plan *plan_new(const PlanRequest *request, const EspfsObserver *observer, GError **error);
void plan_free(Plan *plan);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Plan, plan_free)

/* Ended by a NULL. None lies within another. */
const char *const *plan_destinations(const Plan *plan);

/* Takes the sources in. Call it once. */
bool plan_execute(Plan *plan, const EspfsIngest *ingest, GError **error);
