/* Each step down a grammar is a few dependent loads from all over it, so the speed of extraction is
 * that of memory, unless many steps are under way at once. Hence the parse tree is walked a batch
 * of neighbouring symbols at a time: depth first over the batches, and level by level within one.
 *
 *     descend   from the root to the passages, dropping what lies outside the range
 *     deliver   passages, from the cache or by spelling them
 *     spell     whole symbols down to words, with no more use for lengths
 *
 * A short read takes the lowest level with lengths for its passages, and leaves the cache alone. */
#include "core/grammar/extract.h"

enum {
    BATCH = ESPFS_LEVEL_BATCH,
    SHORT_READ = 512,
    PART_COPY = 16,  /* bytes copied for a word below ESPFS_WORD_LEVEL, */
    WORD_COPY = 32,  /* and for any word */
    TEXT = 32 << 10, /* bytes spelled at a time */
};

typedef struct {
    EspfsProbe *probe;
    const EspfsGrammar *grammar;
    EspfsExpansions *cache;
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
                      EspfsWord *words);

/* Puts words together from those of the level below. */
static void compose_words(Reader *reader, unsigned level, const uint32_t *numbers, size_t count,
                          EspfsWord *words)
{
    const EspfsLevel *rules = &reader->grammar->levels[level];
    const uint32_t pairs = rules->pairs;
    uint32_t children[3 * BATCH];
    EspfsWord parts[3 * BATCH + 1];

    const size_t total = espfs_level_expand(reader->probe, rules, numbers, count, children);
    for (size_t done = 0; done < total; done += BATCH)
        get_words(reader, level - 1, children + done, MIN(total - done, BATCH), parts + done);
    parts[total] = (EspfsWord){0};

    for (size_t i = 0, at = 0; i < count; i++) {
        const EspfsWord *part = &parts[at];
        const size_t triple = numbers[i] >= pairs;
        const size_t two = (size_t)part[0].length + part[1].length;
        memcpy(words[i].bytes, part[0].bytes, PART_COPY);
        memcpy(words[i].bytes + part[0].length, part[1].bytes, PART_COPY);
        memcpy(words[i].bytes + two, part[2].bytes, PART_COPY);
        words[i].length = (uint8_t)(two + (part[2].length & -triple));
        at += 2 + triple;
    }
}

/* Returns how many words the table does not have, and lists their indexes. */
__attribute__((always_inline)) static inline size_t
look_up_words(EspfsWordTable table, unsigned cells, uint64_t base, const uint32_t *numbers,
              size_t count, EspfsWord *words, uint8_t *missing)
{
    size_t misses = 0;
    table.slot_cells = cells; /* as it was, but now known to the compiler */
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(espfs_word_slot(&table, base + numbers[i]));
    for (size_t i = 0; i < count; i++) {
        missing[misses] = (uint8_t)i;
        misses += !espfs_word_get(&table, base + numbers[i], &words[i]);
    }
    return misses;
}

/* The expansions of up to BATCH symbols of ESPFS_WORD_LEVEL or below. */
static void get_words(Reader *reader, unsigned level, const uint32_t *numbers, size_t count,
                      EspfsWord *words)
{
    if (level == 0) {
        for (size_t i = 0; i < count; i++)
            words[i] = (EspfsWord){1, {(uint8_t)numbers[i]}};
        return;
    }
    const EspfsLevel *rules = &reader->grammar->levels[level];
    const uint64_t base = rules->cache_key;
    const EspfsWordTable *table =
        reader->cache ? espfs_expansions_words(reader->cache, level, base + rules->count) : NULL;
    if (!table) {
        compose_words(reader, level, numbers, count, words);
        return;
    }

    uint8_t missing[BATCH];
    const size_t misses =
        level == ESPFS_WORD_LEVEL
            ? look_up_words(*table, ESPFS_LONG_WORD_CELLS, base, numbers, count, words, missing)
            : look_up_words(*table, ESPFS_SHORT_WORD_CELLS, base, numbers, count, words, missing);
    if (misses == 0)
        return;

    uint32_t wanted[BATCH];
    EspfsWord composed[BATCH];
    for (size_t i = 0; i < misses; i++)
        wanted[i] = numbers[missing[i]];
    compose_words(reader, level, wanted, misses, composed);
    for (size_t i = 0; i < misses; i++) {
        words[missing[i]] = composed[i];
        if (!reader->probe->fault)
            espfs_word_put(table, base + wanted[i], &composed[i]);
    }
}

