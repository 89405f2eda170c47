/* Lines that are given out piece by piece, as they may be of any length. */
#pragma once

#include "core/base/error.h"

#include <stdint.h>

/* A record is what grep prints on one line: a line without its newline, or one match of it. It
 * comes as one piece or more, from one that opens it to one that closes it. */
typedef struct {
    const uint8_t *bytes;
    size_t size;
    uint64_t offset;
    uint64_t line; /* its number from 1, if that was asked for */
    bool opens;
    bool closes;
    bool selected; /* the line is not just context */
    bool match;    /* the bytes are a match, or a part of one */
    bool resumes;  /* they go on with the same match, or the same text between matches */
    bool gap;      /* no part of a record: says that the next line does not follow the last */
} EspfsPiece;

typedef struct {
    bool (*take)(void *data, const EspfsPiece *piece, GError **error);
    void *data;
} EspfsPieceSink;
