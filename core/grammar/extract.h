/* Extraction: any range of the text below a symbol. */
#pragma once

#include "core/grammar/cache.h"
#include "core/grammar/grammar.h"

/* Writes `size` bytes from `offset` on. It is a fault of the probe if the symbol does not have
 * them. `cache` may be NULL; if not, the grammar's cache_base is from it. */
void espfs_extract(EspfsProbe *probe, const EspfsGrammar *grammar, EspfsCache *cache,
                   EspfsSymbol symbol, uint32_t offset, uint8_t *buffer, uint32_t size);
