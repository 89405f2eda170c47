/* A reader of the common part of PCRE2's syntax. A wrong factor would be a missed hit, so it errs
 * on one side only:
 *
 *  - An item that it knows, but that stands for many strings or none, is opaque: it ends the run of
 *    characters before it and adds nothing.
 *  - At anything that it does not know it gives up on the whole expression, as that might change
 *    the meaning of any other part: (?x), (*ACCEPT), a comment before a quantifier.
 *  - Once case is ignored, it is ignored to the end of the expression. */
#include "core/pattern/analyse.h"

enum {
    MAX_CHOICES = 24, /* a larger class is opaque */
    MAX_REPEATS = 32, /* the copies of a repeated character that go into a needle */
};

typedef struct {
    const char *at; /* the text ends in a NUL, so looking ahead up to a mismatch is safe */
    const char *end;
    bool caseless;
    bool utf8;
    bool quoted; /* between \Q and \E */
    bool lost;
    EspfsFolder *folder;
} Reader;

/* One item, without its quantifier. It is opaque if it has neither choices nor factors. */
typedef struct {
    size_t count; /* more than MAX_CHOICES if there are too many to list */
    gunichar choices[MAX_CHOICES];
    EspfsFactors *factors; /* of a group */
} Item;

typedef struct {
    unsigned least;
    bool fixed;
} Repeat;

static EspfsFactors *read_alternatives(Reader *reader);

static void give_up(Reader *reader)
{
    reader->lost = true;
    reader->at = reader->end;
}

static bool skip(Reader *reader, const char *text)
{
    if (!g_str_has_prefix(reader->at, text))
        return false;
    reader->at += strlen(text);
    return true;
}

static void skip_past(Reader *reader, char last)
{
    const char *found = strchr(reader->at, last);
    if (found)
        reader->at = found + 1;
    else
        give_up(reader);
}

static bool next_is_one_of(const Reader *reader, const char *characters)
{
    return *reader->at && strchr(characters, *reader->at);
}

static gunichar read_character(Reader *reader)
{
    if (reader->at == reader->end) {
        give_up(reader);
        return 0;
    }
    const char *start = reader->at;
    reader->at = reader->utf8 ? g_utf8_offset_to_pointer(start, 1) : start + 1;
    return reader->utf8 ? g_utf8_get_char(start) : (uint8_t)*start;
}

static void make_opaque(Item *item)
{
    item->count = MAX_CHOICES + 1;
}

static void add_choices(const Reader *reader, Item *item, gunichar first, gunichar last)
{
    for (gunichar character = first; character <= last && item->count <= MAX_CHOICES; character++) {
        EspfsCases cases = {1, {character}};
        if (reader->caseless)
            cases = reader->utf8 ? espfs_folder_cases(reader->folder, character)
                                 : espfs_byte_cases((uint8_t)character);
        for (unsigned i = 0; i < cases.count; i++, item->count++)
            if (item->count < MAX_CHOICES)
                item->choices[item->count] = cases.characters[i];
    }
}

static gunichar read_hex(Reader *reader)
{
    const bool braced = skip(reader, "{");
    gunichar character = 0;
    unsigned digits = 0;
    for (; g_ascii_isxdigit(*reader->at) && (braced || digits < 2); digits++)
        character = character * 16 + (gunichar)g_ascii_xdigit_value(*reader->at++);
    if (digits == 0 || (braced && !skip(reader, "}")))
        give_up(reader);
    return character;
}

/* After a backslash. Reads the escape and returns true if it stands for one character. */
static bool read_escaped_character(Reader *reader, gunichar *character)
{
    static const char letters[] = "aefnrt";
    static const uint8_t controls[] = "\a\033\f\n\r\t";
    if (next_is_one_of(reader, letters))
        *character = controls[strchr(letters, *reader->at++) - letters];
    else if (skip(reader, "x"))
        *character = read_hex(reader);
    else if (!g_ascii_isalnum(*reader->at))
        *character = read_character(reader);
    else
        return false;
    return true;
}

