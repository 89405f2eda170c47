/* Lines that are given out piece by piece, as they may be of any length. */
#pragma once

#include "core/base/error.h"

#include <stdint.h>

typedef enum {
    ESPFS_PIECE_TEXT,    /* a part of a record */
    ESPFS_PIECE_GAP,     /* the next line does not follow the last */
    ESPFS_PIECE_MEMBER,  /* a document of a packed file begins; the bytes are its `member` */
    ESPFS_PIECE_END,     /* a document ends */
    ESPFS_PIECE_FAILURE, /* in place of that: it cannot be had, and the bytes say why */
} EspfsPieceKind;

/* A record is what grep prints on one line: a line without its newline, or one match of it. It
 * comes as one piece or more, from one that opens it to one that closes it. */
typedef struct {
    const uint8_t *bytes;
    size_t size;
    uint64_t offset;
    union {
        uint64_t line;  /* its number from 1, if that was asked for */
        uint64_t count; /* at the end: of what was selected */
    };
    uint64_t column; /* of the record's match, from 1, if that was asked for and there is one */
    EspfsPieceKind kind;
    bool opens;
    bool closes;
    bool selected; /* the line is not just context */
    bool match;    /* the bytes are a match, or a part of one */
    bool resumes;  /* they go on with the same match, or the same text between matches */
    bool withheld; /* at the end: the document is binary, so its lines were not given */
} EspfsPiece;

typedef struct {
    bool (*take)(void *data, const EspfsPiece *piece, GError **error);
    void *data;
    bool provisional; /* nothing that it takes is shown unless the whole document succeeds */
} EspfsPieceSink;
