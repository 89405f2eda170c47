/* Where one pattern may match in a document: at the places that the index gives for its factors, or
 * else, for an expression, in the lines that skimming and a scan for those factors leave. */
#pragma once

#include "core/pattern/plan.h"
#include "core/search/text.h"

typedef struct EspfsCandidates EspfsCandidates;

/* For one thread. `run` is the pattern's, if it is an expression. Both must outlive the result. */
EspfsCandidates *espfs_candidates_new(const EspfsPlan *plan, uint32_t pattern, EspfsRegexRun *run,
                                      EspfsText *text);
void espfs_candidates_free(EspfsCandidates *candidates);

/* Turns to the document that the text has been opened on. With no leads it is scanned. */
void espfs_candidates_open(EspfsCandidates *candidates, const EspfsLead *leads, size_t count);

void espfs_candidates_rewind(EspfsCandidates *candidates);

/* A place at or after `from`, or ESPFS_NOWHERE. With leads, it is where the next factor starts.
 * Otherwise no line that ends before it has a match from `from` on. Takes bounded time, may move
 * the text's window, and keeps a failure there. `from` must not descend without a rewind. */
uint64_t espfs_candidates_next(EspfsCandidates *candidates, uint64_t from);
