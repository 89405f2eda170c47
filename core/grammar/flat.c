#include "core/grammar/flat.h"

#include "core/base/pages.h"

enum {
    LOOKAHEAD = 96,
    STRIDE = 64 << 10, /* bytes extracted at a time */
    /* The nodes of one level that meet a stride, of 32 bytes or more, have so many children: */
    MOST_CHILDREN = 3 * (STRIDE / 32 + 2),
    USUAL_WORD = 48,
};

#define MOST_TEXT ((size_t)ESPFS_WORD_ALIGNMENT << (32 - ESPFS_WORD_LENGTH_BITS))

/* The rules of the level at hand. */
typedef struct {
    EspfsProbe *probe;
    const EspfsLevel *level;
    uint32_t *lefts;
    uint32_t *rights; /* with LOOKAHEAD valid ones behind the last */
    uint32_t *spare;
} Decoder;

typedef struct {
    uint8_t *text;
    uint32_t *words;
    size_t size;
} Words;

static unsigned top_of(const EspfsGrammar *grammar, unsigned word_level)
{
    return word_level == ESPFS_FLAT_WORD_LEVEL ? grammar->height : word_level;
}

static size_t widest_level(const EspfsGrammar *grammar, unsigned top)
{
    size_t widest = 0;
    for (unsigned level = 1; level <= top; level++)
        widest = MAX(widest, grammar->levels[level].count);
    return widest;
}

EspfsFlatCost espfs_flat_cost(const EspfsGrammar *grammar, unsigned word_level)
{
    static const uint8_t word_sizes[ESPFS_FLAT_WORD_LEVEL + 1] = {0, 8, 12, 18, 32};
    const unsigned top = top_of(grammar, word_level);
    EspfsFlatCost cost = {.workspace = widest_level(grammar, top) * 4 * sizeof(uint32_t)};

    for (unsigned level = 1; level <= top; level++) {
        const uint64_t count = grammar->levels[level].count;
        cost.rules += count;
        *(level < word_level ? &cost.workspace : &cost.memory) +=
            count * (level <= word_level ? word_sizes[level] : sizeof(EspfsFlatNode));
    }
    return cost;
}

/* The right children are written as their `words`, unless that is NULL. */
static bool decode(Decoder *decoder, const EspfsLevel *level, const uint32_t *words)
{
    decoder->level = level;
    espfs_level_decode(decoder->probe, level, words, decoder->lefts, decoder->rights,
                       decoder->spare);
    memset(decoder->rights + level->count, 0, LOOKAHEAD * sizeof(uint32_t));
    return !decoder->probe->fault;
}

static inline uint32_t word_at(size_t place, uint32_t length)
{
    return (uint32_t)(place / ESPFS_WORD_ALIGNMENT) << ESPFS_WORD_LENGTH_BITS | length;
}

/* The most bytes that the words of a level take, with room for copying the last. */
static size_t text_room(const EspfsGrammar *grammar, unsigned level)
{
    static const uint8_t longest[ESPFS_FLAT_WORD_LEVEL + 1] = {4, 4, 12, 28, 84}; /* 3^level */
    return (size_t)MIN((uint64_t)grammar->levels[level].count * longest[level], MOST_TEXT) +
           2 * ESPFS_WORD_COPY;
}

static Words spell_bytes(Words bytes)
{
    for (size_t byte = 0; byte < ESPFS_ALPHABET; byte++) {
        bytes.text[byte * ESPFS_WORD_ALIGNMENT] = (uint8_t)byte;
        bytes.words[byte] = word_at(byte * ESPFS_WORD_ALIGNMENT, 1);
    }
    return bytes;
}

/* Appends the words of some rules, whose left children are in `lefts`. A word of the level below
 * has at most `part` bytes, and is copied as that many. */
