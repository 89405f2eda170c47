/* Which files `espfs grep` searches, by their names. A file has to pass both GNU grep's options and
 * ripgrep's, each by the rules of its own program. */
#pragma once

#include "core/present/grep.h"

typedef struct GrepFilter GrepFilter;

GrepFilter *grep_filter_new(void);
void grep_filter_free(GrepFilter *filter);

/* --include or --exclude, --exclude-dir, -g, -t or -T, and --max-depth. */
void grep_filter_add_rule(GrepFilter *filter, const char *glob, bool include);
void grep_filter_exclude_directory(GrepFilter *filter, const char *glob);
bool grep_filter_add_glob(GrepFilter *filter, const char *glob, bool caseless, GError **error);
bool grep_filter_add_type(GrepFilter *filter, const char *type, bool include, GError **error);
void grep_filter_limit_depth(GrepFilter *filter, uint64_t depth);

bool grep_filter_is_empty(const GrepFilter *filter);

bool grep_filter_takes_operand(const GrepFilter *filter, const char *path, bool directory);

/* Fits EspfsGrepOptions. */
bool grep_filter_wants(const void *filter, const EspfsGrepRoot *root, const char *path);

/* A glob of --include that holds one of `characters`, or NULL. */
const char *grep_filter_include_with(const GrepFilter *filter, const char *characters);

/* Whether one of `globs` matches `path`, or a part of it that follows a slash. */
bool grep_any_glob_matches(const GPtrArray *globs, const char *path);
