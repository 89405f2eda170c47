/* The result is the spans (see starts.h) that have occurrences, in order. */
#include "core/store/occurrences.h"

#include "core/base/parallel.h"
#include "core/grammar/density.h"
#include "core/store/scan.h"
#include "core/store/starts.h"

enum {
    THREAD_WORK = 1 << 20,      /* bytes to scan that are worth a second thread */
    SPAN_WORK = 16 << 10,       /* as many as any span costs */
    MARK_LIMIT = 1 << 22,       /* shared by all grammars, */
    MOST_MARK_LIMIT = 1 << 20,  /* but each has at most this many, */
    LEAST_MARK_LIMIT = 1 << 15, /* and at least this many */
    /* A climb that tries half as many parents as its grammar has rules costs a good part of what
     * expanding the grammar does. Within these bounds, the second of which is for memory: */
    LEAST_CLIMB_BUDGET = 1 << 20,
    MOST_CLIMB_BUDGET = 16 << 20,

    /* Costs, in bytes of a flat grammar that could be scanned meanwhile: */
    RULE_COST = 16,    /* to flatten a rule */
    BYTE_COST = 8,     /* to scan a byte without that */
    PARENT_COST = 150, /* in a climb */
    MARK_COST = 450,
    SEGMENT_COST = 100000, /* of the least search */
    USER_COST = 1000,
    GLANCE = 600000,
    PATIENCE = 6, /* a caller that could scan grants the index this share of the cost of that */
};

struct EspfsFound {
    EspfsStore *store;
    EspfsNeedle needle;
    void *needle_data;
    GPtrArray *marks;
    GArray *spans;
    GArray *tallies;
    size_t memory;
    uint64_t cost;
};

typedef struct {
    uint32_t section;
    uint64_t wanted; /* the most bytes of it that are */
    GArray *roots;   /* of EspfsRootCount */
    EspfsMarks *marks;
    uint64_t cost;
    bool given_up; /* the index was, so the grammar is scanned */
} Segment;

typedef struct {
    EspfsFound *found;
    EspfsFindOptions options;
    EspfsProbe probe; /* of the caller's thread */
    GArray *segments;
    const Segment *segment;     /* whose spans are being listed, */
    const EspfsRootCount *root; /* and of which root */
    _Atomic(GError *) error;    /* the first */
} Finder;

/* What may be spent on a grammar before it is left to the caller, or UINT64_MAX. */
static uint64_t allowance_for(const Finder *finder, const Segment *segment, EspfsProbe *probe)
{
    const EspfsStoreSection *section = finder->found->store->sections[segment->section];
    const uint64_t text = MIN(espfs_section_text(section, probe), segment->wanted);
    const uint64_t bytes = MIN(finder->options.scannable, text);
    const uint64_t flattening = (uint64_t)section->grammar->rules * RULE_COST;
    if (finder->options.scannable == 0)
        return UINT64_MAX;
    return SEGMENT_COST + MIN(bytes * BYTE_COST, flattening + bytes) / PATIENCE;
}

/* Returns false if it gives the index up. */
static bool try_index(const Finder *finder, EspfsGrammarSearch *search, uint64_t allowance,
                      Segment *segment)
{
    const size_t fixed = finder->options.budget;
    const uint64_t budget =
        fixed ? fixed : CLAMP(search->grammar->rules / 2, LEAST_CLIMB_BUDGET, MOST_CLIMB_BUDGET);
    const size_t limit =
        fixed ? fixed
              : CLAMP(MARK_LIMIT / finder->segments->len, LEAST_MARK_LIMIT, MOST_MARK_LIMIT);
    g_auto(EspfsCovers) covers = {0};

    if (!espfs_find_covers(search, MIN(budget, allowance / PARENT_COST), &covers))
        return false;
    segment->marks =
        espfs_mark(search, &covers, (size_t)MIN(limit, allowance / MARK_COST), segment->roots);
    if (segment->marks || !search->impatient)
        return true;
    g_array_set_size(segment->roots, 0);
    return false;
}

