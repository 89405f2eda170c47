/* The occurrences of a needle in a grammar, as the part of it that lies above the covers.
 *
 * Each rule in that part is marked with its number of occurrences: those of its children and its
 * own covers. So a root's count is known without a visit to any occurrence, and a walk down the
 * marked rules meets the offsets in order. */
#pragma once

#include "core/grammar/covers.h"

typedef struct EspfsMarks EspfsMarks;

/* The mark of a root when marks were not kept. */
#define ESPFS_UNMARKED UINT32_MAX

typedef struct {
    uint32_t root; /* its index in the grammar */
    uint32_t count;
    uint32_t mark;
} EspfsRootCount;

/* Appends an EspfsRootCount to `roots` for each root that has occurrences, in order.
 *
 * A needle so common that more than `limit` rules hold it is counted in one pass over the remaining
 * levels, which is quicker by then. That keeps no marks, and NULL is returned. An impatient search
 * just ends there, with some of the roots. */
EspfsMarks *espfs_mark(EspfsGrammarSearch *search, const EspfsCovers *covers, size_t limit,
                       GArray *roots);
void espfs_marks_free(EspfsMarks *marks);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsMarks, espfs_marks_free)

size_t espfs_marks_memory(const EspfsMarks *marks);

/* Writes up to `capacity` offsets below a root, from `from` on, and returns how many. Any number of
 * threads may call this. */
size_t espfs_marks_offsets(EspfsProbe *probe, EspfsMarks *marks, uint32_t mark, uint32_t from,
                           uint64_t *offsets, size_t capacity);
