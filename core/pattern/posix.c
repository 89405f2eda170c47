#include "core/pattern/posix.h"

#include "core/pattern/classes.h"

#include <errno.h>

#define WORD "[" ESPFS_CLASS_WORD "]"

enum {
    MAX_REPEAT = 32767
};

typedef enum {
    LAST_NOTHING, /* at the start of the expression, of a group or of an alternative */
    LAST_ANCHOR,
    LAST_ATOM,
    LAST_REPEAT,
} Last;

typedef struct {
    const char *at;
    const char *end;
    EspfsQueryFlags flags;
    EspfsPosixForm form;
    bool extended;
    GString *out;
    GArray *groups; /* where in `out` each open group starts */
    Last last;
    size_t last_start; /* where in `out` the thing starts that a quantifier would repeat */
    const char *fault;
} Translator;

static void reject(Translator *translator, const char *fault)
{
    if (!translator->fault)
        translator->fault = fault;
    translator->at = translator->end;
}

static bool sees(const Translator *translator, const char *text)
{
    const size_t length = strlen(text);
    return (size_t)(translator->end - translator->at) >= length &&
           memcmp(translator->at, text, length) == 0;
}

static bool skip(Translator *translator, const char *text)
{
    if (!sees(translator, text))
        return false;
    translator->at += strlen(text);
    return true;
}

/* An operator that takes a backslash in a basic expression, and none in an extended one. */
static bool skip_operator(Translator *translator, char symbol)
{
    const char text[] = {'\\', symbol, '\0'};
    return skip(translator, translator->extended ? text + 1 : text);
}

static void emit(Translator *translator, Last kind, const char *text)
{
    translator->last = kind;
    translator->last_start = translator->out->len;
    g_string_append(translator->out, text);
}

static void copy_character(Translator *translator)
{
    const char *start = translator->at;
    translator->at =
        translator->flags & ESPFS_QUERY_BYTES ? start + 1 : g_utf8_offset_to_pointer(start, 1);
    if (g_ascii_ispunct(*start))
        g_string_append_c(translator->out, '\\');
    g_string_append_len(translator->out, start, translator->at - start);
}

static void emit_literal(Translator *translator)
{
    emit(translator, LAST_ATOM, "");
    copy_character(translator);
}

/* In PCRE2 a second quantifier modifies the first, and an anchor takes none. */
static void emit_repeat(Translator *translator, const char *quantifier)
{
    if (translator->last == LAST_NOTHING)
        return;
    if (translator->last != LAST_ATOM) {
        g_string_insert(translator->out, (gssize)translator->last_start, "(?:");
        g_string_append_c(translator->out, ')');
    }
    g_string_append(translator->out, quantifier);
    translator->last = LAST_REPEAT;
}

static void emit_at_least(Translator *translator, int least)
{
    const char *atom = translator->out->str + translator->last_start;
    const bool split =
        translator->form == ESPFS_POSIX_FOR_DFA && translator->last == LAST_ATOM && *atom != '(';
    const size_t size = translator->out->len - translator->last_start;
    g_autofree char *quantifier = g_strdup_printf(split ? "{%d}" : "{%d,}", least);
    emit_repeat(translator, least == 1 && !split ? "+" : quantifier);
    if (split) {
        g_string_append_len(translator->out, translator->out->str + translator->last_start,
                            (gssize)size);
        g_string_append_c(translator->out, '*');
    }
}

/* Returns -1 if there are no digits. */
static int read_number(Translator *translator)
{
    int number = -1;
    for (; translator->at < translator->end && g_ascii_isdigit(*translator->at); translator->at++)
        number = MIN(MAX(number, 0) * 10 + (*translator->at - '0'), MAX_REPEAT + 1);
    return number;
}

/* After the opening brace. */
static void translate_interval(Translator *translator)
{
    const char *body = translator->at;
    const int least = read_number(translator);
    const bool range = skip(translator, ",");
    const int most = range ? read_number(translator) : least;
    const bool closed = skip_operator(translator, '}');
    if (!closed && translator->extended) {
        translator->at = body;
        emit(translator, LAST_ATOM, "\\{");
    } else if (!closed || (least < 0 && !range) || (most >= 0 && least > most)) {
        reject(translator, "invalid content of braces");
    } else if (MAX(least, most) > MAX_REPEAT) {
        reject(translator, "a repeat count is too large");
    } else if (most < 0) {
        emit_at_least(translator, MAX(least, 0));
    } else {
        g_autofree char *quantifier = g_strdup_printf("{%d,%d}", MAX(least, 0), most);
        emit_repeat(translator, quantifier);
    }
}

static bool translate_quantifier(Translator *translator)
{
    if (!translator->extended && translator->last <= LAST_ANCHOR)
        return false;
    if (skip(translator, "*"))
        emit_repeat(translator, "*");
    else if (skip_operator(translator, '+'))
        emit_at_least(translator, 1);
    else if (skip_operator(translator, '?'))
        emit_repeat(translator, "?");
    else if (skip_operator(translator, '{'))
        translate_interval(translator);
    else
        return false;
    return true;
}

