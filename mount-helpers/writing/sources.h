/* The sources of `create` or `add`, and where in the archive each goes. All that can be wrong with
 * them is found here, if possible, before anything is read or written. */
#pragma once

#include "core/ingest/directory.h"
#include "core/ingest/git.h"

/* The lists end with a NULL. A request must outlive the list that is made of it. */
typedef struct {
    const char *const *names;
    size_t operands; /* how many of the names were operands; the others come from --files-from */
    bool from_lists; /* --files-from was given */
    bool unpack;
    const char *repository; /* or NULL */
    const char *const *tags;
    const char *const *branches;
    bool commits;
    bool relative;     /* sources go under their paths, not their base names */
    bool adding;       /* if not, and there is no `place`, a sole tree becomes the root */
    const char *place; /* of a sole operand, or above the sources if there are more; or NULL */
    EspfsWalkOptions walk;
    uint64_t memory;
} SourceRequest;

typedef struct SourceList SourceList;

SourceList *source_list_new(const SourceRequest *request, const EspfsReporter *reporter,
                            GError **error);
void source_list_free(SourceList *list);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(SourceList, source_list_free)

bool source_list_is_empty(const SourceList *list);

/* Drops the revisions that `base` has already, and appends to `moved` the paths at which it has
 * another commit. Those last as long as the list. */
bool source_list_update(SourceList *list, const EspfsArchive *base, GPtrArray *moved,
                        const EspfsReporter *reporter, GError **error);

/* The paths that the sources fill, which last as long as the list, and a NULL. None lies within
 * another. */
GPtrArray *source_list_destinations(const SourceList *list);

/* Takes the sources in, and records their snapshots. Call it once. */
bool source_list_take(SourceList *list, const EspfsIngest *ingest, GError **error);
