/* Standard output and messages. */
#include "mount-helpers/cli/cli.h"

#include <inttypes.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

void cli_escape(GString *out, const char *text)
{
    while (*text) {
        const gunichar character = g_utf8_get_char_validated(text, -1);
        if (g_unichar_validate(character) && !g_unichar_iscntrl(character)) {
            g_string_append_unichar(out, character);
            text += g_unichar_to_utf8(character, NULL);
            continue;
        }
        const unsigned char byte = (unsigned char)*text++;
        if (byte == '\n')
            g_string_append(out, "\\n");
        else if (byte == '\t')
            g_string_append(out, "\\t");
        else if (byte == '\r')
            g_string_append(out, "\\r");
        else
            g_string_append_printf(out, "\\%03o", byte);
    }
}

void cli_append_time(GString *line, int64_t mtime)
{
    const time_t seconds = (time_t)mtime;
    struct tm local;
    char text[64];
    if (seconds == mtime && localtime_r(&seconds, &local) &&
        strftime(text, sizeof text, "%F %T", &local))
        g_string_append(line, text);
    else
        g_string_append_printf(line, "%" PRId64 " seconds", mtime);
}

void cli_warn(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *message = g_strdup_vprintf(format, args);
    va_end(args);

    g_autoptr(GString) line = g_string_new("espfs: ");
    cli_escape(line, message);
    g_string_append_c(line, '\n');
    cli_flush();
    fputs(line->str, stderr);
}

int cli_fail(const GError *error)
{
    cli_warn("%s", error->message);
    return CLI_FAILED;
}

/* Other threads may be running, so no exit handler is. */
static _Noreturn void output_failed(void)
{
    if (errno != EPIPE)
        fprintf(stderr, "espfs: standard output: %s\n", g_strerror(errno));
    _exit(CLI_FAILED);
}

void cli_write(const void *bytes, size_t size)
{
    if (size > 0 && fwrite(bytes, 1, size, stdout) != size)
        output_failed();
}

void cli_printf(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    const int written = vprintf(format, args);
    va_end(args);
    if (written < 0)
        output_failed();
}

void cli_flush(void)
{
    if (fflush(stdout) != 0 || ferror(stdout))
        output_failed();
}
