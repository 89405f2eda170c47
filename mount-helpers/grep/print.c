#include "mount-helpers/grep/print.h"

#include "core/base/append.h"
#include "mount-helpers/cli/json.h"

enum {
    FLUSH_SIZE = 32 << 10
};

typedef enum {
    COLOUR_SELECTED_MATCH,
    COLOUR_CONTEXT_MATCH,
    COLOUR_NAME,
    COLOUR_LINE_NUMBER,
    COLOUR_OFFSET,
    COLOUR_SEPARATOR,
    COLOUR_COUNT,
} Colour;

/* As in GREP_COLORS, where "mt" stands for the first two. */
static const char *const default_colours[COLOUR_COUNT] = {
    "ms=01;31", "mc=01;31", "fn=35", "ln=32", "bn=32", "se=36",
};
enum {
    COLOUR_KEY = sizeof "ms=" - 1
};

struct GrepPrinter {
    const GrepSettings *settings;
    bool always_names;
    bool with_names; /* for the document at hand */
    bool headed;     /* its path stands above its lines */
    bool any_group;
    bool in_record;
    GString *out;
    GString *names[2]; /* how its lines begin, once known: those of context, and those selected */

    GStrv colour_settings;
    const char *colours[COLOUR_COUNT]; /* SGR parameters, or "" for none */
    Colour painting;                   /* of the match being printed, or COLOUR_COUNT */

    /* JSON needs a whole record to know how to write it. */
    GString *text;
    GArray *matches; /* of EspfsSpan, within `text` */
};

static void read_colours(GrepPrinter *printer)
{
    const char *variable = g_getenv("GREP_COLORS");
    printer->colour_settings = g_strsplit(variable ? variable : "", ":", -1);
    for (Colour colour = 0; colour < COLOUR_COUNT; colour++) {
        const char *chosen = default_colours[colour];
        for (char **setting = printer->colour_settings; *setting; setting++)
            if (strncmp(*setting, default_colours[colour], COLOUR_KEY) == 0 ||
                (colour <= COLOUR_CONTEXT_MATCH && g_str_has_prefix(*setting, "mt=")))
                chosen = *setting;
        printer->colours[colour] = chosen + COLOUR_KEY;
    }
}

GrepPrinter *grep_printer_new(const GrepSettings *settings, bool with_names)
{
    GrepPrinter *printer = g_new(GrepPrinter, 1);
    *printer = (GrepPrinter){
        .settings = settings,
        .always_names = with_names,
        .out = g_string_new(NULL),
        .names = {g_string_new(NULL), g_string_new(NULL)},
        .painting = COLOUR_COUNT,
        .text = g_string_new(NULL),
        .matches = g_array_new(FALSE, FALSE, sizeof(EspfsSpan)),
    };
    read_colours(printer);
    return printer;
}

void grep_printer_free(GrepPrinter *printer)
{
    if (!printer)
        return;
    g_string_free(printer->out, TRUE);
    g_string_free(printer->names[false], TRUE);
    g_string_free(printer->names[true], TRUE);
    g_string_free(printer->text, TRUE);
    g_array_unref(printer->matches);
    g_strfreev(printer->colour_settings);
    g_free(printer);
}

static void flush(GrepPrinter *printer)
{
    cli_write(printer->out->str, printer->out->len);
    g_string_truncate(printer->out, 0);
    if (printer->settings->line_buffered)
        cli_flush();
}

static void end_line(GrepPrinter *printer, char end)
{
    g_string_append_c(printer->out, end);
    flush(printer);
}

static void change_colour(GrepPrinter *printer, Colour colour)
{
    if (printer->painting != COLOUR_COUNT)
        g_string_append(printer->out, "\033[m\033[K");
    printer->painting = colour != COLOUR_COUNT && *printer->colours[colour] ? colour : COLOUR_COUNT;
    if (printer->painting != COLOUR_COUNT)
        g_string_append_printf(printer->out, "\033[%sm\033[K", printer->colours[colour]);
}

/* Ends the colour in use, and starts another unless that is COLOUR_COUNT. */
static inline void paint(GrepPrinter *printer, Colour colour)
{
    if (printer->settings->colour)
        change_colour(printer, colour);
}

static void append_painted(GrepPrinter *printer, Colour colour, const char *text)
{
    paint(printer, colour);
    g_string_append(printer->out, text);
    paint(printer, COLOUR_COUNT);
}

static inline void append_separator(GrepPrinter *printer, char separator)
{
    paint(printer, COLOUR_SEPARATOR);
    g_string_append_c(printer->out, separator);
    paint(printer, COLOUR_COUNT);
}

static void append_name(GrepPrinter *printer, const char *path, char separator)
{
    if (!printer->with_names)
        return;
    append_painted(printer, COLOUR_NAME, path);
    if (printer->settings->nul_after_name)
        g_string_append_c(printer->out, '\0');
    else
        append_separator(printer, separator);
}

static inline char separator_of(const EspfsPiece *piece)
{
    return piece->selected ? ':' : '-';
}

/* Works out what a line's name looks like once for each document. */
static void append_line_name(GrepPrinter *printer, const char *path, const EspfsPiece *piece)
{
    GString *name = printer->names[piece->selected];
    if (name->len > 0) {
        espfs_append(printer->out, name->str, name->len);
        return;
    }
    const size_t start = printer->out->len;
    append_name(printer, path, separator_of(piece));
    espfs_append(name, printer->out->str + start, printer->out->len - start);
}

static void append_position(GrepPrinter *printer, Colour colour, uint64_t number, char separator)
{
    paint(printer, colour);
    espfs_append_number(printer->out, number);
    append_separator(printer, separator);
}

