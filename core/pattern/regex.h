/* Matching an expression in memory with PCRE2, in bounded time. */
#pragma once

#include "core/base/cancel.h"
#include "core/base/error.h"
#include "core/pattern/flags.h"
#include "core/pattern/span.h"

typedef struct EspfsRegex EspfsRegex;

/* `pattern` is in PCRE2's syntax. `longest` is NULL, or the same as ESPFS_POSIX_FOR_DFA writes it,
 * which asks for POSIX's choice among matches. Fails with EINVAL and a message that lacks an
 * object. */
EspfsRegex *espfs_regex_new(const GString *pattern, const GString *longest, EspfsQueryFlags flags,
                            GError **error);
void espfs_regex_free(EspfsRegex *regex);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsRegex, espfs_regex_free)

/* A line without its newline, or with ESPFS_QUERY_MULTILINE a whole text; or a part of that. Valid
 * UTF-8, unless the regex works on bytes. */
typedef struct {
    const uint8_t *bytes;
    size_t size;
    bool starts_line;
    bool ends_line;
    bool continues; /* it is cut short: a match could run on into what follows */
} EspfsSubject;

typedef enum {
    ESPFS_MATCH_FAILED,
    ESPFS_MATCH_NONE,
    ESPFS_MATCH_FOUND,
    ESPFS_MATCH_UNDECIDED, /* none starts before match->start, and from there more text is needed */
} EspfsMatchOutcome;

/* What one thread needs to match one regex, which must outlive it. */
typedef struct EspfsRegexRun EspfsRegexRun;

EspfsRegexRun *espfs_regex_run_new(const EspfsRegex *regex, const EspfsCancel *cancel);
void espfs_regex_run_free(EspfsRegexRun *run);

/* Finds the first match at or after `from`, which is not inside a character. With `any_end`,
 * spares the work of finding the longest where POSIX wants that. Fails with E2BIG if
 * that takes too much work or memory, again with a message that lacks an object. */
EspfsMatchOutcome espfs_regex_run_find(EspfsRegexRun *run, const EspfsSubject *subject, size_t from,
                                       bool any_end, EspfsSpan *match, GError **error);
