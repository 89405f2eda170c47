/* Finds a needle in memory, ruling out a vector of positions at a time. */
#pragma once

#include "core/grammar/needle.h"

/* The bits on which all bytes allowed at a position agree. Both cases of a letter pass. */
typedef struct {
    size_t position;
    uint8_t mask;
    uint8_t value;
} EspfsByteTest;

typedef struct {
    EspfsNeedle needle;
    EspfsByteTest tests[3];
    bool wide; /* the processor has AVX2 */
} EspfsScanner;

/* What the needle points to must outlive the scanner. */
EspfsScanner espfs_scanner(const EspfsNeedle *needle);

/* The first position in [from, end) at which the needle starts, or `end`. The text must have room
 * for the needle at each. */
size_t espfs_scanner_find(const EspfsScanner *scanner, const uint8_t *text, size_t from,
                          size_t end);
