#include "core/grammar/anchor.h"

#include "core/grammar/parser.h"

#include <math.h>

enum {
    /* Only so much of a needle is parsed or weighed: enough for a core that is all but unique. */
    WINDOW = 256,
    /* A right parent costs this many left ones, for the walk that finds it. */
    RIGHT_PARENT_COST = 3,
};

unsigned espfs_anchor_at_byte(const EspfsGrammarSearch *search, uint32_t position, GArray *anchors)
{
    for (uint32_t byte = 0; byte < ESPFS_ALPHABET; byte++) {
        const EspfsPlacement anchor = {byte, position, position + 1};
        if (espfs_needle_allows(search->needle, position, (uint8_t)byte))
            g_array_append_val(anchors, anchor);
    }
    return 0;
}

/* The work of the first step up from a symbol. */
static uint64_t cost_of(const EspfsGrammarSearch *search, unsigned level, uint32_t number)
{
    if (level == search->grammar->height)
        return 0;
    const EspfsLevel *above = &search->grammar->levels[level + 1];
    const EspfsRange left = espfs_level_left_parents(search->probe, above, number);
    EspfsRange slots[ESPFS_GMR_MAX_CHUNKS];
    uint64_t cost = left.end - left.first;
    for (size_t i = espfs_gmr_slots(search->probe, &above->rights, number, slots); i-- > 0;)
        cost += (uint64_t)RIGHT_PARENT_COST * (slots[i].end - slots[i].first);
    return cost;
}

/* A climb meets every symbol that ends with the needle up to the anchor, and every one that starts
 * with the rest. So this looks for a rare byte with much to tell on both sides, guessing how common
 * a byte is from the number of its parents. */
static uint32_t choose_byte(const EspfsGrammarSearch *search, uint32_t first, uint32_t count)
{
    const double all = search->grammar->height ? search->grammar->levels[1].count : 0;
    double costs[ESPFS_ALPHABET] = {0};
    double shares[WINDOW];
    double before[WINDOW];
    double product = 1;

    for (uint32_t i = 0; i < count; i++) {
        double cost = 0;
        bool repeats = i > 0;
        for (uint32_t byte = 0; byte < ESPFS_ALPHABET; byte++) {
            if (!espfs_needle_allows(search->needle, first + i, (uint8_t)byte))
                continue;
            if (costs[byte] == 0)
                costs[byte] = (double)cost_of(search, 0, byte) + 1;
            cost += costs[byte];
            repeats = repeats && espfs_needle_allows(search->needle, first + i - 1, (uint8_t)byte);
        }
        shares[i] = repeats ? 0.7 : fmin(1, 2 * cost / (all + 1));
        before[i] = product *= shares[i];
    }

    uint32_t best = 0;
    double least = INFINITY;
    product = 1;
    for (uint32_t i = count; i-- > 0;) {
        product *= shares[i];
        const double near =
            shares[i] * fmax(i > 0 ? shares[i - 1] : 1, i + 1 < count ? shares[i + 1] : 1);
        const double score = before[i] + product + near / 64;
        if (score < least) {
            least = score;
            best = i;
        }
    }
    return first + best;
}

static bool look_up(void *data, unsigned level, const EspfsRule *rules, size_t count,
                    uint32_t *numbers)
{
    const EspfsGrammarSearch *search = data;
    if (level > search->grammar->height)
        return false;
    for (size_t i = 0; i < count; i++)
        if (!espfs_level_lookup(search->probe, &search->grammar->levels[level], rules[i],
                                &numbers[i]))
            return false;
    return true;
}

static uint32_t length_of(const EspfsGrammarSearch *search, unsigned level, uint32_t number)
{
    return espfs_grammar_length(search->probe, search->grammar, (EspfsSymbol){level, number});
}

/* Of the symbols in the summit, takes the one with the fewest parents. */
static void choose_core(const EspfsGrammarSearch *search, const EspfsFringe *fringe, uint32_t start,
                        GArray *anchors)
{
    const uint32_t *numbers = fringe->symbols.numbers;
    size_t at = 0;
    for (unsigned level = 0; level < fringe->top; at += fringe->tails[level++])
        for (uint32_t i = 0; i < fringe->heads[level]; i++)
            start += length_of(search, level, numbers[at++]);

    EspfsPlacement best = {0};
    uint64_t least = UINT64_MAX;
    for (; at < fringe->symbols.count; at++) {
        const uint32_t end = start + length_of(search, fringe->top, numbers[at]);
        const uint64_t cost = cost_of(search, fringe->top, numbers[at]);
        if (cost < least) {
            least = cost;
            best = (EspfsPlacement){numbers[at], start, end};
        }
        start = end;
    }
    if (best.start < best.end && best.end < search->length)
        g_array_append_val(anchors, best);
    else
        espfs_probe_fault(search->probe, search->grammar->roots.offset, "false length");
}

unsigned espfs_anchor(EspfsGrammarSearch *search, GArray *anchors)
{
    const uint32_t count = MIN(search->length, WINDOW);
    const uint32_t first = (search->length - count) / 2;

    if (!search->needle->sets) {
        g_autoptr(EspfsParser) parser = espfs_parser_new(look_up, search);
        g_auto(EspfsFringe) fringe = {0};
        if (!espfs_parse_part(parser, search->needle->bytes + first, count, &fringe))
            return 0;
        if (fringe.top > 0) {
            choose_core(search, &fringe, first, anchors);
            return fringe.top;
        }
    }
    return espfs_anchor_at_byte(search, choose_byte(search, first, count), anchors);
}