/* A search that takes more than a glance may be for something that is all over the text. Samples
 * tell that much sooner than a climb that uses up its allowance. */
static bool search_segment(const Finder *finder, Segment *segment, GError **error)
{
    EspfsStore *store = finder->found->store;
    const EspfsStoreSection *section = store->sections[segment->section];
    EspfsProbe probe = espfs_probe_begin(store->map);
    EspfsGrammarSearch search = {
        .probe = &probe,
        .grammar = section->grammar,
        .needle = &finder->found->needle,
        .length = (uint32_t)finder->found->needle.length,
        .cancel = finder->options.cancel,
        .impatient = finder->options.scannable > 0,
    };
    const uint64_t allowance = allowance_for(finder, segment, &probe);
    const bool glances = search.impatient && allowance > 2 * GLANCE;

    espfs_store_visit(store, segment->section);
    segment->given_up = !try_index(finder, &search, glances ? GLANCE : allowance, segment);
    if (segment->given_up && glances && !espfs_seems_dense(&search))
        segment->given_up = !try_index(finder, &search, allowance, segment);
    segment->cost = SEGMENT_COST + search.spent * PARENT_COST;
    if (search.cancelled)
        return espfs_fail(error, EINTR, "interrupted");
    return espfs_probe_end(&probe, error);
}

static int compare_places(const void *a, const void *b)
{
    const EspfsStarts *x = a;
    const EspfsStarts *y = b;
    if (x->section != y->section)
        return x->section < y->section ? -1 : 1;
    return (x->place > y->place) - (x->place < y->place);
}

static bool needs_scan(const EspfsStarts *span)
{
    return span->kind == ESPFS_SPAN_SCANNED && span->count != ESPFS_UNCOUNTED;
}

/* Whether a span has the bytes of the one before it. */
static bool repeats(const GArray *spans, size_t index)
{
    const EspfsStarts *span = &g_array_index(spans, EspfsStarts, index);
    return index > 0 && span->kind == ESPFS_SPAN_SCANNED && span[-1].kind == ESPFS_SPAN_SCANNED &&
           span->place != ESPFS_UNSHARED && compare_places(span, span - 1) == 0 &&
           span->end - span->first == span[-1].end - span[-1].first;
}

static void run_scan(void *data, size_t index, unsigned worker G_GNUC_UNUSED)
{
    Finder *finder = data;
    const EspfsFound *found = finder->found;
    EspfsStarts *span = &g_array_index(found->spans, EspfsStarts, index);
    EspfsScan scan = {.cancel = finder->options.cancel};
    GError *error = NULL;

    if (finder->error || !needs_scan(span) || repeats(found->spans, index))
        return;
    espfs_scan(found->store, span->content, &found->needle, span->first, span->end, &scan, &error);
    span->count = scan.count;
    espfs_keep_first_error(&finder->error, error);
}

static bool report(Finder *finder, GError **error)
{
    GError *failure = atomic_exchange(&finder->error, NULL);
    if (failure)
        g_propagate_error(error, failure);
    return !failure;
}

/* Counts the occurrences in the spans listed so far, in the order in which they lie. */
static bool scan_spans(Finder *finder, GError **error)
{
    GArray *spans = finder->found->spans;
    uint64_t work = 0;

    g_array_sort(spans, compare_places);
    for (size_t i = 0; i < spans->len; i++) {
        const EspfsStarts *span = &g_array_index(spans, EspfsStarts, i);
        work += needs_scan(span) && !repeats(spans, i) ? span->end - span->first + SPAN_WORK : 0;
    }
    finder->found->cost += work;
    espfs_parallel(work > THREAD_WORK ? espfs_processors() : 1, spans->len, run_scan, finder);
    if (!report(finder, error))
        return false;
    for (size_t i = 1; i < spans->len; i++)
        if (repeats(spans, i))
            g_array_index(spans, EspfsStarts, i).count =
                g_array_index(spans, EspfsStarts, i - 1).count;
    return true;
}

