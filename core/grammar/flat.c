#include "core/grammar/flat.h"

#include "core/base/pages.h"

enum {
    LOOKAHEAD = 96,
    STRIDE = 64 << 10, /* bytes extracted at a time */
    /* The nodes of one level that meet a stride, of 32 bytes or more, have so many children: */
    MOST_CHILDREN = 3 * (STRIDE / 32 + 2),
    USUAL_WORD = 48,
};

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
