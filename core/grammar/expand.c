/* Each step down a grammar is a few dependent loads from all over it, so the speed of extraction is
 * that of memory, unless many steps are under way at once. Hence the parse tree is walked a batch
 * of neighbouring symbols at a time: depth first over the batches, and level by level within one.
 *
 *     descend   from the root to the passages, dropping what lies outside the range
 *     deliver   passages, which are symbols of a few hundred bytes
 *     spell     them down to words, with no more use for lengths
 *
 * A short read takes the lowest level with lengths for its passages. */
#include "core/grammar/expand.h"

enum {
    BATCH = ESPFS_LEVEL_BATCH,
    WORD_LEVEL = 3,
    PASSAGE_LEVEL = 7,
    LONGEST_PASSAGE = 2187,
    SHORT_READ = 512,
    PART_COPY = 16,  /* bytes copied for a word below WORD_LEVEL, */
    WORD_COPY = 32,  /* and for any word */
    TEXT = 32 << 10, /* bytes spelled at a time */
};

/* The expansion of a symbol of WORD_LEVEL or below: 27 bytes at most, with room to copy them in
 * blocks of a fixed size. */
typedef struct {
    uint8_t length;
    uint8_t bytes[39];
} Word;

typedef struct {
    EspfsProbe *probe;
    const EspfsGrammar *grammar;
    const EspfsFlat *flat;
    unsigned floor; /* the level that is delivered */

    uint32_t skip; /* bytes of the next symbol that come before the range */
    uint8_t *out;
    uint32_t left; /* bytes of the range that are still to come */

    size_t spelled;
    uint8_t text[TEXT + WORD_COPY];
} Reader;

static void false_length(const Reader *reader)
{
    espfs_probe_fault(reader->probe, reader->grammar->roots.offset, "false length");
}

static void get_words(Reader *reader, unsigned level, const uint32_t *numbers, size_t count,
                      Word *words);

/* Puts words together from those of the level below. */
static void compose_words(Reader *reader, unsigned level, const uint32_t *numbers, size_t count,
                          Word *words)
{
    const EspfsLevel *rules = &reader->grammar->levels[level];
    const uint32_t pairs = rules->pairs;
    uint32_t children[3 * BATCH];
    Word parts[3 * BATCH + 1];

    const size_t total = espfs_level_expand(reader->probe, rules, numbers, count, children);
    for (size_t done = 0; done < total; done += BATCH)
        get_words(reader, level - 1, children + done, MIN(total - done, BATCH), parts + done);
    parts[total] = (Word){0}; /* a pair at the end reads one part too many */

    for (size_t i = 0, at = 0; i < count; i++) {
        const Word *part = &parts[at];
        const size_t triple = numbers[i] >= pairs;
        const size_t two = (size_t)part[0].length + part[1].length;
        memcpy(words[i].bytes, part[0].bytes, PART_COPY);
        memcpy(words[i].bytes + part[0].length, part[1].bytes, PART_COPY);
        memcpy(words[i].bytes + two, part[2].bytes, PART_COPY);
        // NOLINTNEXTLINE(clang-analyzer-core.UndefinedBinaryOperatorResult): up to `total` is set
        words[i].length = (uint8_t)(two + (part[2].length & -triple));
        at += 2 + triple;
    }
}

static bool has_words(const Reader *reader, unsigned level)
{
    return reader->flat && reader->flat->words && reader->flat->word_level == level;
}

/* Gives the flat's words for up to BATCH symbols, and has the processor fetch their bytes. */
static void look_up_words(const EspfsFlat *flat, const uint32_t *numbers, size_t count,
                          uint32_t *found)
{
    for (size_t i = 0; i < count; i++)
        found[i] = flat->words[numbers[i]];
    for (size_t i = 0; i < count; i++) {
        __builtin_prefetch(espfs_word_bytes(flat->text, found[i]));
        __builtin_prefetch(espfs_word_bytes(flat->text, found[i]) + WORD_COPY - 1);
    }
}

/* The expansions of up to BATCH symbols of WORD_LEVEL or below. */
static void get_words(Reader *reader, unsigned level, const uint32_t *numbers, size_t count,
                      Word *words)
{
    if (level == 0) {
        for (size_t i = 0; i < count; i++)
            words[i] = (Word){1, {(uint8_t)numbers[i]}};
        return;
    }
    if (!has_words(reader, level)) {
        compose_words(reader, level, numbers, count, words);
        return;
    }
    uint32_t found[BATCH];
    look_up_words(reader->flat, numbers, count, found);
    for (size_t i = 0; i < count; i++) {
        words[i].length = (uint8_t)espfs_word_length(found[i]);
        memcpy(words[i].bytes, espfs_word_bytes(reader->flat->text, found[i]), WORD_COPY);
    }
}

