/* Carries the contents of a store over into one that is being written, without parsing them. */
#pragma once

#include "core/pack/segmenter.h"

/* A grammar that is to lose rules must fit `memory`. For each that would not, clears carry[content]
 * of all contents in it, which the caller has to add anew. */
bool espfs_import_plan(EspfsStore *store, const EspfsSegmenter *segmenter, uint64_t memory,
                       bool *carry, GError **error);

/* Fills the empty catalog with the contents of `store`, under their `numbers`, which ascend; those
 * with ESPFS_NO_CONTENT leave no byte and no rule behind. A grammar that loses nothing is copied,
 * except that the last becomes the open segment if `memory` has room for more in it. */
bool espfs_import(EspfsStore *store, const uint32_t *numbers, EspfsCatalog *catalog,
                  EspfsSegmenter *segmenter, EspfsOutput *output, uint64_t memory, GError **error);