/* The C library has all digits but 0 to 9 for letters, which no property of PCRE2 can say. */
static void append_foreign_digits(GString *out)
{
    enum {
        FIRST = 0x660,
        END = 0x20000,
    };
    /* Digits come ten in a row, so a look at every tenth character meets each set once. */
    for (gunichar character = FIRST; character < END; character += 10)
        if (g_unichar_isdigit(character)) {
            const gunichar zero = character - (gunichar)g_unichar_digit_value(character);
            g_string_append_printf(out, "\\x{%X}-\\x{%X}", zero, zero + 9);
        }
}

/* After "[:". A class that is given by what it lacks is not written, but narrows *lacked. */
static void translate_named_class(Translator *translator, const char **lacked)
{
    static const struct {
        const char *name;
        const char *members;
        const char *others;
    } classes[] = {
        {"alnum:]", ESPFS_CLASS_ALNUM, NULL},     {"alpha:]", ESPFS_CLASS_LETTER, NULL},
        {"blank:]", ESPFS_CLASS_BLANK, NULL},     {"cntrl:]", ESPFS_CLASS_CNTRL, NULL},
        {"lower:]", ESPFS_CLASS_LOWER, NULL},     {"upper:]", ESPFS_CLASS_UPPER, NULL},
        {"space:]", ESPFS_CLASS_SPACE, NULL},     {"digit:]", "0-9", NULL},
        {"xdigit:]", "0-9A-Fa-f", NULL},          {"print:]", NULL, ESPFS_CLASS_NOT_PRINT},
        {"graph:]", NULL, ESPFS_CLASS_NOT_GRAPH}, {"punct:]", NULL, ESPFS_CLASS_NOT_PUNCT},
    };
    const bool any_case = translator->flags & ESPFS_QUERY_CASELESS &&
                          (skip(translator, "lower:]") || skip(translator, "upper:]"));
    for (size_t i = 0; i < G_N_ELEMENTS(classes); i++) {
        const bool alpha = strcmp(classes[i].name, "alpha:]") == 0;
        if (any_case ? !alpha : !skip(translator, classes[i].name))
            continue;
        if (translator->flags & ESPFS_QUERY_BYTES) {
            g_string_append_printf(translator->out, "[:%s", classes[i].name);
        } else if (classes[i].members) {
            g_string_append(translator->out, classes[i].members);
            if (alpha)
                append_foreign_digits(translator->out);
        } else if (!*lacked || g_str_has_prefix(*lacked, classes[i].others)) {
            *lacked = classes[i].others; /* each of these extends the one before */
        }
        return;
    }
    reject(translator, "invalid character class name");
}

/* A character in brackets, perhaps written [.c.] or [=c=]. */
static void translate_element(Translator *translator)
{
    const char *closer = skip(translator, "[.") ? ".]" : skip(translator, "[=") ? "=]" : "";
    if (translator->at == translator->end) {
        reject(translator, "unmatched [");
        return;
    }
    copy_character(translator);
    if (!skip(translator, closer))
        reject(translator, "invalid collating element");
}

static bool sees_range(const Translator *translator)
{
    return sees(translator, "-") && !sees(translator, "-]");
}

/* Rewrites the members that end the output as a class, which also has all that is not in `lacked`
 * unless that is NULL. */
static void close_brackets(Translator *translator, bool negated, const char *lacked)
{
    GString *out = translator->out;
    g_autoptr(GString) members = g_string_new_len(out->str + translator->last_start,
                                                  (gssize)(out->len - translator->last_start));
    g_string_truncate(out, translator->last_start);
    if (lacked && members->len == 0) {
        g_string_append_printf(out, negated ? "[%s]" : "[^%s]", lacked);
        return;
    }
    if (lacked)
        g_string_append_printf(out, negated ? "(?:(?![^%s])" : "(?:(?!(?![^%s])", lacked);
    g_string_append(out, negated || lacked ? "[^" : "[");
    g_string_append_c(g_string_append_len(out, members->str, (gssize)members->len), ']');
    if (lacked)
        g_string_append(out, negated ? ")" : ")(?s:.))");
}

/* After the opening bracket. */
static void translate_brackets(Translator *translator)
{
    const char *body = translator->at;
    const bool negated = skip(translator, "^");
    const char *lacked = NULL;
    emit(translator, LAST_ATOM, "");
    do {
        if (skip(translator, "[:")) {
            translate_named_class(translator, &lacked);
        } else {
            translate_element(translator);
            if (sees_range(translator)) {
                g_string_append_c(translator->out, *translator->at++);
                translate_element(translator);
            }
        }
        if (sees_range(translator))
            reject(translator, "invalid range end");
    } while (!translator->fault && !skip(translator, "]"));
    close_brackets(translator, negated, lacked);
    if (translator->at - body > 3 && body[0] == ':' && translator->at[-2] == ':')
        reject(translator, "a character class is written [[:space:]], not [:space:]");
}