/* Appends the expansions of up to BATCH symbols to the reader's text, as far as it has room. */
static void spell(Reader *reader, unsigned level, const uint32_t *numbers, size_t count)
{
    if (level > WORD_LEVEL) {
        uint32_t children[3 * BATCH];
        const size_t total = espfs_level_expand(reader->probe, &reader->grammar->levels[level],
                                                numbers, count, children);
        const size_t step = total / (total / BATCH + 1) + 1;
        for (size_t done = 0; done < total && reader->spelled <= TEXT; done += step)
            spell(reader, level - 1, children + done, MIN(total - done, step));
        return;
    }

    size_t at = reader->spelled;
    if (has_words(reader, level)) {
        const uint8_t *text = reader->flat->text;
        uint32_t found[BATCH];
        look_up_words(reader->flat, numbers, count, found);
        for (size_t i = 0; i < count && at <= TEXT; i++) {
            memcpy(reader->text + at, espfs_word_bytes(text, found[i]), WORD_COPY);
            at += espfs_word_length(found[i]);
        }
    } else {
        Word words[BATCH];
        get_words(reader, level, numbers, count, words);
        for (size_t i = 0; i < count && at <= TEXT; i++) {
            memcpy(reader->text + at, words[i].bytes, WORD_COPY);
            at += words[i].length;
        }
    }
    reader->spelled = at;
}

/* Writes out what up to BATCH passages have of the range, which each of them meets. */
static void deliver(Reader *reader, unsigned level, const uint32_t *numbers,
                    const uint32_t *lengths, size_t count)
{
    for (size_t first = 0, end; first < count; first = end) {
        uint32_t size = 0;
        for (end = first; end < count && lengths[end] <= MIN(TEXT - size, LONGEST_PASSAGE); end++)
            size += lengths[end];
        reader->spelled = 0;
        if (end > first)
            spell(reader, level, numbers + first, end - first);
        if (end == first || reader->spelled != size)
            false_length(reader);
        if (reader->probe->fault)
            return;

        const uint32_t wanted = MIN(size - reader->skip, reader->left);
        memcpy(reader->out, reader->text + reader->skip, wanted);
        reader->out += wanted;
        reader->left -= wanted;
        reader->skip = 0;
    }
}

static void descend(Reader *reader, unsigned level, const uint32_t *numbers, size_t count);

static void descend_to_children(Reader *reader, unsigned level, const uint32_t *numbers,
                                size_t count)
{
    uint32_t children[3 * BATCH];
    const size_t total = espfs_level_expand(reader->probe, &reader->grammar->levels[level], numbers,
                                            count, children);
    for (size_t done = 0; done < total && reader->left > 0 && !reader->probe->fault; done += BATCH)
        descend(reader, level - 1, children + done, MIN(total - done, BATCH));
}

/* Writes out what up to BATCH consecutive symbols have of the range. */
static void descend(Reader *reader, unsigned level, const uint32_t *numbers, size_t count)
{
    const EspfsLevel *rules = &reader->grammar->levels[level];
    const bool measured = espfs_is_measured(level);
    uint32_t lengths[BATCH];
    uint64_t reach = 0;
    size_t kept = 0;

    if (!measured && level > ESPFS_FIRST_MEASURED_LEVEL) {
        descend_to_children(reader, level, numbers, count);
        return;
    }
    for (size_t i = 0; i < count; i++)
        espfs_column_prefetch(reader->probe, &rules->lengths, numbers[i]);
    while (kept < count && reach < (uint64_t)reader->skip + reader->left) {
        const EspfsSymbol symbol = {level, numbers[kept]};
        lengths[kept] = measured ? espfs_level_length(reader->probe, rules, symbol.number)
                                 : espfs_grammar_length(reader->probe, reader->grammar, symbol);
        if (kept == 0 && lengths[0] <= reader->skip) {
            reader->skip -= lengths[0];
            numbers++;
            count--;
        } else {
            reach += lengths[kept++];
        }
    }
    if (kept == 0 || reader->probe->fault)
        return;
    if (level <= reader->floor) {
        deliver(reader, level, numbers, lengths, kept);
        return;
    }

    const uint64_t expected = reader->left - MIN(reach - reader->skip, reader->left);
    descend_to_children(reader, level, numbers, kept);
    if (reader->left != expected)
        false_length(reader);
}

void espfs_expand(EspfsProbe *probe, const EspfsGrammar *grammar, const EspfsFlat *flat,
                  EspfsSymbol symbol, uint32_t length, uint32_t offset, uint8_t *buffer,
                  uint32_t size)
{
    const EspfsFlatNode *node = espfs_flat_node(flat, symbol);
    if (length != (node ? node->length : espfs_grammar_length(probe, grammar, symbol)) ||
        offset > length || size > length - offset) {
        espfs_probe_fault(probe, grammar->roots.offset, "false length");
        return;
    }
    if (node) {
        espfs_flat_extract(flat, symbol, offset, buffer, size);
        return;
    }

    Reader reader; /* not zeroed: it is large, and most reads are small */
    reader.probe = probe;
    reader.grammar = grammar;
    reader.flat = flat;
    reader.floor = size > SHORT_READ ? PASSAGE_LEVEL : ESPFS_FIRST_MEASURED_LEVEL;
    reader.skip = offset;
    reader.out = buffer;
    reader.left = size;

    if (size > 0)
        descend(&reader, symbol.level, &symbol.number, 1);
    if (reader.left > 0)
        false_length(&reader);
}