/* After a backslash, for the other escapes. */
static void read_escaped_set(Reader *reader, Item *item)
{
    if (skip(reader, "d")) {
        add_choices(reader, item, '0', '9');
        return;
    }
    make_opaque(item);
    const bool back_reference =
        next_is_one_of(reader, "123456789") && !g_ascii_isdigit(reader->at[1]);
    if (skip(reader, "p{") || skip(reader, "P{"))
        skip_past(reader, '}');
    else if (g_str_has_prefix(reader->at, "g{") && g_ascii_isdigit(reader->at[2]) &&
             reader->at[3] == '}')
        reader->at += sizeof "g{1}" - 1;
    else if (back_reference || next_is_one_of(reader, "ABDHKRSVWXZbhsvwz"))
        reader->at++;
    else
        give_up(reader);
}

/* Returns true if the next member of a class is one character, and else adds it to `item`. */
static bool read_member(Reader *reader, Item *item, gunichar *character)
{
    if (skip(reader, "[:")) {
        make_opaque(item);
        reader->at += strspn(reader->at, "^abcdefghijklmnopqrstuvwxyz");
        if (!skip(reader, ":]"))
            give_up(reader);
        return false;
    }
    if (!skip(reader, "\\")) {
        *character = read_character(reader);
        return true;
    }
    if (read_escaped_character(reader, character))
        return true;
    read_escaped_set(reader, item);
    return false;
}

static void read_class(Reader *reader, Item *item)
{
    if (skip(reader, "^"))
        make_opaque(item);
    do {
        gunichar first;
        if (!read_member(reader, item, &first))
            continue;
        gunichar last = first;
        if (reader->at[0] == '-' && reader->at[1] != ']') {
            reader->at++;
            if (!read_member(reader, item, &last))
                give_up(reader);
        }
        add_choices(reader, item, first, last);
    } while (!reader->lost && !skip(reader, "]"));
    /* A run takes the longer of its choices to be rare, which holds for cases but not here. */
    for (size_t i = 0; i < MIN(item->count, MAX_CHOICES); i++)
        if (item->choices[i] >= 0x80 && !reader->caseless)
            make_opaque(item);
}

/* After "(?". Returns false for an option setting, which has no body. */
static bool read_group_kind(Reader *reader, bool *consumes)
{
    if (skip(reader, "=") || skip(reader, "!") || skip(reader, "<=") || skip(reader, "<!")) {
        *consumes = false;
        return true;
    }
    if (skip(reader, ">") || skip(reader, "|"))
        return true;
    if (skip(reader, "P<") || skip(reader, "<")) {
        if (*reader->at == '*')
            give_up(reader);
        skip_past(reader, '>');
        return true;
    }
    for (; next_is_one_of(reader, "imsnJU-"); reader->at++)
        reader->caseless |= *reader->at == 'i';
    if (skip(reader, ":"))
        return true;
    if (!skip(reader, ")"))
        give_up(reader);
    return false;
}

/* The depth of the recursion is bounded by PCRE2's limit on nested parentheses. */
static void read_group(Reader *reader, Item *item)
{
    bool consumes = true;
    if (*reader->at == '*')
        give_up(reader);
    if (skip(reader, "?") && !read_group_kind(reader, &consumes))
        return;
    item->factors = read_alternatives(reader);
    if (!consumes)
        g_clear_pointer(&item->factors, espfs_factors_free);
    if (!skip(reader, ")"))
        give_up(reader);
}

static void read_quoted(Reader *reader, Item *item)
{
    if (skip(reader, "\\E"))
        give_up(reader);
    const gunichar character = read_character(reader);
    add_choices(reader, item, character, character);
    reader->quoted = !skip(reader, "\\E");
}

