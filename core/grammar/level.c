#include "core/grammar/level.h"

bool espfs_level_open(EspfsLevel *level, unsigned height, uint32_t below,
                      const uint32_t facts[ESPFS_FACTS], const EspfsColumn *columns)
{
    *level = (EspfsLevel){
        .count = facts[ESPFS_FACT_COUNT],
        .pairs = facts[ESPFS_FACT_PAIRS],
        .below = below,
        .shortest = facts[ESPFS_FACT_SHORTEST],
        .lengths = columns[ESPFS_LEVEL_COLUMNS - 1],
    };
    const EspfsGmrShape shape = {level->count, below, facts[ESPFS_FACT_CHUNK_BITS],
                                 facts[ESPFS_FACT_SHORTCUT_BITS]};

    return level->pairs >= 1 && level->pairs <= level->count && level->count <= ESPFS_MAX_RULES &&
           level->lengths.count == (espfs_is_measured(height) ? level->count : 0) &&
           level->lengths.mask <= ESPFS_MAX_TEXT - 1 && level->shortest <= ESPFS_MAX_TEXT &&
           level->shortest >> height >= 1 &&
           espfs_unary_open(&level->lefts, columns, level->count, below + level->pairs) &&
           espfs_gmr_open(&level->rights, columns + ESPFS_UNARY_COLUMNS, &shape);
}

/* `lefts` is not `numbers`. */
static void get_lefts(EspfsProbe *probe, const EspfsLevel *level, const uint32_t *numbers,
                      size_t count, uint32_t *lefts, const EspfsColumn *companion)
{
    const uint32_t pairs = level->pairs;
    const uint32_t below = level->below;
    uint32_t misplaced = 0;

    memcpy(lefts, numbers, count * sizeof *lefts);
    espfs_unary_get(probe, &level->lefts, lefts, count, companion);
    for (size_t i = 0; i < count; i++) {
        const uint32_t base = numbers[i] >= pairs ? below : 0;
        misplaced |= base ^ (lefts[i] >= below ? below : 0);
        lefts[i] -= base;
    }
    if (G_UNLIKELY(misplaced)) {
        espfs_probe_fault(probe, level->lefts.bits.offset, "left child in the wrong level");
        memset(lefts, 0, count * sizeof *lefts);
    }
}

void espfs_level_lefts(EspfsProbe *probe, const EspfsLevel *level, uint32_t *numbers, size_t count)
{
    uint32_t rules[ESPFS_LEVEL_BATCH];
    if (count == 0)
        return;
    memcpy(rules, numbers, count * sizeof *rules);
    get_lefts(probe, level, rules, count, numbers, NULL);
}

static void get_children(EspfsProbe *probe, const EspfsLevel *level, const uint32_t *numbers,
                         size_t count, uint32_t *lefts, uint32_t *rights)
{
    get_lefts(probe, level, numbers, count, lefts, &level->rights.slots);
    memcpy(rights, numbers, count * sizeof *rights);
    espfs_gmr_access(probe, &level->rights, rights, count);
}

size_t espfs_level_rules(EspfsProbe *probe, const EspfsLevel *level, uint32_t first,
                         EspfsRule *rules)
{
    const size_t count = MIN(level->count - first, ESPFS_LEVEL_BATCH);
    uint32_t numbers[ESPFS_LEVEL_BATCH];
    uint32_t lefts[ESPFS_LEVEL_BATCH];
    uint32_t rights[ESPFS_LEVEL_BATCH];

    for (uint32_t i = 0; i < ESPFS_LEVEL_BATCH; i++)
        numbers[i] = first + i;
    get_children(probe, level, numbers, count, lefts, rights);
    for (size_t i = 0; i < count; i++)
        rules[i] =
            (EspfsRule){lefts[i] | (numbers[i] >= level->pairs ? ESPFS_INNER : 0), rights[i]};
    return count;
}

