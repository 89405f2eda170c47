/* An encoded grammar, read in place. Its columns are the facts of all levels, its roots, and then
 * those of each level from 1 up. Any number of threads may use it at once. */
#pragma once

#include "core/grammar/level.h"
#include "core/grammar/sieve.h"

enum {
    ESPFS_GRAMMAR_FACTS_COLUMN,
    ESPFS_GRAMMAR_ROOTS_COLUMN,
    ESPFS_GRAMMAR_LEVEL_COLUMNS,
    ESPFS_GRAMMAR_MAX_COLUMNS = ESPFS_GRAMMAR_LEVEL_COLUMNS + ESPFS_MAX_LEVEL * ESPFS_LEVEL_COLUMNS,
};

typedef struct {
    unsigned height; /* the top level */
    uint32_t rules;
    EspfsColumn roots;   /* the symbols that are whole texts, by espfs_root_key(), ascending */
    EspfsLevel levels[]; /* 0 to height; level 0 has nothing but its count */
} EspfsGrammar;

/* Returns NULL, with a fault in the probe, if the columns are no grammar. Free it with g_free(). */
EspfsGrammar *espfs_grammar_open(EspfsProbe *probe, const EspfsColumn *columns, size_t count);

static inline uint64_t espfs_root_key(EspfsSymbol symbol)
{
    return (uint64_t)symbol.level << 32 | symbol.number;
}

/* The root with a given index; a symbol that exists, whatever the bytes are. */
EspfsSymbol espfs_grammar_root(EspfsProbe *probe, const EspfsGrammar *grammar, uint64_t index);

/* The bytes that a symbol expands to. */
uint32_t espfs_grammar_length(EspfsProbe *probe, const EspfsGrammar *grammar, EspfsSymbol symbol);

/* Writes all rules of a level. It is a fault unless they are in order, and so distinct. */
void espfs_grammar_decode(EspfsProbe *probe, const EspfsGrammar *grammar, unsigned level,
                          EspfsRule *rules);

/* Records a fault unless the grammar is, bit for bit, the encoding of the rules that it decodes to.
 * That covers the samples and shortcuts, which reads pass over, but not the choice of rules.
 * The same goes for `sieve`, unless that is NULL. */
void espfs_grammar_verify(EspfsProbe *probe, const EspfsGrammar *grammar, const EspfsColumn *sieve);