static bool add_scanned_span(void *data, uint32_t content, const EspfsExtent *extent)
{
    const Finder *finder = data;
    GArray *spans = finder->found->spans;
    const guint first = spans->len;
    if (extent->section == finder->segment->section && espfs_is_wanted(&finder->options, content))
        espfs_list_inner_starts(spans, content, extent, finder->found->needle.length);
    for (guint i = first; finder->options.scannable && i < spans->len; i++)
        g_array_index(spans, EspfsStarts, i).count = ESPFS_UNCOUNTED;
    return true;
}

static void false_length(const EspfsStore *store, EspfsProbe *probe)
{
    espfs_part_fault(store->table.parts, probe, "extent that is not as long as its root");
}

static bool add_indexed_span(void *data, uint32_t content, const EspfsExtent *extent)
{
    Finder *finder = data;
    const uint64_t overhang = finder->found->needle.length - 1;
    const EspfsStarts span = {
        .first = extent->start,
        .end = extent->end - overhang,
        .count = finder->root->count,
        .content = content,
        .kind = finder->segment->marks ? ESPFS_SPAN_MARKED : ESPFS_SPAN_SCANNED,
        .section = extent->section,
        .mark = finder->root->mark,
        .marks = finder->segment->marks,
    };
    if (extent->end - extent->start < span.count + overhang)
        false_length(finder->found->store, &finder->probe);
    else if (espfs_is_wanted(&finder->options, content))
        g_array_append_val(finder->found->spans, span);
    return true;
}

/* Adds a span for each extent that has a root with occurrences, and keeps the marks they need. */
static void add_indexed_spans(Finder *finder, Segment *segment)
{
    EspfsFound *found = finder->found;
    const size_t spans = found->spans->len;

    finder->segment = segment;
    for (size_t i = 0; i < segment->roots->len; i++) {
        finder->root = &g_array_index(segment->roots, EspfsRootCount, i);
        espfs_each_user(&found->store->table, &finder->probe, segment->section,
                        espfs_range_of(finder->root->root), add_indexed_span, finder);
    }
    found->cost += segment->cost + (found->spans->len - spans) * USER_COST;
    if (segment->marks && found->spans->len > spans) {
        found->memory += espfs_marks_memory(segment->marks);
        g_ptr_array_add(found->marks, g_steal_pointer(&segment->marks));
    }
}

static bool is_before(const EspfsStarts *span, uint32_t content, uint64_t offset)
{
    return span->content != content ? span->content < content : span->end <= offset;
}

static int compare_spans(const void *a, const void *b)
{
    const EspfsStarts *x = a;
    const EspfsStarts *y = b;
    if (x->content != y->content)
        return x->content < y->content ? -1 : 1;
    return (x->first > y->first) - (x->first < y->first);
}

/* Drops the spans without occurrences, sorts the others, and sums them up by content. */
static void tally(EspfsFound *found, EspfsProbe *probe)
{
    g_autoptr(GArray) all = found->spans;
    found->spans = g_array_new(false, false, sizeof(EspfsStarts));
    for (size_t i = 0; i < all->len; i++)
        if (g_array_index(all, EspfsStarts, i).count > 0)
            g_array_append_val(found->spans, g_array_index(all, EspfsStarts, i));
    g_array_sort(found->spans, compare_spans);

    for (size_t i = 0; i < found->spans->len; i++) {
        const EspfsStarts *span = &g_array_index(found->spans, EspfsStarts, i);
        if (i > 0 && !is_before(span - 1, span->content, span->first))
            espfs_part_fault(found->store->table.parts, probe, "overlapping extents");
        if (i == 0 || span[-1].content != span->content)
            g_array_append_val(found->tallies, ((EspfsTally){span->content, 0}));
        uint64_t *count = &g_array_index(found->tallies, EspfsTally, found->tallies->len - 1).count;
        *count += MIN(span->count, ESPFS_UNCOUNTED - *count);
    }
    found->memory +=
        (found->spans->len * sizeof(EspfsStarts) + found->tallies->len * sizeof(EspfsTally)) * 3 /
        2;
}

