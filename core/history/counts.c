/* The index gives a count for each content. There are two ways from those to snapshots:
 *
 *  - By holders: each file that has such a content adds to the snapshots that it lies in. This
 *    costs the number of those files, and is the way for a rare string.
 *  - By changes: a snapshot has its predecessor's count, less that of the contents that left, plus
 *    that of those that came. This costs what has changed, however common the string. It also tells
 *    beforehand which contents matter, so it is the way when only some may be searched. */
#include "core/history/counts.h"

#include "core/base/append.h"
#include "core/base/sort.h"
#include "core/history/comparison.h"
#include "core/present/view.h"
#include "core/search/tally.h"

enum {
    HOLDERS_PER_COMPARISON = 64, /* that take as long as comparing a snapshot with another */
    NEAR_BORDERS = 8,
};

/* The contents that left and came, snapshot by snapshot. */
typedef struct {
    GArray *left; /* of uint32_t */
    GArray *came;
    guint *left_ends; /* by snapshot */
    guint *came_ends;
    bool *met;      /* by content */
    uint64_t bytes; /* of those that were met */
} Turnover;

static void turnover_clear(Turnover *turnover)
{
    g_clear_pointer(&turnover->left, g_array_unref);
    g_clear_pointer(&turnover->came, g_array_unref);
    g_free(turnover->left_ends);
    g_free(turnover->came_ends);
    g_free(turnover->met);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Turnover, turnover_clear)

static void note_file(Turnover *turnover, const EspfsArchive *archive, EspfsProbe *probe,
                      uint64_t entry, GArray *contents)
{
    uint32_t content;
    if (entry == ESPFS_NO_ENTRY || !S_ISREG(espfs_tree_mode(archive->tree, probe, entry, &content)))
        return;
    g_array_append_val(contents, content);
    if (!turnover->met[content]) {
        const uint64_t size = espfs_store_info(archive->store, probe, content).size;
        turnover->bytes += MIN(size, UINT64_MAX - turnover->bytes);
    }
    turnover->met[content] = true;
}

static bool survey(Turnover *turnover, const EspfsHistory *history, const char *path,
                   const EspfsCancel *cancel, GError **error)
{
    const EspfsArchive *archive = history->archive;
    *turnover = (Turnover){
        .left = g_array_new(false, false, sizeof(uint32_t)),
        .came = g_array_new(false, false, sizeof(uint32_t)),
        .left_ends = g_new(guint, history->count),
        .came_ends = g_new(guint, history->count),
        .met = g_new0(bool, espfs_store_count(archive->store) + 1ULL),
    };
    EspfsProbe probe = espfs_tree_probe(archive->tree);
    g_autofree uint64_t *trace = espfs_history_trace(history, NULL, path, &probe);
    g_autoptr(EspfsComparison) comparison = espfs_comparison_new(
        archive->tree, &probe, history->audience.public_only ? ESPFS_COMPARE_PUBLIC : 0, cancel);
    for (uint32_t i = 0; i < history->count; i++) {
        espfs_comparison_begin(comparison, espfs_trace_before(history, trace, i), trace[i]);
        for (EspfsChange change; espfs_comparison_next(comparison, &change);) {
            note_file(turnover, archive, &probe, change.before, turnover->left);
            note_file(turnover, archive, &probe, change.after, turnover->came);
        }
        turnover->left_ends[i] = turnover->left->len;
        turnover->came_ends[i] = turnover->came->len;
    }
    return espfs_comparison_check(comparison, error);
}

static bool was_met(void *turnover, uint32_t content)
{
    return ((const Turnover *)turnover)->met[content];
}

static bool overflow(const EspfsHistory *history, GError **error)
{
    return espfs_fail(error, EOVERFLOW, "%s: too many hits to count",
                      espfs_map_path(history->archive->container->map));
}

static bool count_by_changes(const EspfsHistory *history, const Turnover *turnover,
                             const GArray *tallies, uint64_t *counts, GError **error)
{
    g_autofree uint64_t *hits = g_new0(uint64_t, espfs_store_count(history->archive->store) + 1ULL);
    for (guint i = 0; i < tallies->len; i++) {
        const EspfsTally *tally = &g_array_index(tallies, EspfsTally, i);
        hits[tally->content] = tally->count;
    }
    for (guint i = 0, left = 0, came = 0; i < history->count; i++) {
        const uint32_t predecessor = history->states[i].predecessor;
        counts[i] = predecessor == ESPFS_NO_SNAPSHOT ? 0 : counts[predecessor];
        for (; left < turnover->left_ends[i]; left++)
            counts[i] -= hits[g_array_index(turnover->left, uint32_t, left)];
        for (; came < turnover->came_ends[i]; came++)
            if (!g_uint64_checked_add(&counts[i], counts[i],
                                      hits[g_array_index(turnover->came, uint32_t, came)]))
                return overflow(history, error);
    }
    return true;
}