__attribute__((always_inline)) static inline void spell_rules(const Decoder *decoder,
                                                              EspfsRange rules, const Words *lefts,
                                                              const Words *below, size_t parts,
                                                              size_t part, Words *words)
{
    const uint32_t *left_rules = decoder->lefts;
    const uint32_t *rights = decoder->rights;
    const Words from = *lefts;
    const uint8_t *right_text = below->text;
    Words to = *words;

    for (uint32_t i = rules.first; i < rules.end && to.size < MOST_TEXT; i++) {
        const uint32_t left = from.words[left_rules[i]];
        const uint32_t left_length = espfs_word_length(left);
        const uint32_t length = left_length + espfs_word_length(rights[i]);
        uint8_t copy[ESPFS_WORD_COPY]; /* a triple's left child may be the word just before it */
        __builtin_prefetch(espfs_word_bytes(right_text, rights[i + LOOKAHEAD]));
        __builtin_prefetch(espfs_word_bytes(right_text, rights[i + LOOKAHEAD]) + part - 1);
        memcpy(copy, espfs_word_bytes(from.text, left), parts * part);
        memcpy(to.text + to.size, copy, parts * part);
        memcpy(to.text + to.size + left_length, espfs_word_bytes(right_text, rights[i]), part);
        to.words[i] = word_at(to.size, length);
        to.size += (length + ESPFS_WORD_ALIGNMENT - 1) & -(uint32_t)ESPFS_WORD_ALIGNMENT;
    }
    words->size = to.size;
}

static Words spell_level(const Decoder *decoder, unsigned height, const Words *below, Words words)
{
    const EspfsRange pairs = {0, decoder->level->pairs};
    const EspfsRange triples = {decoder->level->pairs, decoder->level->count};

    if (height < ESPFS_FLAT_WORD_LEVEL) {
        spell_rules(decoder, pairs, below, below, 1, 16, &words);
        spell_rules(decoder, triples, &words, below, 2, 16, &words);
    } else {
        spell_rules(decoder, pairs, below, below, 1, 32, &words);
        spell_rules(decoder, triples, &words, below, 2, 32, &words);
    }
    return words;
}

/* Makes a level's nodes. `below` has the words of the level below, or else the lengths of its
 * nodes, which are numbered from `first_below`; it gets the lengths of this level. */
__attribute__((always_inline)) static inline void link_level(const Decoder *decoder,
                                                             EspfsFlatNode *nodes, bool of_words,
                                                             uint32_t first_below, uint32_t *below)
{
    const uint32_t *lefts = decoder->lefts;
    const uint32_t *rights = decoder->rights;
    const uint32_t pairs = decoder->level->pairs;
    const uint32_t count = decoder->level->count;
    uint32_t *lengths = decoder->spare;
    uint32_t longest = 0;

    for (uint32_t i = 0; i < count; i++)
        lengths[i] = of_words ? espfs_word_length(rights[i]) : below[rights[i]];
    for (uint32_t i = 0; i < pairs; i++) {
        const uint32_t left = below[lefts[i]];
        lengths[i] += of_words ? espfs_word_length(left) : left;
        nodes[i] = (EspfsFlatNode){
            lengths[i], {of_words ? left : first_below + lefts[i], first_below + rights[i], 0}};
        longest = MAX(longest, lengths[i]);
    }
    for (uint32_t i = pairs; i < count; i++) {
        const EspfsFlatNode *pair = &nodes[lefts[i]];
        lengths[i] += pair->length;
        nodes[i] = (EspfsFlatNode){lengths[i],
                                   {pair->children[0], pair->children[1], first_below + rights[i]}};
        longest = MAX(longest, lengths[i]);
    }
    memcpy(below, lengths, count * sizeof *lengths);
    if (longest > ESPFS_MAX_TEXT)
        espfs_probe_fault(decoder->probe, decoder->level->lengths.offset, "rule too long");
}