static void free_marks(void *marks)
{
    espfs_marks_free(marks);
}

static EspfsFound *found_new(EspfsStore *store, const EspfsNeedle *needle)
{
    const size_t size = needle->length * (needle->sets ? sizeof(EspfsByteSet) : 1);
    EspfsFound *found = g_new0(EspfsFound, 1);

    found->store = store;
    found->needle_data = g_memdup2(needle->sets ? (const void *)needle->sets : needle->bytes, size);
    found->needle = (EspfsNeedle){needle->length, needle->sets ? NULL : found->needle_data,
                                  needle->sets ? found->needle_data : NULL};
    found->marks = g_ptr_array_new_with_free_func(free_marks);
    found->spans = g_array_new(false, false, sizeof(EspfsStarts));
    found->tallies = g_array_new(false, false, sizeof(EspfsTally));
    found->memory = sizeof *found + size;
    return found;
}

static void clear_segment(void *data)
{
    Segment *segment = data;
    g_array_unref(segment->roots);
    espfs_marks_free(segment->marks);
}

static const EspfsRange all_roots = {0, UINT32_MAX};

static bool is_unwanted(void *options, uint32_t content, const EspfsExtent *extent G_GNUC_UNUSED)
{
    return !espfs_is_wanted(options, content);
}

/* Calls `func` for the parsed extents of the contents `within`, which are far fewer than a section
 * has users. */
static void each_extent_within(Finder *finder, EspfsUserFunc *func, void *data)
{
    const EspfsContents *table = &finder->found->store->table;
    const GArray *contents = finder->options.within;

    for (guint i = 0; i < contents->len; i++) {
        const uint32_t content = g_array_index(contents, uint32_t, i);
        const EspfsExtents extents = espfs_extents_of(table, &finder->probe, content);
        for (uint32_t e = extents.first; e < extents.end && !finder->probe.fault; e++) {
            const EspfsExtent extent = espfs_extent_get(table, &finder->probe, extents, e);
            if (extent.kind == ESPFS_PARSED)
                func(data, content, &extent);
        }
    }
}

static bool note_section(void *used, uint32_t content G_GNUC_UNUSED, const EspfsExtent *extent)
{
    ((uint64_t *)used)[extent->section] += extent->end - extent->start;
    return true;
}

/* A needle that is too short for the sieve is often a rare character, such as the Kelvin sign that
 * a caseless k brings along. The few pages of level 1 may show that a byte of it is missing. */
static bool has_rare_bytes(EspfsProbe *probe, const EspfsGrammar *grammar,
                           const EspfsNeedle *needle)
{
    EspfsRange slots[ESPFS_GMR_MAX_CHUNKS];
    if (needle->sets || needle->length < 2 || grammar->height == 0)
        return true;
    for (size_t i = 0; i < needle->length; i++) {
        const EspfsRange byte = espfs_range_of(needle->bytes[i]);
        if (byte.first < 0x80)
            continue;
        const EspfsRange parents =
            espfs_level_left_parents(probe, &grammar->levels[1], byte, false);
        if (parents.first == parents.end &&
            espfs_gmr_slots(probe, &grammar->levels[1].rights, byte, slots) == 0)
            return false;
    }
    return true;
}

