/* Relative paths in their plain form: no empty, "." or ".." component. The top is "". */
#pragma once

#include "core/base/error.h"

/* Appends one component. */
void espfs_path_push(GString *path, const char *name);

/* Appends the components of `tail`, less the empty ones and ".". Returns false at a "..". */
bool espfs_path_join(GString *path, const char *tail);

/* Whether `path` is `ancestor` or lies below it. */
bool espfs_path_within(const char *path, const char *ancestor);