/* After the backslash. */
static void translate_escape(Translator *translator)
{
    static const struct {
        const char *letter;
        Last kind;
        const char *for_bytes;
        const char *for_utf8;
    } escapes[] = {
        {"w", LAST_ATOM, "\\w", WORD},
        {"W", LAST_ATOM, "\\W", "[^" ESPFS_CLASS_WORD "]"},
        {"s", LAST_ATOM, "\\s", "[" ESPFS_CLASS_SPACE "]"},
        {"S", LAST_ATOM, "\\S", "[^" ESPFS_CLASS_SPACE "]"},
        {"b", LAST_ANCHOR, "\\b", "(?!(?<=" WORD ")" WORD ")(?!(?<!" WORD ")(?!" WORD "))"},
        {"B", LAST_ANCHOR, "\\B", "(?!(?<!" WORD ")" WORD ")(?!(?<=" WORD ")(?!" WORD "))"},
        {"<", LAST_ANCHOR, "\\b(?=\\w)", "(?<!" WORD ")(?=" WORD ")"},
        {">", LAST_ANCHOR, "\\b(?<=\\w)", "(?<=" WORD ")(?!" WORD ")"},
        {"`", LAST_ANCHOR, "(?-m:^)", "(?-m:^)"},
        {"'", LAST_ANCHOR, "(?-m:$)", "(?-m:$)"},
    };
    const bool bytes = translator->flags & ESPFS_QUERY_BYTES;
    for (size_t i = 0; i < G_N_ELEMENTS(escapes); i++)
        if (skip(translator, escapes[i].letter)) {
            emit(translator, escapes[i].kind, bytes ? escapes[i].for_bytes : escapes[i].for_utf8);
            return;
        }
    if (translator->at == translator->end) {
        reject(translator, "trailing backslash");
    } else if (translator->flags & ESPFS_QUERY_MULTILINE && skip(translator, "n")) {
        emit(translator, LAST_ATOM, "\\n");
    } else if (*translator->at >= '1' && *translator->at <= '9') {
        const char reference[] = {'\\', 'g', '{', *translator->at++, '}', '\0'};
        emit(translator, LAST_ATOM, reference);
    } else {
        emit_literal(translator);
    }
}

static void close_group(Translator *translator)
{
    GArray *groups = translator->groups;
    if (groups->len > 0) {
        emit(translator, LAST_ATOM, ")");
        translator->last_start = g_array_index(groups, size_t, groups->len - 1);
        g_array_set_size(groups, groups->len - 1);
    } else if (translator->extended) {
        emit(translator, LAST_ATOM, "\\)");
    } else {
        reject(translator, "unmatched \\)");
    }
}

static bool sees_end_anchor(const Translator *translator)
{
    return sees(translator, "$") &&
           (translator->extended || translator->at + 1 == translator->end ||
            sees(translator, "$\\)") || sees(translator, "$\\|"));
}

static void translate_item(Translator *translator)
{
    if (skip_operator(translator, '(')) {
        emit(translator, LAST_NOTHING, "(");
        g_array_append_val(translator->groups, translator->last_start);
    } else if (skip_operator(translator, ')')) {
        close_group(translator);
    } else if (skip_operator(translator, '|')) {
        emit(translator, LAST_NOTHING, "|");
    } else if ((translator->extended || translator->last == LAST_NOTHING) &&
               skip(translator, "^")) {
        emit(translator, LAST_ANCHOR, "^");
    } else if (sees_end_anchor(translator)) {
        translator->at++;
        emit(translator, LAST_ANCHOR, "$");
    } else if (skip(translator, ".")) {
        emit(translator, LAST_ATOM, ".");
    } else if (skip(translator, "[")) {
        translate_brackets(translator);
    } else if (skip(translator, "\\")) {
        translate_escape(translator);
    } else {
        emit_literal(translator);
    }
}

GString *espfs_posix_translate(const char *pattern, size_t size, EspfsQueryFlags flags,
                               EspfsPosixForm form, GError **error)
{
    g_autoptr(GString) out = g_string_new(NULL);
    g_autoptr(GArray) groups = g_array_new(FALSE, FALSE, sizeof(size_t));
    Translator translator = {
        .at = pattern,
        .end = pattern + size,
        .flags = flags,
        .form = form,
        .extended = flags & ESPFS_QUERY_EXTENDED,
        .out = out,
        .groups = groups,
    };
    while (translator.at < translator.end)
        if (!translate_quantifier(&translator))
            translate_item(&translator);
    if (groups->len > 0)
        reject(&translator, translator.extended ? "unmatched (" : "unmatched \\(");
    if (translator.fault) {
        espfs_fail(error, EINVAL, "%s", translator.fault);
        return NULL;
    }
    return g_steal_pointer(&out);
}
