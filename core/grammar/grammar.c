#include "core/grammar/grammar.h"

#include "core/base/pages.h"

#include <assert.h>

static bool open_levels(EspfsProbe *probe, EspfsGrammar *grammar, const EspfsColumn *columns)
{
    const EspfsColumn *all_facts = &columns[ESPFS_GRAMMAR_FACTS_COLUMN];
    const EspfsColumn *own = &columns[ESPFS_GRAMMAR_LEVEL_COLUMNS];

    grammar->levels[0].count = ESPFS_ALPHABET;
    for (unsigned height = 1; height <= grammar->height; height++, own += ESPFS_LEVEL_COLUMNS) {
        EspfsLevel *level = &grammar->levels[height];
        uint32_t facts[ESPFS_FACTS];
        for (unsigned i = 0; i < ESPFS_FACTS; i++)
            facts[i] = (uint32_t)espfs_column_get(probe, all_facts, (height - 1) * ESPFS_FACTS + i);
        if (!espfs_level_open(level, height, level[-1].count, facts, own) ||
            level->count > ESPFS_MAX_RULES - grammar->rules)
            return false;
        grammar->rules += level->count;
    }
    return true;
}

EspfsGrammar *espfs_grammar_open(EspfsProbe *probe, const EspfsColumn *columns, size_t count)
{
    const EspfsColumn *facts = &columns[ESPFS_GRAMMAR_FACTS_COLUMN];
    const uint64_t height = facts->count / ESPFS_FACTS;

    if (height <= ESPFS_MAX_LEVEL && facts->width <= 32 &&
        count >= ESPFS_GRAMMAR_LEVEL_COLUMNS + height * ESPFS_LEVEL_COLUMNS) {
        g_autofree EspfsGrammar *grammar =
            g_malloc0(sizeof *grammar + (height + 1) * sizeof(EspfsLevel));
        grammar->height = (unsigned)height;
        grammar->roots = columns[ESPFS_GRAMMAR_ROOTS_COLUMN];
        if (open_levels(probe, grammar, columns) && !probe->fault &&
            grammar->roots.count <= grammar->rules + ESPFS_ALPHABET)
            return g_steal_pointer(&grammar);
    }
    espfs_probe_fault(probe, facts->offset, "impossible grammar");
    return NULL;
}

EspfsSymbol espfs_grammar_root(EspfsProbe *probe, const EspfsGrammar *grammar, uint64_t index)
{
    const uint64_t key = espfs_column_get(probe, &grammar->roots, index);
    const EspfsSymbol root = {(uint32_t)(key >> 32), (uint32_t)key};
    if (root.level <= grammar->height && root.number < grammar->levels[root.level].count)
        return root;
    espfs_probe_fault(probe, grammar->roots.offset, "root out of range");
    return (EspfsSymbol){0, 0};
}

uint32_t espfs_grammar_length(EspfsProbe *probe, const EspfsGrammar *grammar, EspfsSymbol symbol)
{
    static_assert(ESPFS_FIRST_MEASURED_LEVEL == 5, "three expansions at most");
    uint32_t strings[2][3 * 3 * 3];
    unsigned level = symbol.level;
    size_t count = 1;

    /* Down to a measured level, or to level 1, where a rule's number tells its length. */
    strings[level % 2][0] = symbol.number;
    for (; level > 1 && !espfs_is_measured(level); level--)
        count = espfs_level_expand(probe, &grammar->levels[level], strings[level % 2], count,
                                   strings[(level - 1) % 2]);
    if (level == 0)
        return 1;

    const EspfsLevel *rules = &grammar->levels[level];
    uint64_t length = 0;
    for (size_t i = 0; i < count; i++) {
        const uint32_t number = strings[level % 2][i];
        length +=
            level > 1 ? espfs_level_length(probe, rules, number) : 2U + (number >= rules->pairs);
    }
    if (length <= ESPFS_MAX_TEXT)
        return (uint32_t)length;
    espfs_probe_fault(probe, rules->lengths.offset, "false length");
    return 1;
}

static uint64_t order_of(EspfsRule rule)
{
    return (uint64_t)rule.left << 32 | rule.right;
}

void espfs_grammar_decode(EspfsProbe *probe, const EspfsGrammar *grammar, unsigned level,
                          EspfsRule *rules)
{
    const EspfsLevel *own = &grammar->levels[level];
    const uint32_t count = own->count;
    const uint32_t pairs = own->pairs;
    espfs_autopages uint32_t *lefts = espfs_pages_new(count, 2 * sizeof *lefts);
    uint32_t *rights = lefts + count;
    uint32_t *sorted = &rules->left;

    espfs_gmr_decode_sorted(probe, &own->rights, (EspfsRange){0, count}, NULL, sorted);
    espfs_level_decode(probe, own, (EspfsRange){0, pairs}, sorted, lefts, rights);
    if (pairs < count)
        espfs_level_decode(probe, own, (EspfsRange){pairs, count}, sorted, lefts + pairs,
                           rights + pairs);
    for (uint32_t i = 0; i < count; i++)
        rules[i] = (EspfsRule){lefts[i] | (i >= pairs ? ESPFS_INNER : 0), rights[i]};
    for (uint32_t i = 1; i < count && !probe->fault; i++)
        if (order_of(rules[i]) <= order_of(rules[i - 1]))
            espfs_probe_fault(probe, own->lefts.bits.offset, "rules out of order");
}

