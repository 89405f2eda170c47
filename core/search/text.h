/* One thread's window on a document, with its lines.
 *
 * The first failure, cancellation included, is kept in `error`. After it loads return NULL, and the
 * other functions return quickly, with offsets that lie in it but mean nothing. */
#pragma once

#include "core/pattern/span.h"
#include "core/search/document.h"

/* How much to load at once when going through a long stretch. */
enum {
    ESPFS_TEXT_CHUNK = 64 << 10
};

typedef struct {
    EspfsStore *store;
    const EspfsCancel *cancel;
    GError *error;
    EspfsProbe probe;
    bool unchecked; /* it has been used since it was last ended */

    EspfsDocument document;
    uint64_t size;      /* the document's */
    bool nul_ends_line; /* NUL bytes read as newlines, as in GNU grep's binary files */

    uint8_t *buffer;
    size_t capacity;
    EspfsSpan window; /* what the buffer holds */
    size_t read_ahead;
    EspfsSpan stretch; /* the last one found to be all hole or all data */
    bool stretch_is_hole;
    bool numbered;         /* a line number has been asked for */
    EspfsLineMark counted; /* where the newlines were last counted */
} EspfsText;

void espfs_text_clear(EspfsText *text);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(EspfsText, espfs_text_clear)

/* Turns to a document. `store` and `cancel` have been set, and the rest zeroed or used before. */
void espfs_text_open(EspfsText *text, const EspfsDocument *document, bool nul_ends_line);

/* Makes sure that the archive has not changed under what has been read, which must come before any
 * of that is shown. Returns false after any failure. */
bool espfs_text_check(EspfsText *text);

/* Checks, and moves the failure, if there was one, to *error. */
bool espfs_text_finish(EspfsText *text, GError **error);

/* Names the file in a failure to search it, if the failure is that file's. Returns false. */
bool espfs_blame_file(const char *path, GError **error);

/* The bytes of `span`, which lies in the document. They last until the next call on `text`. */
const uint8_t *espfs_text_load(EspfsText *text, EspfsSpan span);

/* Tells that the document is about to be read from end to end. */
void espfs_text_expect_scan(EspfsText *text);

/* Tells that what is read next lies scattered. */
void espfs_text_expect_jumps(EspfsText *text);

/* Where a step of a scan from `from` should end, if it needs `overhang` bytes beyond that. What is
 * loaded is used up first, or each hit would move the window. The first steps are short. */
uint64_t espfs_text_step_end(const EspfsText *text, uint64_t from, size_t overhang);

/* The end of the hole that `offset` lies in, or else `offset`. */
uint64_t espfs_text_hole_end(EspfsText *text, uint64_t offset);

/* The start of the line that holds `offset`, or `floor` if that is later. */
uint64_t espfs_text_line_start(EspfsText *text, uint64_t offset, uint64_t floor);

/* The offset of the first newline at or after `offset`, or the size of the document. */
uint64_t espfs_text_line_end(EspfsText *text, uint64_t offset);

/* The number, from 1, of the line that holds `offset`. Not for use with `nul_ends_line`. */
uint64_t espfs_text_line_number(EspfsText *text, uint64_t offset);
