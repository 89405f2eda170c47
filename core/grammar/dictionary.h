/* The dictionary of a grammar that is being built: gives each distinct rule a number in its level.
 *
 * Many threads may add rules at once, so the numbers are arbitrary and have gaps. Only the set of
 * rules follows from the input; encoding names them afresh. */
#pragma once

#include "core/grammar/symbol.h"

#include <glib.h>
#include <stdbool.h>

typedef struct EspfsDictionary EspfsDictionary;

/* For threads numbered below `workers`. */
EspfsDictionary *espfs_dictionary_new(unsigned workers);
void espfs_dictionary_free(EspfsDictionary *dictionary);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsDictionary, espfs_dictionary_free)

/* Sets numbers[i] to that of rules[i], adding those that are new. */
void espfs_dictionary_intern(EspfsDictionary *dictionary, unsigned worker, unsigned level,
                             const EspfsRule *rules, size_t count, uint32_t *numbers);

/* The functions below must not run beside any other. */

/* Fills an empty level with distinct rules, numbered in order. Takes over the array, which is from
 * espfs_pages_new(). Different levels may be filled at once. */
void espfs_dictionary_adopt(EspfsDictionary *dictionary, unsigned level, EspfsRule *rules,
                            uint32_t count);

/* The number of rules in a level. */
uint32_t espfs_dictionary_count(const EspfsDictionary *dictionary, unsigned level);

/* Hands over a level's rules, indexed by number, for espfs_pages_free(), and leaves it empty. */
EspfsRule *espfs_dictionary_take(EspfsDictionary *dictionary, unsigned level, uint32_t *numbers);
