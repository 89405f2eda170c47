/* Globs as ripgrep reads them: * and ? stay within a name, ** spans directories, and {a,b} is
 * either. */
#pragma once

#include "core/base/error.h"

/* The result matches whole strings of bytes. Fails with EINVAL and a bare cause. */
GRegex *grep_glob_compile(const char *glob, bool caseless, GError **error);
