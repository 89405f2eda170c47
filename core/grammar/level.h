/* One level of an encoded grammar: the paper's B(D1) and A(D2), and the lengths.
 *
 * The pairs come first and then the triples, each sorted by left child and then by right child. In
 * B(D1) the left child of a triple counts on from the symbols of the level below, so the whole
 * sequence ascends:
 *
 *     rule    0  1  2  3 | 4  5        with 3 symbols below
 *     left    0  0  1  2 | 3  6        that is, the triples 4 and 5 begin with the pairs 0 and 3
 *     right   1  2  2  0 | 2  1
 *
 * Whatever the bytes are, the functions here give only numbers that exist, and no rule is its own
 * descendant. */
#pragma once

#include "core/grammar/symbol.h"
#include "core/succinct/gmr.h"

enum {
    ESPFS_FIRST_MEASURED_LEVEL = 5,
    ESPFS_LEVEL_COLUMNS = ESPFS_UNARY_COLUMNS + ESPFS_GMR_COLUMNS + 1,
    ESPFS_LEVEL_BATCH = ESPFS_UNARY_BATCH, /* the most rules that a function here takes or gives */
};

/* Lengths are stored for every other level, from the first at which summing them gets slow. */
static inline bool espfs_is_measured(unsigned height)
{
    return height >= ESPFS_FIRST_MEASURED_LEVEL && height % 2 == 1;
}

/* A level's entries in the first column of its grammar. */
enum {
    ESPFS_FACT_COUNT,
    ESPFS_FACT_PAIRS,
    ESPFS_FACT_CHUNK_BITS,
    ESPFS_FACT_SHORTCUT_BITS,
    ESPFS_FACT_SHORTEST,
    ESPFS_FACTS,
};

typedef struct {
    uint32_t count;
    uint32_t pairs;
    uint32_t below;    /* symbols in the level below */
    uint32_t shortest; /* taken off each stored length */
    EspfsUnary lefts;
    EspfsGmr rights;
    EspfsColumn lengths;
} EspfsLevel;

/* Returns false if the facts are impossible, or not those of the columns. */
bool espfs_level_open(EspfsLevel *level, unsigned height, uint32_t below,
                      const uint32_t facts[ESPFS_FACTS], const EspfsColumn *columns);

/* Replaces each rule by its left child: in the level below for a pair, in this one for a triple. */
void espfs_level_lefts(EspfsProbe *probe, const EspfsLevel *level, uint32_t *numbers, size_t count);

/* The paper's phrase dictionary: writes the rules from `first` on, a batch or as many as are left,
 * and returns how many. */
size_t espfs_level_rules(EspfsProbe *probe, const EspfsLevel *level, uint32_t first,
                         EspfsRule *rules);

/* Writes the children of some rules, which are one or more pairs, or else triples; the left ones as
 * espfs_level_lefts() does. They are arbitrary if the probe has a fault. `sorted` is from
 * espfs_gmr_decode_sorted(), for all right children. */
void espfs_level_decode(EspfsProbe *probe, const EspfsLevel *level, EspfsRange rules,
                        const uint32_t *sorted, uint32_t *lefts, uint32_t *rights);

/* Writes the two or three symbols of the level below that each rule stands for, and returns how
 * many there are. `children` has room for three each. */
size_t espfs_level_expand(EspfsProbe *probe, const EspfsLevel *level, const uint32_t *numbers,
                          size_t count, uint32_t *children);

/* The rules whose left child is one of `lefts`: pairs of this level if `inner` is set, and else
 * symbols of the level below. */
EspfsRange espfs_level_left_parents(EspfsProbe *probe, const EspfsLevel *level, EspfsRange lefts,
                                    bool inner);

/* The paper's reverse dictionary, for up to a batch of rules. Returns false if one is missing. */
bool espfs_level_lookup(EspfsProbe *probe, const EspfsLevel *level, const EspfsRule *rules,
                        size_t count, uint32_t *numbers);

/* For measured levels. */
static inline uint32_t espfs_level_length(EspfsProbe *probe, const EspfsLevel *level,
                                          uint32_t number)
{
    return level->shortest + (uint32_t)espfs_column_get(probe, &level->lengths, number);
}
