/* A query: what to look for, compiled. It is immutable, and any number of threads may share it.
 *
 * Text and patterns are taken as UTF-8. A byte that is not part of a valid sequence matches only
 * itself, has no case and is no part of a word; an expression that holds one works on bytes. */
#pragma once

#include "core/base/error.h"
#include "core/pattern/flags.h"

typedef struct EspfsQuery EspfsQuery;

/* Quick enough for a lookup, and reads no archive. Fails with EINVAL for an empty pattern, bad hex
 * or a bad expression. */
EspfsQuery *espfs_query_new(const void *pattern, size_t size, EspfsQueryFlags flags,
                            GError **error);

/* A query for any of `patterns`, an array of GBytes, as grep takes them: there may be none, none
 * holds a newline without ESPFS_QUERY_MULTILINE, and an empty one matches every line. Only grep.h
 * takes such a query. */
EspfsQuery *espfs_query_new_any(const GPtrArray *patterns, EspfsQueryFlags flags, GError **error);

/* Whether ESPFS_QUERY_MULTILINE was given, and makes a difference to some pattern. */
bool espfs_query_spans_lines(const EspfsQuery *query);

EspfsQuery *espfs_query_ref(EspfsQuery *query);
void espfs_query_unref(EspfsQuery *query);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsQuery, espfs_query_unref)