void espfs_level_decode(EspfsProbe *probe, const EspfsLevel *level, EspfsRange rules,
                        const uint32_t *sorted, uint32_t *lefts, uint32_t *rights)
{
    const uint32_t below = level->below;
    const uint32_t count = rules.end - rules.first;
    const bool triples = rules.first >= level->pairs;

    espfs_gmr_decode(probe, &level->rights, rules, sorted, rights);
    espfs_unary_decode(probe, &level->lefts, rules, lefts);
    if (probe->fault)
        return;
    if (triples ? lefts[0] < below : lefts[count - 1] >= below)
        espfs_probe_fault(probe, level->lefts.bits.offset, "left child in the wrong level");
    for (uint32_t i = 0; triples && i < count; i++)
        lefts[i] -= below;
}

size_t espfs_level_expand(EspfsProbe *probe, const EspfsLevel *level, const uint32_t *numbers,
                          size_t count, uint32_t *children)
{
    /* The rules themselves, and behind them the pairs within the triples. */
    uint32_t lefts[2 * ESPFS_LEVEL_BATCH];
    uint32_t rights[2 * ESPFS_LEVEL_BATCH];
    uint32_t inner[ESPFS_LEVEL_BATCH];
    const uint32_t pairs = level->pairs;
    size_t triples = 0;

    get_children(probe, level, numbers, count, lefts, rights);
    for (size_t i = 0; i < count; i++) {
        inner[triples] = lefts[i];
        triples += numbers[i] >= pairs;
    }
    if (triples > 0)
        get_children(probe, level, inner, triples, lefts + count, rights + count);

    size_t written = 0;
    for (size_t i = 0, next_inner = count; i < count; i++) {
        const size_t triple = numbers[i] >= pairs;
        const size_t pair = i + ((next_inner - i) & -triple);
        children[written] = lefts[pair];
        children[written + 1] = rights[pair];
        children[written + 2] = rights[i];
        written += 2 + triple;
        next_inner += triple;
    }
    return written;
}

EspfsRange espfs_level_left_parents(EspfsProbe *probe, const EspfsLevel *level, EspfsRange lefts,
                                    bool inner)
{
    const uint32_t base = inner ? level->below : 0;
    const EspfsRange rules =
        espfs_unary_find(probe, &level->lefts, (EspfsRange){base + lefts.first, base + lefts.end});
    if (inner ? rules.first >= level->pairs : rules.end <= level->pairs)
        return rules;
    espfs_probe_fault(probe, level->lefts.bits.offset, "left child in the wrong level");
    return (EspfsRange){0, 0};
}

/* Rules with one left child are in the order of their right ones. Bisecting those takes fewer loads
 * than the paper's rank and select on A(D2), whose select is the slow direction here. */
bool espfs_level_lookup(EspfsProbe *probe, const EspfsLevel *level, const EspfsRule *rules,
                        size_t count, uint32_t *numbers)
{
    EspfsRange ranges[ESPFS_LEVEL_BATCH];
    uint32_t rights[ESPFS_LEVEL_BATCH];
    uint8_t open[ESPFS_LEVEL_BATCH]; /* the rules still looked for */

    for (size_t i = 0; i < count; i++) {
        const uint32_t left = rules[i].left;
        ranges[i] = espfs_level_left_parents(probe, level, espfs_range_of(left & ~ESPFS_INNER),
                                             left & ESPFS_INNER);
        open[i] = (uint8_t)i;
    }
    for (size_t kept; count > 0; count = kept) {
        for (size_t i = 0; i < count; i++) {
            const EspfsRange range = ranges[open[i]];
            if (range.first == range.end)
                return false;
            rights[i] = numbers[open[i]] = range.first + (range.end - range.first) / 2;
        }
        espfs_gmr_access(probe, &level->rights, rights, count);
        kept = 0;
        for (size_t i = 0; i < count; i++) {
            const size_t rule = open[i];
            if (rights[i] < rules[rule].right)
                ranges[rule].first = numbers[rule] + 1;
            else
                ranges[rule].end = numbers[rule];
            open[kept] = open[i];
            kept += rights[i] != rules[rule].right;
        }
    }
    return true;
}