/* Lists the grammars that may hold the needle for a content that is wanted. */
static bool list_segments(Finder *finder, GError **error)
{
    EspfsStore *store = finder->found->store;
    const EspfsContainer *container = store->table.container;
    const EspfsNeedle *needle = &finder->found->needle;
    const EspfsGrams grams = espfs_needle_grams(needle, false);
    if (needle->length > (store->table.is_format_1 ? ESPFS_MAX_TEXT : ESPFS_CHUNK))
        return true;

    /* By section: the bytes of the contents `within`. */
    g_autofree uint64_t *used =
        finder->options.within ? g_new0(uint64_t, container->section_count) : NULL;
    if (used)
        each_extent_within(finder, note_section, used);
    for (uint32_t i = 0; i < container->section_count; i++) {
        if (container->sections[i].tag != ESPFS_TAG_GRAMMAR || (used && !used[i]))
            continue;
        const EspfsStoreSection *section = espfs_store_section(store, i, error);
        if (!section)
            return false;
        if (!espfs_section_may_hold(section, &finder->probe, 0, &grams) ||
            (grams.count == 0 && !has_rare_bytes(&finder->probe, section->grammar, needle)) ||
            (!used && finder->options.wanted &&
             espfs_each_user(&store->table, &finder->probe, i, all_roots, is_unwanted,
                             &finder->options)))
            continue;
        const Segment segment = {i, used ? used[i] : UINT64_MAX,
                                 .roots = g_array_new(false, false, sizeof(EspfsRootCount))};
        g_array_append_val(finder->segments, segment);
    }
    return true;
}

/* One needle in one grammar. */
typedef struct {
    Finder *finder;
    Segment *segment;
} Climb;

/* The last segment comes first, so that a sweep for the lines begins with those just fetched. */
static int compare_climbs(const void *a, const void *b)
{
    const uint32_t x = ((const Climb *)a)->segment->section;
    const uint32_t y = ((const Climb *)b)->segment->section;
    return (x < y) - (x > y);
}

static void run_climb(void *climbs, size_t index, unsigned worker G_GNUC_UNUSED)
{
    const Climb *climb = &g_array_index((GArray *)climbs, Climb, index);
    GError *error = NULL;
    if (!climb->finder->error && !espfs_cancelled(climb->finder->options.cancel, &error))
        search_segment(climb->finder, climb->segment, &error);
    espfs_keep_first_error(&climb->finder->error, error);
}

/* Does all that comes after the climbs. */
static bool conclude(Finder *finder, GError **error)
{
    EspfsFound *found = finder->found;
    GArray *segments = finder->segments;
    if (!report(finder, error))
        return false;
    for (size_t i = 0; i < segments->len; i++) {
        const Segment *segment = finder->segment = &g_array_index(segments, Segment, i);
        if (segment->given_up && finder->options.within)
            each_extent_within(finder, add_scanned_span, finder);
        else if (segment->given_up)
            espfs_each_user(&found->store->table, &finder->probe, segment->section, all_roots,
                            add_scanned_span, finder);
    }
    if (!espfs_list_unindexed_starts(found->spans, found->store, &found->needle, &finder->options,
                                     error) ||
        !scan_spans(finder, error))
        return false;
    for (size_t i = 0; i < segments->len; i++)
        add_indexed_spans(finder, &g_array_index(segments, Segment, i));
    found->cost += espfs_unindexed_cost(found->store);
    tally(found, &finder->probe);
    return espfs_probe_end(&finder->probe, error);
}

