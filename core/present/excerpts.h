/* Lines picked from a list of files, once for each distinct content and on all cores.
 *
 * The caller plays the files in order. Ahead of it, batches of contents are picked from in the
 * order in which they lie, and their pieces recorded until the last file with that content has been
 * played. What does not fit the memory set aside, or fails, is picked from again as it is played.
 */
#pragma once

#include "core/pattern/plan.h"
#include "core/present/piece.h"
#include "core/search/result.h"
#include "core/search/text.h"

typedef struct EspfsExcerpts EspfsExcerpts;

/* Gives the pieces of a file's content to `sink`. `worker` is less than the number of threads,
 * and no two calls that overlap get the same one. */
typedef bool EspfsPick(void *data, unsigned worker, const EspfsResultFile *file,
                       const EspfsPieceSink *sink, GError **error);

/* `plan` foretells how much is read; if it is NULL, the counts of the files do. */
EspfsExcerpts *espfs_excerpts_new(EspfsStore *store, const EspfsPlan *plan,
                                  const EspfsResultFile *files, size_t count, unsigned threads,
                                  EspfsPick *pick, void *data);
void espfs_excerpts_free(EspfsExcerpts *excerpts);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsExcerpts, espfs_excerpts_free)

/* Does for the file at `index` what `pick` would. Indexes ascend from call to call. */
bool espfs_excerpts_play(EspfsExcerpts *excerpts, size_t index, const EspfsPieceSink *sink,
                         GError **error);

/* For an EspfsPick: gives a piece of `kind` whose bytes are `text`. */
bool espfs_emit_note(EspfsPieceKind kind, const char *text, const EspfsPieceSink *sink,
                     GError **error);

/* For an EspfsPick: gives `span` to `sink` in pieces like `piece`, of which only the first opens
 * and only the last closes. Its bytes, size and offset are overwritten. A failure is kept in
 * `text`.
 */
void espfs_emit_span(EspfsText *text, EspfsSpan span, EspfsPiece *piece,
                     const EspfsPieceSink *sink);
