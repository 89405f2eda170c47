/* A climb meets every symbol that begins with the needle from the anchor on, and every one that
 * ends with the needle up to there. How many those are is not known beforehand: from the `d` of
 * "85\n#def" they are every macro of a kernel's headers, and from the `5` a few thousand.
 *
 * But each step knows what the next will cost, and on which side. So when a climb gets long, a
 * rival starts from beyond the trouble, and the one that has cost less goes on. The first to finish
 * has all the covers. */
#include "core/grammar/covers.h"

enum {
    LONG_CLIMB = 4000, /* parents; about what it costs to start another */
    MOST_CLIMBS = 4,
};

typedef struct {
    EspfsGrammarSearch *search;
    EspfsMemo *memo;
    GArray *anchors;
    EspfsClimb climbs[MOST_CLIMBS];
    size_t origins[MOST_CLIMBS]; /* their anchors */
    size_t count;
} Race;

static const EspfsAnchor *anchor_at(const Race *race, size_t index)
{
    return &g_array_index(race->anchors, EspfsAnchor, index);
}

static void enter(Race *race, size_t anchor)
{
    for (size_t i = 0; i < race->count; i++)
        if (race->origins[i] == anchor)
            return;
    race->origins[race->count] = anchor;
    espfs_climb_begin(&race->climbs[race->count++], race->search, race->memo,
                      anchor_at(race, anchor));
}

/* The anchor that holds a position, or the nearest. */
static size_t anchor_near(const Race *race, uint32_t position)
{
    size_t first = 0;
    for (size_t last = race->anchors->len - 1; first < last;) {
        const size_t middle = first + (last - first) / 2;
        if (anchor_at(race, middle)->end <= position)
            first = middle + 1;
        else
            last = middle;
    }
    return first;
}

/* Each parent of a symbol that reaches an end of the needle votes for the anchor next to its other
 * end, from which that symbol would not be met. */
static void enter_rival(Race *race, const EspfsClimb *climb)
{
    g_autofree uint64_t *votes = g_new0(uint64_t, race->anchors->len);
    size_t winner = 0;

    for (size_t side = 0; side < 2; side++) {
        for (size_t i = 0; i < climb->parents[side]->len; i++) {
            const EspfsParents *parents = &g_array_index(climb->parents[side], EspfsParents, i);
            if (parents->start > 0 && parents->end < race->search->length)
                continue;
            const size_t anchor =
                anchor_near(race, parents->start > 0 ? parents->start - 1 : parents->end);
            votes[anchor] += parents->range.end - parents->range.first;
            if (votes[anchor] > votes[winner])
                winner = anchor;
        }
    }
    if (votes[winner] > LONG_CLIMB)
        enter(race, winner);
}

static EspfsClimb *cheapest(Race *race)
{
    EspfsClimb *best = &race->climbs[0];
    for (size_t i = 1; i < race->count; i++)
        if (race->climbs[i].cost < best->cost)
            best = &race->climbs[i];
    return best;
}

/* What the race will have cost after the next step of one climb. */
static uint64_t total_cost(const Race *race, const EspfsClimb *next)
{
    uint64_t total = 0;
    for (const EspfsClimb *climb = race->climbs; climb < race->climbs + race->count; climb++)
        total += climb == next ? climb->cost : climb->spent;
    return total;
}

bool espfs_find_covers(EspfsGrammarSearch *search, uint64_t budget, EspfsCovers *covers)
{
    g_autoptr(GArray) anchors = g_array_new(false, false, sizeof(EspfsAnchor));
    size_t best = 0;
    if (!espfs_list_anchors(search, anchors, &best))
        return true;

    g_autofree EspfsMemo *memo = espfs_memo_new(search->length);
    Race race = {.search = search, .memo = memo, .anchors = anchors};
    EspfsClimb *climb = &race.climbs[0];
    enter(&race, best);
    while (!espfs_climb_is_done(climb) && total_cost(&race, climb) <= budget &&
           espfs_search_continues(search, 0)) {
        espfs_climb_step(climb);
        if (espfs_climb_is_done(climb))
            break;
        if (climb->cost > LONG_CLIMB && race.count < MOST_CLIMBS)
            enter_rival(&race, climb);
        climb = cheapest(&race);
    }

    const bool done = espfs_climb_is_done(climb);
    if (done) {
        *covers = climb->covers;
        climb->covers = (EspfsCovers){0};
    }
    for (size_t i = 0; i < race.count; i++)
        espfs_climb_clear(&race.climbs[i]);
    return done;
}
