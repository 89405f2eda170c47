/* POSIX expressions, as GNU grep reads them, in PCRE2's syntax. */
#pragma once

#include "core/base/error.h"
#include "core/pattern/flags.h"

typedef enum {
    ESPFS_POSIX_PLAIN,
    /* With xx* for x+. PCRE2's DFA matcher has a state for each count of a repeated character, so
     * .*a.+ would take cubic time. */
    ESPFS_POSIX_FOR_DFA,
} EspfsPosixForm;

/* `flags` holds ESPFS_QUERY_EXTENDED or ESPFS_QUERY_BASIC. Unless it holds ESPFS_QUERY_BYTES,
 * `pattern` is valid UTF-8. The result matches the same strings, but prefers other ones: the caller
 * has to look for the longest. Fails with EINVAL. */
GString *espfs_posix_translate(const char *pattern, size_t size, EspfsQueryFlags flags,
                               EspfsPosixForm form, GError **error);
