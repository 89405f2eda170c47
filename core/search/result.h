/* Running a query, and what comes of it.
 *
 * The hits of a literal are all its occurrences, which may overlap and span lines. Those of an
 * expression are the matches that `grep -aobP` prints: within a line, not empty, not overlapping.
 *
 * With ESPFS_QUERY_DECODED the text of a file is its documents (decoding.h), one after another, and
 * no hit spans two. A document that cannot be had fails the search with EBADMSG.
 *
 * A result is exact or an error. It is immutable, any number of threads may share it, and it must
 * not outlive its archive. Cancelled work ends within a fraction of a second and keeps nothing: a
 * caller that is interrupted often should run it on a thread of its own, and only stop waiting. */
#pragma once

#include "core/archive/archive.h"
#include "core/base/cancel.h"
#include "core/pattern/query.h"
#include "core/search/document.h"
#include "core/search/result_file.h"

typedef struct EspfsResult EspfsResult;

/* The regular files to search. Symlinks are not followed. */
typedef struct {
    uint64_t entry;            /* a directory, or one file */
    const EspfsResult *within; /* if not NULL, only the files that are in this result */
    /* Only files that every user may read, in directories from `entry` down that every user may
     * list and enter, and only if all may enter those from `public_root` down to `entry`. */
    bool public_only;
    uint64_t public_root;
    /* If not 0, the offsets of more hits than this will not be asked for, which saves memory. */
    uint64_t max_hits;
} EspfsScope;

/* A document of a file, and where it lies in the file's text. */
typedef struct {
    const char *member; /* what follows the file's path in its name; may be empty */
    uint64_t start;
    uint64_t end;
} EspfsResultPart;

/* `cancel` may be NULL, and is polled from several threads. Fails with E2BIG if an expression needs
 * too much work or memory on some line. The result keeps a reference to `query`, and none to
 * `scope->within`. */
EspfsResult *espfs_search(EspfsArchive *archive, EspfsQuery *query, const EspfsScope *scope,
                          const EspfsCancel *cancel, GError **error);

void espfs_result_free(EspfsResult *result);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsResult, espfs_result_free)

EspfsArchive *espfs_result_archive(const EspfsResult *result);

/* The number of hits in all files. */
uint64_t espfs_result_count(const EspfsResult *result);

/* The files with a hit, sorted bytewise by path, so those below one directory are adjacent. */
const EspfsResultFile *espfs_result_files(const EspfsResult *result, size_t *count);

/* The index of the first file whose path is not less than `path`, or the number of files. */
size_t espfs_result_lower_bound(const EspfsResult *result, const char *path);

/* Writes the offsets of the first hits of `file` at or after `from`, ascending. *count is less than
 * `capacity` only if there are no more. May fail with EFBIG past the scope's `max_hits`. */
bool espfs_result_offsets(const EspfsResult *result, const EspfsResultFile *file, uint64_t from,
                          uint64_t *offsets, size_t capacity, size_t *count,
                          const EspfsCancel *cancel, GError **error);

/* The first part of `file` that has hits and ends after `offset`. Returns false if none does. */
bool espfs_result_part(const EspfsResult *result, const EspfsResultFile *file, uint64_t offset,
                       EspfsResultPart *part);

/* Gives `sink` all documents of `file` again. */
bool espfs_result_documents(const EspfsResult *result, const EspfsResultFile *file,
                            const EspfsDocumentSink *sink, const EspfsCancel *cancel,
                            GError **error);

/* The heap bytes that the result holds, for a cache's accounts. They never change. */
size_t espfs_result_memory(const EspfsResult *result);
