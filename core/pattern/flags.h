/* How a pattern is meant. */
#pragma once

typedef enum {
    ESPFS_QUERY_CASELESS = 1 << 0,   /* -i: Unicode simple case folding */
    ESPFS_QUERY_WORDS = 1 << 1,      /* -w: no letter, digit or underscore next to the match */
    ESPFS_QUERY_TEXT_ONLY = 1 << 2,  /* -I: leave out the files that hold a NUL byte */
    ESPFS_QUERY_HEX = 1 << 3,        /* the pattern is first decoded from pairs of hex digits */
    ESPFS_QUERY_WHOLE_LINE = 1 << 4, /* -x: the match is a whole line; overrides WORDS */
    ESPFS_QUERY_BYTES = 1 << 5,      /* no UTF-8: a character is a byte, as in the C locale */

    /* At most one of these. With none, the pattern is a literal, which may hold any bytes. */
    ESPFS_QUERY_PERL = 1 << 6,     /* -P: a PCRE2 expression */
    ESPFS_QUERY_EXTENDED = 1 << 7, /* -E: a POSIX extended expression, with GNU's additions */
    ESPFS_QUERY_BASIC = 1 << 8,    /* -G: a POSIX basic one, likewise */
    ESPFS_QUERY_SYNTAX = ESPFS_QUERY_PERL | ESPFS_QUERY_EXTENDED | ESPFS_QUERY_BASIC,

    ESPFS_QUERY_MULTILINE = 1 << 9, /* -U: a match may span lines; for grep.h only */
    ESPFS_QUERY_CRLF = 1 << 10,     /* a CR that ends a line is no part of it */
    ESPFS_QUERY_MARKS = 1 << 11,    /* a file with a byte order mark is searched as its text */
    ESPFS_QUERY_PACKED = 1 << 12,   /* a compressed file or an archive, as the files in it */
    ESPFS_QUERY_DECODED = ESPFS_QUERY_MARKS | ESPFS_QUERY_PACKED, /* -z */
} EspfsQueryFlags;