/* `words` has room for the widest level, and is overwritten. */
static void link_levels(Decoder *decoder, const EspfsGrammar *grammar, const EspfsFlat *flat,
                        uint32_t *words)
{
    const unsigned lowest = flat->word_level + 1;
    if (decode(decoder, &grammar->levels[lowest], words))
        link_level(decoder, flat->nodes + flat->first_nodes[lowest], true, 0, words);
    for (unsigned level = lowest + 1;
         level <= grammar->height && decode(decoder, &grammar->levels[level], NULL); level++)
        link_level(decoder, flat->nodes + flat->first_nodes[level], false,
                   flat->first_nodes[level - 1], words);
}

/* Spells the words up to the flat's. Those of lower levels go to `room`. */
static bool spell_levels(Decoder *decoder, const EspfsGrammar *grammar, uint32_t *room, Words *top,
                         unsigned word_level)
{
    Words below = {0};
    for (unsigned level = 0; level <= word_level; level++) {
        const size_t count = grammar->levels[level].count;
        Words words = *top;
        if (level < word_level) {
            words.words = room;
            words.text = (uint8_t *)(room + count);
            room += count + text_room(grammar, level) / sizeof *room;
        }
        if (level > 0 && !decode(decoder, &grammar->levels[level], below.words))
            return false;
        below = level > 0 ? spell_level(decoder, level, &below, words) : spell_bytes(words);
        if (below.size >= MOST_TEXT)
            return false;
    }
    *top = below;
    return true;
}

/* The workspace holds the lower words, and after them the decoder's arrays. With no spent flat, the
 * nodes then take the place of those words, and the workspace is used up. */
EspfsFlat *espfs_flat_new(EspfsProbe *probe, const EspfsGrammar *grammar, unsigned word_level,
                          EspfsFlatScraps *scraps)
{
    const unsigned top = top_of(grammar, word_level);
    const size_t widest = widest_level(grammar, top) + LOOKAHEAD;
    const bool recycled = scraps->spent;
    g_autoptr(EspfsFlat) flat = recycled ? g_steal_pointer(&scraps->spent) : g_new0(EspfsFlat, 1);
    size_t room = 0; /* in values of 32 bits */

    flat->word_level = word_level;
    flat->first_nodes[word_level + 1] = 1; /* 0 stands for none */
    for (unsigned level = word_level + 1; level <= top; level++)
        flat->first_nodes[level + 1] = flat->first_nodes[level] + grammar->levels[level].count;
    for (unsigned level = 0; level < word_level; level++)
        room += grammar->levels[level].count + text_room(grammar, level) / sizeof(uint32_t);
    const size_t node_count = flat->first_nodes[top + 1];
    room = MAX(room, node_count * (sizeof(EspfsFlatNode) / sizeof(uint32_t)));

    uint32_t *work = scraps->workspace =
        espfs_pages_reserve(scraps->workspace, room + 4 * widest, sizeof *work);
    flat->text = espfs_pages_reserve(flat->text, text_room(grammar, word_level), 1);
    Decoder decoder = {probe, NULL, work + room, work + room + widest, work + room + 2 * widest};
    Words words = {flat->text, work + room + 3 * widest, 0};
    if (top == word_level)
        words.words = flat->words =
            espfs_pages_reserve(flat->words, grammar->levels[top].count, sizeof *flat->words);
    if (!spell_levels(&decoder, grammar, work, &words, word_level))
        return NULL;
    flat->memory = espfs_pages_trim(flat->text, words.size + ESPFS_WORD_COPY, 1);

    if (top == word_level) {
        flat->memory += espfs_pages_trim(flat->words, grammar->levels[top].count, sizeof(uint32_t));
        return g_steal_pointer(&flat);
    }
    flat->nodes = recycled ? espfs_pages_reserve(flat->nodes, node_count, sizeof *flat->nodes)
                           : g_steal_pointer(&scraps->workspace);
    link_levels(&decoder, grammar, flat, words.words);
    flat->memory += espfs_pages_trim(flat->nodes, node_count, sizeof *flat->nodes);
    return probe->fault ? NULL : g_steal_pointer(&flat);
}

