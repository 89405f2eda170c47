/* Extraction: any range of the text below a symbol. */
#pragma once

#include "core/grammar/flat.h"

/* Writes `size` bytes from `offset` on. It is a fault of the probe unless the symbol has `length`
 * bytes, these among them. `flat` is NULL, or made from the grammar. */
void espfs_expand(EspfsProbe *probe, const EspfsGrammar *grammar, const EspfsFlat *flat,
                  EspfsSymbol symbol, uint32_t length, uint32_t offset, uint8_t *buffer,
                  uint32_t size);
