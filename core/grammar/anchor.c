#include "core/grammar/anchor.h"

#include "core/grammar/parser.h"

#include <assert.h>
#include <math.h>

enum {
    /* Only so much of a needle is parsed or weighed: enough for a core that is all but unique. */
    WINDOW = 256,
};

/* The work of the first step up from a symbol. */
static uint64_t cost_of(const EspfsGrammarSearch *search, unsigned level, uint32_t number)
{
    if (level == search->grammar->height)
        return 0;
    const EspfsLevel *above = &search->grammar->levels[level + 1];
    const EspfsRange left =
        espfs_level_left_parents(search->probe, above, espfs_range_of(number), false);
    EspfsRange slots[ESPFS_GMR_MAX_CHUNKS];
    uint64_t cost = left.end - left.first;
    for (size_t i = espfs_gmr_slots(search->probe, &above->rights, espfs_range_of(number), slots);
         i-- > 0;)
        cost += (uint64_t)ESPFS_RIGHT_PARENT_COST * (slots[i].end - slots[i].first);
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
    return best;
}

static bool look_up(void *data, unsigned level, const EspfsRule *rules, size_t count,
                    uint32_t *numbers)
{
    const EspfsGrammarSearch *search = data;
    static_assert(WINDOW / 2 <= ESPFS_LEVEL_BATCH, "a level of the window is one batch");
    return level <= search->grammar->height &&
           espfs_level_lookup(search->probe, &search->grammar->levels[level], rules, count,
                              numbers);
}

/* Appends `count` symbols of a fringe, from *at on. */
static void add_anchors(const EspfsGrammarSearch *search, const EspfsFringe *fringe, unsigned level,
                        size_t at, size_t count, uint32_t *position, GArray *anchors)
{
    for (size_t i = at; i < at + count && !search->probe->fault; i++) {
        const EspfsSymbol symbol = {level, fringe->symbols.numbers[i]};
        const uint32_t length = espfs_grammar_length(search->probe, search->grammar, symbol);
        const EspfsAnchor anchor = {level, symbol.number, *position, *position + length};
        g_array_append_val(anchors, anchor);
        *position = anchor.end;
        if (anchor.end > search->length || length == search->length)
            espfs_probe_fault(search->probe, search->grammar->roots.offset, "false length");
    }
}

/* Lists a fringe in the order of the text. The core is the symbol of its summit that has the fewest
 * parents. */
static bool list_fringe(const EspfsGrammarSearch *search, const EspfsFringe *fringe,
                        uint32_t position, GArray *anchors, size_t *core)
{
    size_t at = 0;
    for (unsigned level = 0; level < fringe->top; level++) {
        add_anchors(search, fringe, level, at, fringe->heads[level], &position, anchors);
        at += fringe->heads[level] + fringe->tails[level];
    }

    uint64_t least = UINT64_MAX;
    for (size_t i = at; i < fringe->symbols.count; i++) {
        const uint64_t cost = cost_of(search, fringe->top, fringe->symbols.numbers[i]);
        if (cost < least) {
            least = cost;
            *core = anchors->len;
        }
        add_anchors(search, fringe, fringe->top, i, 1, &position, anchors);
    }

    for (unsigned level = fringe->top; level-- > 0;) {
        at -= fringe->tails[level];
        add_anchors(search, fringe, level, at, fringe->tails[level], &position, anchors);
        at -= fringe->heads[level];
    }
    return !search->probe->fault;
}

bool espfs_list_anchors(EspfsGrammarSearch *search, GArray *anchors, size_t *best)
{
    const uint32_t count = MIN(search->length, WINDOW);
    const uint32_t first = (search->length - count) / 2;

    if (!search->needle->sets) {
        g_autoptr(EspfsParser) parser = espfs_parser_new(look_up, search);
        g_auto(EspfsFringe) fringe = {0};
        if (!espfs_parse_part(parser, search->needle->bytes + first, count, &fringe))
            return false;
        if (fringe.top > 0)
            return list_fringe(search, &fringe, first, anchors, best);
    }
    for (uint32_t i = first; i < first + count; i++)
        g_array_append_val(anchors, ((EspfsAnchor){0, 0, i, i + 1}));
    *best = choose_byte(search, first, count);
    return true;
}