void espfs_flat_free(EspfsFlat *flat)
{
    if (!flat)
        return;
    espfs_pages_free(flat->nodes);
    espfs_pages_free(flat->words);
    espfs_pages_free(flat->text);
    g_free(flat);
}

/* Consecutive symbols of one level that cover a range, with bytes to spare at both ends. */
typedef struct {
    uint32_t *symbols;
    size_t count;
    uint32_t before;
    uint32_t after;
} Cover;

static inline uint32_t length_of(const EspfsFlatNode *nodes, uint32_t symbol)
{
    return nodes ? nodes[symbol].length : espfs_word_length(symbol);
}

/* Replaces nodes by their children, less those outside the range. All loads of a level are
 * independent, so their cache misses overlap. */
static void step_down(const EspfsFlatNode *nodes, bool to_words, Cover *cover, uint32_t *children)
{
    const EspfsFlatNode *below = to_words ? NULL : nodes;
    size_t count = 0;

    for (size_t i = 0; i < cover->count; i++) {
        const uint32_t *own = nodes[cover->symbols[i]].children;
        __builtin_prefetch(&nodes[cover->symbols[MIN(i + LOOKAHEAD, cover->count - 1)]]);
        memcpy(children + count, own, sizeof nodes->children);
        count += 2U + (own[2] != 0);
    }
    for (size_t i = 0; below && i < MIN(count, LOOKAHEAD); i++)
        __builtin_prefetch(&nodes[children[i]]);
    for (; length_of(below, children[0]) <= cover->before; count--)
        cover->before -= length_of(below, *children++);
    while (length_of(below, children[count - 1]) <= cover->after)
        cover->after -= length_of(below, children[--count]);
    cover->symbols = children;
    cover->count = count;
}

static inline void prefetch_word(const uint8_t *text, uint32_t word)
{
    __builtin_prefetch(espfs_word_bytes(text, word));
    __builtin_prefetch(espfs_word_bytes(text, word) + USUAL_WORD - 1);
}

static void copy_words(const uint8_t *text, const Cover *cover, uint8_t *buffer, uint32_t size)
{
    const uint32_t *words = cover->symbols;
    size_t at = MIN(espfs_word_length(words[0]) - cover->before, size);
    size_t i = 1;

    for (size_t ahead = 0; ahead < MIN(cover->count, LOOKAHEAD + 1); ahead++)
        prefetch_word(text, words[ahead]);
    memcpy(buffer, espfs_word_bytes(text, words[0]) + cover->before, at);
    for (; at + ESPFS_WORD_COPY <= size; at += espfs_word_length(words[i++])) {
        const uint8_t *bytes = espfs_word_bytes(text, words[i]);
        prefetch_word(text, words[MIN(i + LOOKAHEAD, cover->count - 1)]);
        memcpy(buffer + at, bytes, USUAL_WORD);
        if (G_UNLIKELY(espfs_word_length(words[i]) > USUAL_WORD))
            memcpy(buffer + at + USUAL_WORD, bytes + USUAL_WORD, ESPFS_WORD_COPY - USUAL_WORD);
    }
    for (; at < size; at += espfs_word_length(words[i++]))
        memcpy(buffer + at, espfs_word_bytes(text, words[i]),
               MIN(espfs_word_length(words[i]), size - at));
}

void espfs_flat_extract(const EspfsFlat *flat, EspfsSymbol symbol, uint32_t offset, uint8_t *buffer,
                        uint32_t size)
{
    uint32_t root = flat->first_nodes[symbol.level] + symbol.number;
    uint32_t levels[2][MOST_CHILDREN];

    for (uint32_t done = 0, step; done < size; done += step) {
        step = MIN(size - done, STRIDE);
        Cover cover = {&root, 1, offset + done, flat->nodes[root].length - offset - done - step};
        for (unsigned level = symbol.level; level > flat->word_level; level--)
            step_down(flat->nodes, level - 1 == flat->word_level, &cover, levels[level % 2]);
        copy_words(flat->text, &cover, buffer + done, step);
    }
}