static void read_item(Reader *reader, Item *item)
{
    gunichar character;
    if (reader->quoted || skip(reader, "\\Q")) {
        read_quoted(reader, item);
    } else if (skip(reader, "(")) {
        read_group(reader, item);
    } else if (skip(reader, "[")) {
        read_class(reader, item);
    } else if (skip(reader, "\\")) {
        if (read_escaped_character(reader, &character))
            add_choices(reader, item, character, character);
        else
            read_escaped_set(reader, item);
    } else if (next_is_one_of(reader, ".^$")) {
        reader->at++;
    } else if (next_is_one_of(reader, "*+?")) {
        give_up(reader);
    } else {
        character = read_character(reader);
        add_choices(reader, item, character, character);
    }
}

/* Returns false if the brace is an ordinary character. */
static bool read_bounds(Reader *reader, Repeat *repeat)
{
    const char *body = reader->at + 1;
    const size_t length = strspn(body, "0123456789, \t");
    if (body[length] != '}' || strcspn(body, "0123456789") >= length)
        return false;

    const size_t least_digits = strspn(body, "0123456789");
    const char *rest = body + least_digits;
    repeat->fixed = *rest != ',';
    if (!repeat->fixed)
        rest += 1 + strspn(rest + 1, "0123456789");
    repeat->least = (unsigned)g_ascii_strtoull(body, NULL, 10);
    reader->at = body + length + 1;
    /* Versions of PCRE2 differ on {,2} and { 2 }. */
    if (least_digits == 0 || *rest != '}')
        give_up(reader);
    return true;
}

static Repeat read_repeat(Reader *reader)
{
    Repeat repeat = {.least = 1, .fixed = true};
    if (reader->quoted)
        return repeat;
    if (next_is_one_of(reader, "*+?"))
        repeat = (Repeat){.least = *reader->at++ == '+'};
    else if (*reader->at != '{' || !read_bounds(reader, &repeat))
        return repeat;
    if (next_is_one_of(reader, "+?"))
        reader->at++;
    if (*reader->at == '{' && read_bounds(reader, &repeat))
        give_up(reader);
    return repeat;
}

static void append_copies(const Reader *reader, EspfsRun *run, const Item *item, unsigned copies)
{
    for (unsigned i = 0; i < MIN(copies, MAX_REPEATS); i++)
        espfs_run_append(run, item->choices, item->count, reader->utf8);
}

static EspfsFactors *read_sequence(Reader *reader)
{
    EspfsFactors *best = NULL;
    EspfsRun run = {0};
    while (reader->at < reader->end && (reader->quoted || !next_is_one_of(reader, "|)"))) {
        Item item = {0};
        read_item(reader, &item);
        const Repeat repeat = read_repeat(reader);
        const bool listed = item.count > 0 && item.count <= MAX_CHOICES;
        if (listed)
            append_copies(reader, &run, &item, repeat.least);
        if (listed && repeat.fixed && repeat.least <= MAX_REPEATS)
            continue;

        /* The last copies of a repeated character also stand next to what follows. */
        best = espfs_factors_rarer(best, espfs_run_finish(&run));
        if (listed)
            append_copies(reader, &run, &item, repeat.least);
        if (repeat.least > 0)
            best = espfs_factors_rarer(best, item.factors);
        else
            espfs_factors_free(item.factors);
    }
    return espfs_factors_rarer(best, espfs_run_finish(&run));
}

static EspfsFactors *read_alternatives(Reader *reader)
{
    EspfsFactors *factors = read_sequence(reader);
    while (skip(reader, "|"))
        factors = espfs_factors_either(factors, read_sequence(reader));
    return factors;
}

EspfsFactors *espfs_analyse(const GString *pattern, bool caseless, bool utf8, EspfsFolder *folder)
{
    Reader reader = {
        .at = pattern->str,
        .end = pattern->str + pattern->len,
        .caseless = caseless,
        .utf8 = utf8,
        .folder = folder,
    };
    g_autoptr(EspfsFactors) factors = read_alternatives(&reader);
    return reader.lost || reader.at != reader.end ? NULL : g_steal_pointer(&factors);
}
