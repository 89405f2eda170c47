/* Extraction: any range of the text below a symbol. */
#pragma once

#include "core/grammar/expansions.h"
#include "core/grammar/grammar.h"

/* Lets a grammar use a cache. */
void espfs_extract_prepare(EspfsGrammar *grammar, EspfsExpansions *cache);

/* Writes `size` bytes from `offset` on. It is a fault of the probe if the symbol does not have
 * them. `cache` is NULL, or the one that the grammar is prepared for. If `buffer` is NULL, only
 * the cache is filled. */
void espfs_extract(EspfsProbe *probe, const EspfsGrammar *grammar, EspfsExpansions *cache,
                   EspfsSymbol symbol, uint32_t offset, uint8_t *buffer, uint32_t size);