/* Appends the expansions of up to BATCH symbols to the reader's text, as far as it has room. */
static void spell(Reader *reader, unsigned level, const uint32_t *numbers, size_t count)
{
    if (level > ESPFS_WORD_LEVEL) {
        uint32_t children[3 * BATCH];
        const size_t total = espfs_level_expand(reader->probe, &reader->grammar->levels[level],
                                                numbers, count, children);
        const size_t step = total / (total / BATCH + 1) + 1;
        for (size_t done = 0; done < total && reader->spelled <= TEXT; done += step)
            spell(reader, level - 1, children + done, MIN(total - done, step));
        return;
    }

    EspfsWord words[BATCH];
    size_t at = reader->spelled;
    get_words(reader, level, numbers, count, words);
    for (size_t i = 0; i < count && at <= TEXT; i++) {
        memcpy(reader->text + at, words[i].bytes, WORD_COPY);
        at += words[i].length;
    }
    reader->spelled = at;
}

/* Spells passages into their places, and into `cache` unless that is NULL. */
static void spell_passages(Reader *reader, unsigned level, EspfsExpansions *cache,
                           const EspfsPassage *passages, size_t count)
{
    const uint64_t base = reader->grammar->levels[level].cache_key;
    uint32_t numbers[BATCH];

    for (size_t first = 0, end; first < count; first = end) {
        size_t size = 0;
        for (end = first; end < count && size + passages[end].length <= TEXT; end++) {
            numbers[end - first] = (uint32_t)(passages[end].key - base);
            size += passages[end].length;
        }
        reader->spelled = 0;
        spell(reader, level, numbers, end - first);
        if (reader->spelled != size)
            false_length(reader);
        if (reader->probe->fault)
            return;
        if (cache)
            espfs_expansions_keep(cache, passages + first, end - first, reader->text);
        for (size_t i = first, at = 0; i < end; at += passages[i++].length)
            if (passages[i].bytes)
                memcpy(passages[i].bytes, reader->text + at, passages[i].length);
    }
}

/* Writes out up to BATCH symbols that meet the range. Only the first and the last can reach beyond
 * it; those go by way of a buffer. */
static void deliver(Reader *reader, unsigned level, const uint32_t *numbers,
                    const uint32_t *lengths, size_t count)
{
    const uint64_t base = reader->grammar->levels[level].cache_key;
    EspfsPassage passages[BATCH];
    uint8_t edges[2][ESPFS_LONGEST_PASSAGE];
    uint32_t total = 0;

    for (size_t i = 0; i < count; total += lengths[i++]) {
        if (lengths[i] > ESPFS_LONGEST_PASSAGE) {
            false_length(reader);
            return;
        }
        passages[i] = (EspfsPassage){base + numbers[i], NULL, lengths[i]};
        if (reader->out)
            passages[i].bytes =
                i == 0 || i == count - 1 ? edges[i > 0] : reader->out + (total - reader->skip);
    }

    EspfsExpansions *cache = level == ESPFS_PASSAGE_LEVEL ? reader->cache : NULL;
    const size_t missing = cache ? espfs_expansions_fetch(cache, passages, count) : count;
    spell_passages(reader, level, cache, passages, missing);
    if (reader->probe->fault)
        return;

    const uint32_t size = MIN(total - reader->skip, reader->left);
    if (reader->out) {
        memcpy(reader->out, edges[0] + reader->skip, MIN(lengths[0] - reader->skip, size));
        if (count > 1) {
            const uint32_t last = total - lengths[count - 1] - reader->skip;
            memcpy(reader->out + last, edges[1], size - last);
        }
        reader->out += size;
    }
    reader->left -= size;
    reader->skip = 0;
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

void espfs_extract_prepare(EspfsGrammar *grammar, EspfsExpansions *cache)
{
    for (unsigned level = 1; level <= grammar->height; level++)
        if (level <= ESPFS_WORD_LEVEL || level == ESPFS_PASSAGE_LEVEL)
            grammar->levels[level].cache_key =
                espfs_expansions_reserve(cache, level, grammar->levels[level].count);
}

void espfs_extract(EspfsProbe *probe, const EspfsGrammar *grammar, EspfsExpansions *cache,
                   EspfsSymbol symbol, uint32_t offset, uint8_t *buffer, uint32_t size)
{
    Reader reader; /* not zeroed: it is large, and most reads are small */
    reader.probe = probe;
    reader.grammar = grammar;
    reader.cache =
        size > SHORT_READ && cache && espfs_expansions_admits(cache, size) ? cache : NULL;
    reader.floor = size > SHORT_READ ? ESPFS_PASSAGE_LEVEL : ESPFS_FIRST_MEASURED_LEVEL;
    reader.skip = offset;
    reader.out = buffer;
    reader.left = size;

    if (size > 0)
        descend(&reader, symbol.level, &symbol.number, 1);
    if (reader.left > 0)
        false_length(&reader);
}