static void print_plain_piece(GrepPrinter *printer, const char *path, const EspfsPiece *piece)
{
    if (piece->opens) {
        const char separator = separator_of(piece);
        const GrepSettings *settings = printer->settings;
        const bool of_match =
            settings->selection.show == ESPFS_SHOW_LINE_PER_MATCH && piece->column;
        if (!printer->headed)
            append_line_name(printer, path, piece);
        if (settings->selection.number)
            append_position(printer, COLOUR_LINE_NUMBER, piece->line, separator);
        if (piece->column)
            append_position(printer, COLOUR_LINE_NUMBER, piece->column, separator);
        if (settings->byte_offsets)
            append_position(printer, COLOUR_OFFSET,
                            piece->offset + (of_match ? piece->column - 1 : 0), separator);
    }
    if (!piece->resumes)
        paint(printer, !piece->match     ? COLOUR_COUNT
                       : piece->selected ? COLOUR_SELECTED_MATCH
                                         : COLOUR_CONTEXT_MATCH);
    espfs_append(printer->out, piece->bytes, piece->size);
    if (piece->closes) {
        paint(printer, COLOUR_COUNT);
        end_line(printer, '\n');
    } else if (printer->out->len >= FLUSH_SIZE) {
        flush(printer);
    }
}

static void append_json_number(GString *out, const char *prefix, uint64_t number)
{
    espfs_append_number(g_string_append(out, prefix), number);
}

static void begin_object(GrepPrinter *printer, const char *type, const char *path)
{
    g_string_append_printf(printer->out, "{\"type\":\"%s\"", type);
    cli_json_string(printer->out, "path", path, strlen(path));
}

static void end_object(GrepPrinter *printer)
{
    g_string_append_c(printer->out, '}');
    end_line(printer, '\n');
}

static void print_json_record(GrepPrinter *printer, const char *path, const EspfsPiece *last)
{
    GString *out = printer->out;
    begin_object(printer, last->selected ? "match" : "context", path);
    append_json_number(out, ",\"line\":", last->line);
    append_json_number(out, ",\"offset\":", last->offset + last->size - printer->text->len);
    cli_json_string(out, "text", printer->text->str, printer->text->len);
    g_string_append(out, ",\"matches\":[");
    for (guint i = 0; i < printer->matches->len; i++) {
        const EspfsSpan *match = &g_array_index(printer->matches, EspfsSpan, i);
        append_json_number(out, i > 0 ? ",{\"start\":" : "{\"start\":", match->start);
        append_json_number(out, ",\"end\":", match->end);
        g_string_append_c(out, '}');
    }
    g_string_append_c(out, ']');
    end_object(printer);
}

static void print_json_piece(GrepPrinter *printer, const char *path, const EspfsPiece *piece)
{
    GArray *matches = printer->matches;
    if (piece->opens) {
        g_string_truncate(printer->text, 0);
        g_array_set_size(matches, 0);
    }
    if (piece->match && !piece->resumes)
        g_array_append_vals(matches, &(EspfsSpan){.start = printer->text->len}, 1);
    espfs_append(printer->text, piece->bytes, piece->size);
    if (piece->match)
        g_array_index(matches, EspfsSpan, matches->len - 1).end = printer->text->len;
    if (piece->closes)
        print_json_record(printer, path, piece);
}

static void begin_group(GrepPrinter *printer, const char *path)
{
    const GrepSettings *settings = printer->settings;
    if (settings->json)
        return;
    if (settings->heading && !printer->headed) {
        if (printer->any_group)
            end_line(printer, '\n');
        if (printer->with_names)
            grep_print_name(printer, path);
        printer->headed = true;
    } else if (printer->any_group && settings->group_separator) {
        append_painted(printer, COLOUR_SEPARATOR, settings->group_separator);
        end_line(printer, '\n');
    }
    printer->any_group = true;
}

void grep_print_begin(GrepPrinter *printer, bool is_member)
{
    printer->with_names = printer->always_names || (is_member && !printer->settings->name_key);
    printer->headed = false;
    g_string_truncate(printer->names[false], 0);
    g_string_truncate(printer->names[true], 0);
}

void grep_print_piece(GrepPrinter *printer, const char *path, const EspfsPiece *piece)
{
    printer->in_record = piece->kind == ESPFS_PIECE_TEXT && !piece->closes;
    if (piece->kind == ESPFS_PIECE_GAP)
        begin_group(printer, path);
    else if (printer->settings->json)
        print_json_piece(printer, path, piece);
    else
        print_plain_piece(printer, path, piece);
}

void grep_print_abort(GrepPrinter *printer)
{
    if (printer->in_record && !printer->settings->json) {
        paint(printer, COLOUR_COUNT);
        end_line(printer, '\n');
    }
    printer->in_record = false;
}

void grep_print_count(GrepPrinter *printer, const char *path, uint64_t count)
{
    if (printer->settings->json) {
        begin_object(printer, "count", path);
        append_json_number(printer->out, ",\"count\":", count);
        end_object(printer);
    } else {
        append_name(printer, path, ':');
        espfs_append_number(printer->out, count);
        end_line(printer, '\n');
    }
}

void grep_print_name(GrepPrinter *printer, const char *path)
{
    if (printer->settings->json) {
        begin_object(printer, "file", path);
        end_object(printer);
    } else {
        append_painted(printer, COLOUR_NAME, path);
        end_line(printer, printer->settings->nul_after_name ? '\0' : '\n');
    }
}

void grep_print_binary_match(GrepPrinter *printer, const char *path)
{
    printer->any_group |= !printer->settings->heading;
    if (printer->settings->json) {
        begin_object(printer, "binary", path);
        end_object(printer);
    } else {
        cli_warn("%s: binary file matches", path);
    }
}
