/* Edit-sensitive parsing of texts and of patterns.
 *
 * A part of a text can be parsed without its surroundings from its first valley to its last (see
 * blocks.h); the result again, and so on up. What is left over at the ends is the part's fringe:
 *
 *     level 2              [ summit ]
 *     level 1        [head]          [tail]
 *     level 0  [head]                      [tail]
 *
 * Read from left to right these symbols spell the part, and each stands in the parse of every text
 * that holds the part. For a pattern they are the paper's evidence, and the summit holds its core.
 */
#pragma once

#include "core/grammar/symbol.h"

#include <glib.h>
#include <stdbool.h>

/* Sets numbers[i] to that of rules[i] in `level`. Returns false to give the parse up. */
typedef bool EspfsNamer(void *data, unsigned level, const EspfsRule *rules, size_t count,
                        uint32_t *numbers);

typedef struct {
    uint32_t *numbers;
    uint32_t *prints;
    size_t count;
    size_t capacity;
} EspfsString;

typedef struct {
    EspfsString symbols; /* the head and the tail of each level below `top`, then the summit */
    unsigned top;
    uint32_t heads[ESPFS_MAX_LEVEL];
    uint32_t tails[ESPFS_MAX_LEVEL];
} EspfsFringe;

/* Working memory for one thread: some 12 bytes for each byte of the longest text or part. */
typedef struct EspfsParser EspfsParser;

EspfsParser *espfs_parser_new(EspfsNamer *namer, void *data);
void espfs_parser_free(EspfsParser *parser);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsParser, espfs_parser_free)

/* Fills a zeroed fringe. Returns false if the namer did. */
bool espfs_parse_part(EspfsParser *parser, const uint8_t *text, size_t size, EspfsFringe *fringe);
void espfs_fringe_clear(EspfsFringe *fringe);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(EspfsFringe, espfs_fringe_clear)

/* Returns the root of a whole text of 1 to ESPFS_MAX_TEXT bytes. The namer must never give up. */
EspfsSymbol espfs_parse_text(EspfsParser *parser, const uint8_t *text, size_t size);
