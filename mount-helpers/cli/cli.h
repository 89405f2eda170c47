/* What the commands share: options, messages, standard output and opening an archive.
 *
 * Arguments and names are bytes. The program never sets a locale for them. */
#pragma once

#include "core/archive/archive.h"

/* Exit statuses. */
enum {
    CLI_DONE = 0,
    CLI_NEGATIVE = 1, /* no match, damage found, or some input skipped */
    CLI_FAILED = 2,
};

/* The first key for options that have no letter. */
enum {
    CLI_LONG_ONLY = 256
};

/* One row of the table that drives both parsing and --help. A row of zeros ends the table. */
typedef struct {
    int key;           /* the short option's letter, or a number from CLI_LONG_ONLY up */
    const char *name;  /* the long option without its dashes, or NULL */
    const char *value; /* as --help calls it; NULL for a flag; in brackets if optional */
    const char *help;  /* NULL makes the row an alias that --help does not show */
} CliOption;

/* One option as it was given. */
typedef struct {
    const CliOption *option;
    const char *value; /* NULL for a flag, or if an optional value was left out */
} CliSetting;

typedef struct CliCommand CliCommand;

typedef struct {
    const CliCommand *command;
    CliSetting *settings; /* in the order given */
    size_t setting_count;
    char **operands; /* ended by a NULL */
    size_t operand_count;
} CliArguments;

#define CLI_UNLIMITED SIZE_MAX

/* --help and --version are added to every command, and so is -h unless it has its own. */
struct CliCommand {
    const char *name;        /* "ls"; a name with a dot, as "fsck.espfs", is a program of its own */
    const char *summary;     /* a few words, for `espfs --help` */
    const char *usage;       /* what follows the name: "[OPTION...] ARCHIVE"; a line per form */
    const char *description; /* wrapped at 80 columns, without a final newline */
    const CliOption *options; /* may be NULL */
    size_t min_operands;
    size_t max_operands;
    int usage_status; /* for a wrong command line; 0 means CLI_FAILED */
    int (*run)(const CliArguments *arguments);
};

/* Parses argv[1..], runs the command and returns its status. */
int cli_run(const CliCommand *command, int argc, char **argv);

/* Whether the option was given, and the last value that it was given, or NULL. */
bool cli_has(const CliArguments *arguments, int key);
const char *cli_value(const CliArguments *arguments, int key);

/* These leave *result alone if the option was not given. A size is a number of bytes with an
 * optional K, M, G or T, which are powers of 1024. Errors name the option. */
bool cli_number(const CliArguments *arguments, int key, uint64_t min, uint64_t max,
                uint64_t *result, GError **error);
bool cli_size(const CliArguments *arguments, int key, uint64_t *result, GError **error);

/* Reports a wrong command line, with a pointer to --help, and returns the status for it. */
int cli_usage_error(const CliCommand *command, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* Prints "espfs: " and the message on stderr as one line, escaped, after flushing stdout. */
void cli_warn(const char *format, ...) G_GNUC_PRINTF(1, 2);

/* The same for an error's message. Returns CLI_FAILED. */
int cli_fail(const GError *error);

/* Appends `text` in a form that is safe on a terminal: control characters and bytes that are not
 * UTF-8 become \n, \t, \r or \ooo. */
void cli_escape(GString *out, const char *text);

/* Appends the local date and time; call tzset() first. A time that the calendar cannot hold is
 * given in seconds, still as two fields. */
void cli_append_time(GString *line, int64_t mtime);

/* Buffered standard output, from any thread. A failed write ends the process with a message and
 * CLI_FAILED; a closed pipe ends it quietly, by SIGPIPE. main() flushes at the end. */
void cli_write(const void *bytes, size_t size);
void cli_printf(const char *format, ...) G_GNUC_PRINTF(1, 2);
void cli_flush(void);

/* An archive that fails with an error, not with SIGBUS, if its file is cut while it is open. At
 * most one may be open at a time, and no other thread may run while it is opened. Hold it as
 * g_autoptr(CliArchive). */
typedef EspfsArchive CliArchive;
CliArchive *cli_archive_open(const char *path, size_t cache_size, GError **error);
void cli_archive_close(CliArchive *archive);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(CliArchive, cli_archive_close)