static void expect_column(EspfsProbe *probe, const EspfsColumn *column, const EspfsVector *vector)
{
    const uint64_t size = espfs_packed_size(vector->count, vector->width);
    if (column->count != vector->count || column->width != vector->width ||
        memcmp(espfs_probe_range(probe, column->offset, size), vector->bytes, size) != 0)
        espfs_probe_fault(probe, column->offset, "index that disagrees with its rules");
}

static void expect_unary(EspfsProbe *probe, const EspfsUnary *unary, void *const *vectors)
{
    expect_column(probe, &unary->bits, vectors[0]);
    expect_column(probe, &unary->samples[0], vectors[1]);
    expect_column(probe, &unary->samples[1], vectors[2]);
}

static void verify_encoding(EspfsProbe *probe, const EspfsLevel *level, const EspfsRule *rules)
{
    g_autoptr(GPtrArray) vectors = espfs_vector_list_new();
    espfs_autopages uint32_t *rights =
        espfs_pages_new(espfs_gmr_room(&level->rights.shape), sizeof *rights);
    EspfsVector *lefts = espfs_unary_begin(level->count, level->lefts.universe);

    for (uint32_t i = 0; i < level->count; i++) {
        const EspfsRule rule = rules[i];
        espfs_unary_put(lefts, i,
                        i < level->pairs ? rule.left : rule.left - ESPFS_INNER + level->below);
        rights[i] = rule.right;
    }
    espfs_unary_finish(lefts, vectors);
    espfs_gmr_write(&level->rights.shape, rights, vectors);

    expect_unary(probe, &level->lefts, vectors->pdata);
    expect_unary(probe, &level->rights.sorted, vectors->pdata + ESPFS_UNARY_COLUMNS);
    expect_column(probe, &level->rights.slots, vectors->pdata[vectors->len - 1]);
}

/* Returns the true lengths of a level, given those of the level below, or NULL for level 0. */
static uint32_t *verify_lengths(EspfsProbe *probe, const EspfsLevel *level, const EspfsRule *rules,
                                const uint32_t *below)
{
    uint32_t *lengths = espfs_pages_new(level->count, sizeof *lengths);
    for (uint32_t i = 0; i < level->count && !probe->fault; i++) {
        const EspfsRule rule = rules[i];
        lengths[i] = below ? below[rule.right] : 1;
        if (i >= level->pairs)
            lengths[i] += lengths[rule.left - ESPFS_INNER];
        else
            lengths[i] += below ? below[rule.left] : 1;
        if (lengths[i] > ESPFS_MAX_TEXT || lengths[i] < level->shortest ||
            (level->lengths.count > 0 && lengths[i] != espfs_level_length(probe, level, i)))
            espfs_probe_fault(probe, level->lengths.offset, "false length");
    }
    return lengths;
}

static void verify_sieve(EspfsProbe *probe, const EspfsGramSet *grams, const EspfsColumn *column)
{
    g_autoptr(EspfsVector) sieve = espfs_gram_set_sieve(grams, (uint32_t)column->count);
    expect_column(probe, column, sieve);
}

void espfs_grammar_verify(EspfsProbe *probe, const EspfsGrammar *grammar, const EspfsColumn *sieve)
{
    g_autoptr(EspfsGramSet) grams = sieve ? espfs_gram_set_new() : NULL;
    espfs_autopages uint32_t *lengths = NULL;

    for (unsigned height = 1; height <= grammar->height; height++) {
        const EspfsLevel *level = &grammar->levels[height];
        espfs_autopages EspfsRule *rules = espfs_pages_new(level->count, sizeof *rules);
        espfs_grammar_decode(probe, grammar, height, rules);
        if (probe->fault)
            return;
        verify_encoding(probe, level, rules);
        if (grams)
            espfs_gram_set_add_level(grams, rules, level->count);
        espfs_autopages uint32_t *below = lengths;
        lengths = verify_lengths(probe, level, rules, below);
    }
    if (grams)
        verify_sieve(probe, grams, sieve);
    for (uint64_t i = 0, previous = 0; i < grammar->roots.count && !probe->fault; i++) {
        const uint64_t key = espfs_root_key(espfs_grammar_root(probe, grammar, i));
        if (i > 0 && key <= previous)
            espfs_probe_fault(probe, grammar->roots.offset, "roots out of order");
        previous = key;
    }
}
