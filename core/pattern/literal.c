#include "core/pattern/literal.h"

#include "core/grammar/scanner.h"

#include <locale.h>
#include <wctype.h>

enum {
    OPENING = 16, /* bytes that the scanner of a caseless literal looks for, at most */
    LONGEST_SCANNED = 64,
    MOST_PREFIXES = 16,
};

/* A character of a caseless literal, or a stray byte. None of its forms is a prefix of another. */
typedef struct {
    EspfsCases cases;
    bool utf8;
    uint8_t lengths[ESPFS_MAX_CASES];
    uint8_t forms[ESPFS_MAX_CASES][ESPFS_UTF8_MAX];
} Unit;

struct EspfsLiteral {
    uint8_t *bytes;
    size_t size;
    size_t reach;
    size_t sure_length;
    size_t nul_count;
    EspfsQueryFlags flags;
    locale_t letters;      /* for whole words, if the system has a UTF-8 locale */
    GArray *units;         /* NULL if no character of it has to be matched in other cases */
    EspfsByteSet *opening; /* with those: what its first bytes may be */
    EspfsScanner scanner;  /* for that, or for all its bytes */
};

/* Returns the number of bytes taken. */
static size_t read_unit(const EspfsLiteral *literal, size_t at, EspfsFolder *folder, Unit *unit)
{
    gunichar character;
    const size_t length =
        literal->flags & ESPFS_QUERY_BYTES
            ? 0
            : espfs_utf8_decode(literal->bytes + at, literal->size - at, &character);
    unit->utf8 = length > 0;
    unit->cases =
        unit->utf8 ? espfs_folder_cases(folder, character) : espfs_byte_cases(literal->bytes[at]);
    for (unsigned i = 0; i < unit->cases.count; i++) {
        const gunichar form = unit->cases.characters[i];
        unit->forms[i][0] = (uint8_t)form;
        unit->lengths[i] =
            unit->utf8 ? (uint8_t)g_unichar_to_utf8(form, (char *)unit->forms[i]) : 1;
    }
    return MAX(length, 1);
}

/* A needle allows any mix of the bytes of the shortest forms, which makes no new character as long
 * as they differ in their last byte alone. */
static bool forms_mix(const Unit *unit)
{
    for (unsigned i = 1; i < unit->cases.count && unit->lengths[i] == unit->lengths[0]; i++)
        if (memcmp(unit->forms[i], unit->forms[0], unit->lengths[0] - 1U) != 0)
            return true;
    return false;
}

static void fold_literal(EspfsLiteral *literal, EspfsFolder *folder)
{
    g_autoptr(GArray) units = g_array_new(FALSE, FALSE, sizeof(Unit));
    bool has_case = false;
    bool mixes = false;
    literal->reach = literal->sure_length = 0;
    for (size_t at = 0; at < literal->size;) {
        Unit unit = {0};
        at += read_unit(literal, at, folder, &unit);
        has_case |= unit.cases.count > 1;
        literal->reach += unit.lengths[unit.cases.count - 1];
        literal->sure_length += unit.lengths[0];
        mixes |= forms_mix(&unit);
        g_array_append_val(units, unit);
    }
    if (mixes)
        literal->sure_length = 0;
    if (has_case)
        literal->units = g_steal_pointer(&units);
}

/* The opening ends with the first byte of a unit whose forms differ in length. */
static EspfsNeedle make_opening(EspfsLiteral *literal)
{
    size_t length = 0;
    literal->opening = g_new0(EspfsByteSet, OPENING + ESPFS_UTF8_MAX);
    for (guint i = 0; i < literal->units->len && length < OPENING; i++) {
        const Unit *unit = &g_array_index(literal->units, Unit, i);
        const bool even = unit->lengths[0] == unit->lengths[unit->cases.count - 1];
        for (size_t byte = 0; byte < (even ? unit->lengths[0] : 1U); byte++, length++)
            for (unsigned form = 0; form < unit->cases.count; form++)
                espfs_byte_set_add(&literal->opening[length], unit->forms[form][byte]);
        if (!even)
            break;
    }
    return (EspfsNeedle){length, NULL, literal->opening};
}