/* As espfs_lower_bound(), but quick if the answer is *last or just after it, which it becomes. */
static size_t next_border(const uint64_t *borders, size_t count, uint64_t key, size_t *last)
{
    const size_t near = MIN(*last + NEAR_BORDERS, count);
    if (*last == 0 || borders[*last - 1] < key)
        for (; *last < near; ++*last)
            if (borders[*last] >= key)
                return *last;
    return *last = espfs_lower_bound(borders, count, key);
}

/* Each snapshot is a range of entries, and ranges may nest. So the hits are summed between the
 * borders of all ranges, and a snapshot's count is the difference of two running sums. Returns
 * false, with no error, if the holders are too many for that to pay. */
static bool count_by_holders(const EspfsHistory *history, const GArray *tallies, EspfsProbe *probe,
                             uint64_t *counts)
{
    const EspfsTree *tree = history->archive->tree;
    const size_t border_count = 2 * (size_t)history->count;
    g_autofree EspfsEntryRange *ranges = g_new(EspfsEntryRange, history->count);
    g_autofree uint64_t *borders = g_new(uint64_t, border_count);
    uint64_t budget = 0;
    for (size_t i = 0; i < history->count; i++) {
        ranges[i] = espfs_tree_below(tree, probe, history->states[i].entry);
        borders[2 * i] = ranges[i].first;
        borders[2 * i + 1] = ranges[i].end;
        budget += history->states[i].predecessor == ESPFS_NO_SNAPSHOT
                      ? ranges[i].end - ranges[i].first
                      : HOLDERS_PER_COMPARISON;
    }
    espfs_sort(borders, border_count, 0);

    g_autofree uint64_t *sums = g_new0(uint64_t, border_count + 1); /* of all before each border */
    g_autoptr(GArray) files = g_array_new(false, false, sizeof(uint64_t));
    uint64_t total = 0;
    size_t last = 0;
    for (guint i = 0; i < tallies->len; i++) {
        const EspfsTally *tally = &g_array_index(tallies, EspfsTally, i);
        espfs_tree_holders(tree, probe, tally->content,
                           (EspfsEntryRange){ESPFS_ROOT, espfs_tree_count(tree)},
                           g_array_set_size(files, 0));
        if (files->len > budget)
            return false;
        budget -= files->len;
        for (guint k = 0; k < files->len; k++) {
            const uint64_t file = g_array_index(files, uint64_t, k);
            if (!g_uint64_checked_add(&total, total, tally->count))
                return false;
            sums[next_border(borders, border_count, file + 1, &last)] += tally->count;
        }
    }
    for (size_t i = 1; i < border_count; i++)
        sums[i] += sums[i - 1];
    for (uint32_t i = 0; i < history->count; i++) {
        const uint64_t before = sums[next_border(borders, border_count, ranges[i].first, &last)];
        counts[i] = sums[next_border(borders, border_count, ranges[i].end, &last)] - before;
    }
    return true;
}

static bool count_hits(const EspfsHistory *history, EspfsQuery *query, const char *path,
                       const EspfsCancel *cancel, uint64_t *counts, GError **error)
{
    g_auto(Turnover) turnover = {.bytes = UINT64_MAX};
    const bool partial =
        path[0] || history->audience.public_only || history->audience.root != ESPFS_ROOT;
    if (partial && !survey(&turnover, history, path, cancel, error))
        return false;
    const EspfsFindOptions options = {
        .wanted = partial ? was_met : NULL, .data = &turnover, .cancel = cancel};
    g_autoptr(GArray) tallies =
        espfs_tally(history->archive, query, turnover.bytes, &options, error);
    if (!tallies)
        return false;

    if (!partial) {
        EspfsProbe probe = espfs_tree_probe(history->archive->tree);
        if (count_by_holders(history, tallies, &probe, counts))
            return espfs_probe_end(&probe, error);
        if (!survey(&turnover, history, path, cancel, error))
            return false;
    }
    return count_by_changes(history, &turnover, tallies, counts, error);
}

GArray *espfs_shifts(const EspfsHistory *history, EspfsQuery *query, const char *path,
                     const EspfsCancel *cancel, GError **error)
{
    g_autofree uint64_t *counts = g_new0(uint64_t, history->count + 1ULL);
    if (history->count > 0 && !count_hits(history, query, path, cancel, counts, error))
        return NULL;

    GArray *shifts = g_array_new(false, false, sizeof(EspfsShift));
    for (uint32_t i = 0; i < history->count; i++) {
        const EspfsState *state = &history->states[i];
        const EspfsShift shift = {
            state, state->predecessor == ESPFS_NO_SNAPSHOT ? 0 : counts[state->predecessor],
            counts[i]};
        if (shift.before != shift.after)
            g_array_append_val(shifts, shift);
    }
    return shifts;
}

void espfs_append_shift(GString *out, const EspfsShift *shift)
{
    espfs_quote_path(out, shift->state->name);
    espfs_append_number(g_string_append_c(out, '\t'), shift->before);
    espfs_append_number(g_string_append_c(out, '\t'), shift->after);
    g_string_append_c(out, '\n');
}
