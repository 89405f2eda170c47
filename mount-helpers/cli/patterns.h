/* Patterns on the command line: what they mean, and lists of them as arrays of GBytes. */
#pragma once

#include "core/base/error.h"
#include "core/pattern/flags.h"
#include "mount-helpers/cli/cli.h"

enum {
    PATTERNS_HEX = CLI_LONG_ONLY,
    PATTERNS_OWN_KEYS, /* from here on, a command numbers its other options */
};

/* clang-format off */
#define PATTERNS_OPTIONS \
    {'i', "ignore-case", NULL, "ignore case, by Unicode simple case folding"}, \
    {'w', "word-regexp", NULL, "match whole words only"}, \
    {'I', NULL, NULL, "skip binary files, which are those with a NUL byte"}, \
    {'P', "perl-regexp", NULL, "PATTERN is a PCRE2 expression, matched line by line"}, \
    {'z', "decode", NULL, "open compressed files, and heed byte order marks"}, \
    {PATTERNS_HEX, "hex", NULL, "PATTERN is written as pairs of hex digits"}
/* clang-format on */

/* What PATTERNS_OPTIONS ask for. */
EspfsQueryFlags patterns_flags(const CliArguments *arguments);

GPtrArray *patterns_new(void);

/* Adds each line of an argument. As in grep, a final newline is followed by an empty pattern. */
void patterns_add_argument(GPtrArray *patterns, const char *argument);

/* Adds each line of a file; "-" is standard input. Warns of a byte order mark or CR LF. */
bool patterns_add_file(GPtrArray *patterns, const char *path, GError **error);
