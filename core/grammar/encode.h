/* From a dictionary to the columns of a grammar, and back. */
#pragma once

#include "core/grammar/dictionary.h"
#include "core/grammar/grammar.h"

/* Returns the columns of the grammar that has `roots`, and empties the dictionary. indexes[i] gets
 * the index of roots[i] among the grammar's. Unless `sweep` is set, every rule must lie below a
 * root; if it is, the others are left out. The rules are added to `grams`, unless NULL. */
GPtrArray *espfs_encode(EspfsDictionary *dictionary, const EspfsSymbol *roots, size_t count,
                        bool sweep, unsigned threads, uint32_t *indexes, EspfsGramSet *grams);

/* Fills an empty dictionary with the rules of a grammar, under the same numbers. */
bool espfs_decode(EspfsMap *map, const EspfsGrammar *grammar, EspfsDictionary *dictionary,
                  unsigned threads, GError **error);