EspfsLiteral *espfs_literal_new(const uint8_t *bytes, size_t size, EspfsQueryFlags flags,
                                EspfsFolder *folder)
{
    EspfsLiteral *literal = g_new0(EspfsLiteral, 1);
    literal->bytes = g_memdup2(bytes, size);
    literal->size = size;
    literal->reach = literal->sure_length = size;
    literal->flags = flags;
    for (size_t i = 0; i < size; i++)
        literal->nul_count += bytes[i] == 0;
    if (flags & ESPFS_QUERY_CASELESS)
        fold_literal(literal, folder);
    const EspfsNeedle needle =
        literal->units ? make_opening(literal) : (EspfsNeedle){size, literal->bytes, NULL};
    literal->scanner = espfs_scanner(&needle);
    if (flags & ESPFS_QUERY_WORDS)
        literal->letters = newlocale(LC_CTYPE_MASK, "C.UTF-8", NULL);
    return literal;
}

void espfs_literal_free(EspfsLiteral *literal)
{
    if (!literal)
        return;
    g_clear_pointer(&literal->units, g_array_unref);
    g_clear_pointer(&literal->letters, freelocale);
    g_free(literal->opening);
    g_free(literal->bytes);
    g_free(literal);
}

EspfsFactors *espfs_literal_factors(const EspfsLiteral *literal)
{
    EspfsRun run = {0};
    for (size_t i = 0; !literal->units && i < literal->size; i++)
        espfs_run_append(&run, &(gunichar){literal->bytes[i]}, 1, false);
    for (guint i = 0; literal->units && i < literal->units->len; i++) {
        const Unit *unit = &g_array_index(literal->units, Unit, i);
        espfs_run_append(&run, unit->cases.characters, unit->cases.count, unit->utf8);
    }
    return espfs_run_finish(&run);
}

size_t espfs_literal_reach(const EspfsLiteral *literal)
{
    return literal->reach;
}

size_t espfs_literal_sure_length(const EspfsLiteral *literal)
{
    return literal->flags & (ESPFS_QUERY_WORDS | ESPFS_QUERY_WHOLE_LINE) ? 0 : literal->sure_length;
}

size_t espfs_literal_nul_count(const EspfsLiteral *literal)
{
    return literal->nul_count;
}

/* Returns the length of the form that `text` starts with, or 0. */
static size_t match_unit(const Unit *unit, const uint8_t *text, size_t size)
{
    for (unsigned i = 0; i < unit->cases.count; i++) {
        const size_t length = unit->lengths[i];
        if (length <= size && unit->forms[i][0] == text[0] &&
            (length == 1 || memcmp(unit->forms[i], text, length) == 0))
            return length;
    }
    return 0;
}

/* The end of the literal's bytes, in any of their forms, from `at` on; or 0. */
static size_t bytes_end(const EspfsLiteral *literal, const uint8_t *text, size_t size, size_t at)
{
    if (!literal->units)
        return size - at >= literal->size && memcmp(text + at, literal->bytes, literal->size) == 0
                   ? at + literal->size
                   : 0;
    for (guint i = 0; i < literal->units->len; i++) {
        const size_t length =
            match_unit(&g_array_index(literal->units, Unit, i), text + at, size - at);
        if (length == 0)
            return 0;
        at += length;
    }
    return at;
}

/* The first place in [from, end) where a match may start, or `end`. A long literal can agree with
 * the text for long at every position, which memmem() is proof against. */
static size_t next_start(const EspfsLiteral *literal, const uint8_t *text, size_t from, size_t end)
{
    if (literal->units || literal->size <= LONGEST_SCANNED)
        return espfs_scanner_find(&literal->scanner, text, from, end);
    const uint8_t *found =
        memmem(text + from, end - from + literal->size - 1, literal->bytes, literal->size);
    return found ? (size_t)(found - text) : end;
}

/* The C library's letters are grep's. Unlike GLib's they have the vowel signs of Indic scripts, and
 * no superscripts. */
static bool is_alphanumeric(const EspfsLiteral *literal, gunichar character)
{
    return literal->letters ? iswalnum_l(character, literal->letters)
                            : g_unichar_isalnum(character);
}

