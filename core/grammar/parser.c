#include "core/grammar/parser.h"

#include "core/grammar/blocks.h"

#include <string.h>

enum {
    BATCH = 2048 /* blocks named at a time; the arrays for them stay in the processor's cache */
};

struct EspfsParser {
    EspfsNamer *namer;
    void *data;
    EspfsString strings[2]; /* a level, and the next */
    uint8_t *sizes;
    size_t sizes_capacity;
    uint32_t byte_prints[ESPFS_ALPHABET];

    EspfsRule pairs[BATCH];
    EspfsRule triples[BATCH];
    uint32_t triple_blocks[BATCH]; /* which blocks they are */
    uint32_t triple_numbers[BATCH];
};

static void string_reserve(EspfsString *string, size_t more)
{
    if (string->count + more <= string->capacity)
        return;
    string->capacity = MAX(string->count + more, MAX(string->capacity / 2 * 3, 64));
    string->numbers = g_renew(uint32_t, string->numbers, string->capacity);
    string->prints = g_renew(uint32_t, string->prints, string->capacity);
}

static void string_append(EspfsString *to, const EspfsString *from, size_t start, size_t count)
{
    string_reserve(to, count);
    memcpy(to->numbers + to->count, from->numbers + start, count * sizeof(uint32_t));
    memcpy(to->prints + to->count, from->prints + start, count * sizeof(uint32_t));
    to->count += count;
}

static void string_clear(EspfsString *string)
{
    g_free(string->numbers);
    g_free(string->prints);
    *string = (EspfsString){0};
}

EspfsParser *espfs_parser_new(EspfsNamer *namer, void *data)
{
    EspfsParser *parser = g_new(EspfsParser, 1);
    memset(parser, 0, offsetof(EspfsParser, byte_prints));
    parser->namer = namer;
    parser->data = data;
    for (unsigned byte = 0; byte < ESPFS_ALPHABET; byte++)
        parser->byte_prints[byte] = espfs_print_of_byte((uint8_t)byte);
    return parser;
}

void espfs_parser_free(EspfsParser *parser)
{
    if (!parser)
        return;
    string_clear(&parser->strings[0]);
    string_clear(&parser->strings[1]);
    g_free(parser->sizes);
    g_free(parser);
}

/* Appends to `to`, of level `level`, a symbol for each of up to BATCH blocks that begin at *at in
 * `from`. The first two symbols of every block make a pair; those are named first, and then the
 * triples on top of them. Block sizes are as good as random, so nothing here branches on them. */
static bool name_blocks(EspfsParser *parser, const EspfsString *from, size_t *at,
                        const uint8_t *sizes, size_t blocks, unsigned level, EspfsString *to)
{
    const uint32_t *numbers = from->numbers + *at;
    const uint32_t *prints = from->prints + *at;
    uint32_t *new_numbers = to->numbers + to->count;
    uint32_t *new_prints = to->prints + to->count;
    size_t triples = 0;
    size_t end = 0;

    for (uint32_t block = 0; block < blocks; block++) {
        const size_t start = end;
        const uint32_t is_triple = sizes[block] - 2U;
        end += sizes[block];
        parser->pairs[block] = (EspfsRule){numbers[start], numbers[start + 1]};
        parser->triples[triples].right = numbers[end - 1];
        parser->triple_blocks[triples] = block;
        triples += is_triple;
        new_prints[block] =
            espfs_print_of_block(prints[start], prints[start + 1], prints[end - 1] & -is_triple);
    }
    if (!parser->namer(parser->data, level, parser->pairs, blocks, new_numbers))
        return false;

    for (size_t i = 0; i < triples; i++)
        parser->triples[i].left = new_numbers[parser->triple_blocks[i]] | ESPFS_INNER;
    if (!parser->namer(parser->data, level, parser->triples, triples, parser->triple_numbers))
        return false;
    for (size_t i = 0; i < triples; i++)
        new_numbers[parser->triple_blocks[i]] = parser->triple_numbers[i];

    *at += end;
    to->count += blocks;
    return true;
}

/* Parses symbols [start, end) of `from` as a string of their own, and appends the result, of level
 * `level`, to `to`. */
static bool promote(EspfsParser *parser, const EspfsString *from, size_t start, size_t end,
                    unsigned level, EspfsString *to)
{
    const size_t room = (end - start) / 2 + 1;
    if (room > parser->sizes_capacity) {
        parser->sizes = g_realloc(parser->sizes, room);
        parser->sizes_capacity = room;
    }
    const size_t blocks = espfs_cut_blocks(from->prints + start, end - start, parser->sizes);

    string_reserve(to, blocks);
    for (size_t done = 0; done < blocks; done += BATCH)
        if (!name_blocks(parser, from, &start, parser->sizes + done, MIN(blocks - done, BATCH),
                         level, to))
            return false;
    return true;
}

/* The strings of the levels take turns in two buffers. This returns one of them, emptied. */
static EspfsString *begin_level(EspfsParser *parser, unsigned level)
{
    parser->strings[level % 2].count = 0;
    return &parser->strings[level % 2];
}

static const EspfsString *load_bytes(EspfsParser *parser, const uint8_t *text, size_t size)
{
    EspfsString *string = begin_level(parser, 0);
    string_reserve(string, size);
    uint32_t *restrict numbers = string->numbers;
    uint32_t *restrict prints = string->prints;
    for (size_t i = 0; i < size; i++) {
        numbers[i] = text[i];
        prints[i] = parser->byte_prints[text[i]];
    }
    string->count = size;
    return string;
}

EspfsSymbol espfs_parse_text(EspfsParser *parser, const uint8_t *text, size_t size)
{
    const EspfsString *string = load_bytes(parser, text, size);
    unsigned level = 0;
    while (string->count > 1) {
        EspfsString *next = begin_level(parser, ++level);
        promote(parser, string, 0, string->count, level, next);
        string = next;
    }
    return (EspfsSymbol){level, string->numbers[0]};
}

bool espfs_parse_part(EspfsParser *parser, const uint8_t *text, size_t size, EspfsFringe *fringe)
{
    const EspfsString *string = load_bytes(parser, text, size);
    for (;;) {
        const size_t first = espfs_first_valley(string->prints, string->count);
        const size_t last = first ? espfs_last_valley(string->prints, string->count) : 0;
        if (first == last)
            break;
        string_append(&fringe->symbols, string, 0, first);
        string_append(&fringe->symbols, string, last, string->count - last);
        fringe->heads[fringe->top] = (uint32_t)first;
        fringe->tails[fringe->top] = (uint32_t)(string->count - last);

        EspfsString *next = begin_level(parser, ++fringe->top);
        if (!promote(parser, string, first, last, fringe->top, next))
            return false;
        string = next;
    }
    string_append(&fringe->symbols, string, 0, string->count);
    return true;
}

void espfs_fringe_clear(EspfsFringe *fringe)
{
    string_clear(&fringe->symbols);
    fringe->top = 0;
}