bool espfs_find_all(EspfsStore *store, const EspfsFindRequest *requests, size_t count,
                    const EspfsFindOptions *options, EspfsFound **found, GError **error)
{
    g_autofree Finder *finders = g_new0(Finder, count);
    g_autoptr(GArray) climbs = g_array_new(false, false, sizeof(Climb));
    bool ok = true;

    for (size_t i = 0; i < count; i++) {
        Finder *finder = &finders[i];
        finder->found = found[i] = found_new(store, &requests[i].needle);
        finder->options = options ? *options : (EspfsFindOptions){0};
        finder->options.scannable = requests[i].must_count ? 0 : finder->options.scannable;
        finder->probe = espfs_probe_begin(store->map);
        finder->segments = g_array_new(false, false, sizeof(Segment));
        g_array_set_clear_func(finder->segments, clear_segment);
        ok = ok && list_segments(finder, error);
        for (size_t s = 0; ok && s < finder->segments->len; s++)
            g_array_append_val(climbs,
                               ((Climb){finder, &g_array_index(finder->segments, Segment, s)}));
    }
    g_array_sort(climbs, compare_climbs);
    espfs_parallel(espfs_processors(), ok ? climbs->len : 0, run_climb, climbs);

    for (size_t i = 0; i < count; i++) {
        ok = ok && conclude(&finders[i], error);
        report(&finders[i], NULL);
        g_array_unref(finders[i].segments);
    }
    for (size_t i = 0; !ok && i < count; i++)
        g_clear_pointer(&found[i], espfs_found_free);
    return ok;
}

EspfsFound *espfs_find(EspfsStore *store, const EspfsNeedle *needle,
                       const EspfsFindOptions *options, GError **error)
{
    EspfsFound *found;
    espfs_find_all(store, &(EspfsFindRequest){*needle, false}, 1, options, &found, error);
    return found;
}

void espfs_found_free(EspfsFound *found)
{
    if (!found)
        return;
    g_array_unref(found->tallies);
    g_array_unref(found->spans);
    g_ptr_array_unref(found->marks);
    g_free(found->needle_data);
    g_free(found);
}

const EspfsTally *espfs_found_tallies(const EspfsFound *found, size_t *count)
{
    *count = found->tallies->len;
    return (const void *)found->tallies->data;
}

uint64_t espfs_found_cost(const EspfsFound *found)
{
    return found->cost;
}

size_t espfs_found_memory(const EspfsFound *found)
{
    return found->memory;
}

/* Adds the offsets of a span from `from` on, which lies within it. */
static bool span_offsets(const EspfsFound *found, EspfsProbe *probe, const EspfsStarts *span,
                         uint64_t from, EspfsScan *result, GError **error)
{
    if (span->kind == ESPFS_SPAN_SCANNED)
        return espfs_scan(found->store, span->content, &found->needle, from, span->end, result,
                          error);
    if (span->kind == ESPFS_SPAN_FULL) {
        while (from < span->end && result->count < result->capacity)
            result->offsets[result->count++] = from++;
        return true;
    }

    uint64_t *offsets = result->offsets + result->count;
    espfs_store_visit(found->store, span->section);
    const size_t count =
        espfs_marks_offsets(probe, span->marks, span->mark, (uint32_t)(from - span->first), offsets,
                            result->capacity - result->count);
    for (size_t i = 0; i < count; i++) {
        if (offsets[i] >= span->end - span->first)
            false_length(found->store, probe);
        offsets[i] += span->first;
    }
    result->count += count;
    return true;
}

bool espfs_found_offsets(const EspfsFound *found, uint32_t content, uint64_t from,
                         uint64_t *offsets, size_t capacity, size_t *count,
                         const EspfsCancel *cancel, GError **error)
{
    const EspfsStarts *spans = (const void *)found->spans->data;
    EspfsProbe probe = espfs_probe_begin(found->store->map);
    EspfsScan result = {.capacity = capacity, .cancel = cancel};
    size_t i = 0;

    result.offsets = offsets;
    for (size_t end = found->spans->len; i < end;) {
        const size_t middle = i + (end - i) / 2;
        if (is_before(&spans[middle], content, from))
            i = middle + 1;
        else
            end = middle;
    }
    for (; i < found->spans->len && spans[i].content == content && result.count < capacity; i++)
        if (!span_offsets(found, &probe, &spans[i], MAX(from, spans[i].first), &result, error))
            return false;
    *count = result.count;
    return espfs_probe_end(&probe, error);
}
