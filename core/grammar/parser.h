/* Edit-sensitive parsing of whole texts, of texts that come in parts, and of patterns.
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
 * A stream joins the fringes of consecutive parts into the parse of the whole. */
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

/* The end of a text so far: in each level, the symbols after the last valley. Starts zeroed. */
typedef struct {
    EspfsString pending[ESPFS_MAX_LEVEL + 1];
} EspfsStream;

/* Working memory for one thread: some 12 bytes for each byte of the longest text or part. */
typedef struct EspfsParser EspfsParser;

EspfsParser *espfs_parser_new(EspfsNamer *namer, void *data);
void espfs_parser_free(EspfsParser *parser);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsParser, espfs_parser_free)

/* Fills a zeroed fringe. Returns false if the namer did. */
bool espfs_parse_part(EspfsParser *parser, const uint8_t *text, size_t size, EspfsFringe *fringe);
void espfs_fringe_clear(EspfsFringe *fringe);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(EspfsFringe, espfs_fringe_clear)

/* The rest are for namers that never give up, and for texts of 1 to ESPFS_MAX_TEXT bytes. */

/* Returns the root of a whole text. */
EspfsSymbol espfs_parse_text(EspfsParser *parser, const uint8_t *text, size_t size);

void espfs_stream_append(EspfsStream *stream, EspfsParser *parser, const EspfsFringe *fringe);

/* The symbols held. Only a run makes them many, for it has no valley. */
size_t espfs_stream_backlog(const EspfsStream *stream);

/* Returns the root that espfs_parse_text() gives for all the parts, and empties the stream. */
EspfsSymbol espfs_stream_finish(EspfsStream *stream, EspfsParser *parser);
void espfs_stream_clear(EspfsStream *stream);