/* Returns the length of the letter, digit or underscore that `text` starts with, or 0. */
static size_t word_character_length(const EspfsLiteral *literal, const uint8_t *text, size_t size)
{
    if (size == 0)
        return 0;
    if (text[0] < 0x80 || literal->flags & ESPFS_QUERY_BYTES)
        return g_ascii_isalnum(text[0]) || text[0] == '_';
    gunichar character;
    const size_t length = espfs_utf8_decode(text, size, &character);
    return length > 0 && is_alphanumeric(literal, character) ? length : 0;
}

static bool follows_word(const EspfsLiteral *literal, const uint8_t *text, size_t at)
{
    size_t back = 1;
    while (back < MIN(at, ESPFS_UTF8_MAX) && espfs_utf8_continues(text[at - back]))
        back++;
    return at > 0 && word_character_length(literal, text + at - back, back) == back;
}

static bool ends_line(const EspfsLiteral *literal, const uint8_t *text, size_t size, size_t at)
{
    if (literal->flags & ESPFS_QUERY_CRLF && at < size && text[at] == '\r')
        at++;
    return at == size || text[at] == '\n';
}

static bool stands_alone(const EspfsLiteral *literal, const uint8_t *text, size_t size,
                         EspfsSpan match)
{
    if (literal->flags & ESPFS_QUERY_WHOLE_LINE)
        return (match.start == 0 || text[match.start - 1] == '\n') &&
               ends_line(literal, text, size, match.end);
    if (!(literal->flags & ESPFS_QUERY_WORDS))
        return true;
    return !follows_word(literal, text, match.start) &&
           word_character_length(literal, text + match.end, size - match.end) == 0;
}

size_t espfs_literal_end(const EspfsLiteral *literal, const uint8_t *text, size_t size, size_t at)
{
    const size_t end = bytes_end(literal, text, size, at);
    return end > 0 && stands_alone(literal, text, size, (EspfsSpan){at, end}) ? end : 0;
}

bool espfs_literal_find(const EspfsLiteral *literal, const uint8_t *text, size_t size,
                        EspfsSpan starts, EspfsSpan *match)
{
    const size_t end = MIN(starts.end, size - MIN(size, literal->scanner.needle.length - 1));
    for (size_t at = starts.start; at < end && (at = next_start(literal, text, at, end)) < end;
         at++) {
        *match = (EspfsSpan){at, espfs_literal_end(literal, text, size, at)};
        if (match->end > 0)
            return true;
    }
    return false;
}

typedef struct {
    const EspfsLiteral *literal;
    size_t size;
    EspfsPrefixFunc *func;
    void *data;
    uint8_t bytes[8 + ESPFS_UTF8_MAX];
} Spelling;

/* Goes on from `length` bytes, which are one of `ways` that the units before may be spelled. */
static void spell_prefixes(Spelling *spelling, guint index, size_t length, unsigned ways)
{
    const GArray *units = spelling->literal->units;
    if (index == units->len || length >= spelling->size || ways >= MOST_PREFIXES) {
        spelling->func(spelling->data, spelling->literal, spelling->bytes, length);
        return;
    }
    const Unit *unit = &g_array_index(units, Unit, index);
    const bool twins =
        unit->cases.count > 1 && unit->lengths[1] == 1 &&
        g_ascii_tolower((char)unit->forms[0][0]) == g_ascii_tolower((char)unit->forms[1][0]);
    for (unsigned form = twins; form < unit->cases.count; form++) {
        memcpy(spelling->bytes + length, unit->forms[form], unit->lengths[form]);
        spell_prefixes(spelling, index + 1, length + unit->lengths[form],
                       ways * (unit->cases.count - twins));
    }
}

void espfs_literal_prefixes(const EspfsLiteral *literal, size_t size, EspfsPrefixFunc *func,
                            void *data)
{
    if (literal->units)
        spell_prefixes(&(Spelling){literal, size, func, .data = data}, 0, 0, 1);
    else
        func(data, literal, literal->bytes, MIN(literal->size, size));
}
