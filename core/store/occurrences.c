/* The positions at which a needle could start in a content fall into spans, each answered in one
 * way: those from which it stays within a parsed extent, by that grammar's index; within a hole, by
 * arithmetic; and the rest, within stored bytes or across a seam, by a scan. The result is the
 * spans that have occurrences, in order. */
#include "core/store/occurrences.h"

#include "core/base/parallel.h"
#include "core/grammar/marks.h"
#include "core/store/contents.h"
#include "core/store/scan.h"

enum {
    LONGEST_SCAN = 4 << 20,     /* one span: a task for a thread */
    THREAD_WORK = 1 << 20,      /* bytes to scan that are worth a second thread */
    SEAM_WORK = 16 << 10,       /* as many as a seam costs */
    MARK_LIMIT = 1 << 20,       /* shared by all grammars, */
    LEAST_MARK_LIMIT = 1 << 15, /* but each has this many */
    /* A climb that tries half as many parents as its grammar has rules costs a good part of what
     * expanding the grammar does. Within these bounds, the second of which is for memory: */
    LEAST_CLIMB_BUDGET = 1 << 20,
    MOST_CLIMB_BUDGET = 16 << 20,
};

typedef enum {
    SPAN_SCANNED,
    SPAN_MARKED,
    SPAN_FULL, /* every position is an occurrence */
} SpanKind;

typedef struct {
    uint64_t first;
    uint64_t end;
    uint64_t count;
    uint32_t content;
    SpanKind kind;
    uint32_t mark;
    EspfsMarks *marks;
} Span;

struct EspfsFound {
    EspfsStore *store;
    EspfsNeedle needle;
    void *needle_data;
    GPtrArray *marks;
    GArray *spans;
    GArray *tallies;
    size_t memory;
};

typedef struct {
    uint32_t section;
    GArray *roots; /* of EspfsRootCount */
    EspfsMarks *marks;
} Segment;

typedef struct {
    EspfsFound *found;
    EspfsFindOptions options;
    GArray *segments;
    bool *given_up; /* by section: the climb in that grammar was, so it is scanned */
    uint64_t scan_work;
    uint64_t line_marks;     /* that the extents planned so far have used up */
    _Atomic(GError *) error; /* the first */
} Finder;

static bool is_wanted(const Finder *finder, uint32_t content)
{
    return !finder->options.wanted || finder->options.wanted(finder->options.data, content);
}

static void add_scan(Finder *finder, uint32_t content, uint64_t first, uint64_t end)
{
    for (; first < end; first += LONGEST_SCAN) {
        const Span span = {first, MIN(end, first + LONGEST_SCAN), .content = content,
                           .kind = SPAN_SCANNED};
        g_array_append_val(finder->found->spans, span);
        finder->scan_work += span.end - first + SEAM_WORK;
    }
}

static bool matches_zeros(const EspfsNeedle *needle)
{
    for (size_t i = 0; i < needle->length; i++)
        if (!espfs_needle_allows(needle, i, 0))
            return false;
    return true;
}

static bool is_scanned(const Finder *finder, const EspfsExtent *extent)
{
    return extent->kind == ESPFS_STORED ||
           (extent->kind == ESPFS_PARSED && finder->given_up[extent->section]);
}

/* Extents must come in order. Their line marks take room, so this bounds what there is to scan. */
static bool claim_line_marks(Finder *finder, EspfsProbe *probe, const EspfsExtent *extent)
{
    if (extent->first_mark < finder->line_marks)
        espfs_store_fault(finder->found->store, probe, "line marks out of order");
    finder->line_marks = extent->first_mark + espfs_extent_marks(extent);
    return !probe->fault;
}

/* Adds the spans of a content that no index answers. */
static void plan_content(Finder *finder, EspfsProbe *probe, uint32_t content, EspfsRange extents,
                         bool zeros_match)
{
    const EspfsStore *store = finder->found->store;
    const uint64_t overhang = finder->found->needle.length - 1;
    const uint64_t size = espfs_store_info(store, probe, content).size;

    for (uint32_t i = extents.first; i < extents.end && size > overhang && !probe->fault; i++) {
        const EspfsExtent extent = espfs_store_extent(store, probe, extents, i);
        if (!claim_line_marks(finder, probe, &extent))
            break;
        const uint64_t seam = extent.end - MIN(overhang, extent.end - extent.start);
        const Span full = {extent.start, seam, seam - extent.start, content, .kind = SPAN_FULL};
        if (extent.kind == ESPFS_HOLE && zeros_match)
            g_array_append_val(finder->found->spans, full);
        add_scan(finder, content, is_scanned(finder, &extent) ? extent.start : seam,
                 MIN(extent.end, size - overhang));
    }
}

static bool plan_scans(Finder *finder, GError **error)
{
    const EspfsStore *store = finder->found->store;
    const bool zeros_match = matches_zeros(&finder->found->needle);
    EspfsProbe probe = espfs_probe_begin(store->container->map);
    const bool all = memchr(finder->given_up, true, store->container->section_count) != NULL;
    const uint64_t count = all ? store->contents : store->columns[ESPFS_SCANNED_CONTENTS].count;
    uint32_t extents_seen = 0;

    for (uint32_t i = 0; i < count && !probe.fault; i++) {
        const uint32_t content =
            all ? i : (uint32_t)espfs_store_get(store, &probe, ESPFS_SCANNED_CONTENTS, i);
        const EspfsRange extents = espfs_store_extents(store, &probe, content);
        if (extents.first < extents_seen)
            espfs_store_fault(store, &probe, "contents out of order");
        extents_seen = extents.end;
        if (!probe.fault && is_wanted(finder, content))
            plan_content(finder, &probe, content, extents, zeros_match);
    }
    return espfs_probe_end(&probe, error);
}

static bool search_segment(const Finder *finder, Segment *segment, GError **error)
{
    const EspfsFound *found = finder->found;
    const EspfsStoreSection *section = espfs_store_section(found->store, segment->section, error);
    if (!section)
        return false;

    EspfsProbe probe = espfs_probe_begin(found->store->container->map);
    EspfsGrammarSearch search = {
        .probe = &probe,
        .grammar = section->grammar,
        .needle = &found->needle,
        .length = (uint32_t)found->needle.length,
        .cancel = finder->options.cancel,
    };
    g_auto(EspfsCovers) covers = {0};

    const uint64_t budget = finder->options.budget ? finder->options.budget
                                                   : CLAMP(search.grammar->rules / 2,
                                                           LEAST_CLIMB_BUDGET, MOST_CLIMB_BUDGET);
    const size_t limit = finder->options.budget
                             ? finder->options.budget
                             : MAX(MARK_LIMIT / finder->segments->len, LEAST_MARK_LIMIT);
    if (espfs_find_covers(&search, budget, &covers))
        segment->marks = espfs_mark(&search, &covers, limit, segment->roots);
    else
        finder->given_up[segment->section] = true;
    if (search.cancelled)
        return espfs_fail(error, EINTR, "interrupted");
    return espfs_probe_end(&probe, error);
}

static void keep_error(Finder *finder, GError *error)
{
    GError *none = NULL;
    if (error && !atomic_compare_exchange_strong(&finder->error, &none, error))
        g_error_free(error);
}

static void run_search(void *data, size_t index, unsigned worker G_GNUC_UNUSED)
{
    Finder *finder = data;
    GError *error = NULL;
    if (!finder->error && !espfs_cancelled(finder->options.cancel, &error))
        search_segment(finder, &g_array_index(finder->segments, Segment, index), &error);
    keep_error(finder, error);
}

static void run_scan(void *data, size_t index, unsigned worker G_GNUC_UNUSED)
{
    Finder *finder = data;
    const EspfsFound *found = finder->found;
    Span *span = &g_array_index(found->spans, Span, index);
    EspfsScan scan = {.cancel = finder->options.cancel};
    GError *error = NULL;

    if (finder->error || span->kind != SPAN_SCANNED)
        return;
    espfs_scan(found->store, span->content, &found->needle, span->first, span->end, &scan, &error);
    span->count = scan.count;
    keep_error(finder, error);
}

static bool run_tasks(Finder *finder, bool threads, size_t count, EspfsTask *task, GError **error)
{
    espfs_parallel(threads ? espfs_processors() : 1, count, task, finder);
    if (finder->error)
        g_propagate_error(error, finder->error);
    return !finder->error;
}

/* Adds a span for each extent that has a root with occurrences. */
static void add_indexed_spans(const Finder *finder, EspfsProbe *probe, const Segment *segment)
{
    const EspfsStore *store = finder->found->store;
    const uint64_t overhang = finder->found->needle.length - 1;

    for (size_t r = 0; r < segment->roots->len; r++) {
        const EspfsRootCount *root = &g_array_index(segment->roots, EspfsRootCount, r);
        const EspfsRange users = espfs_store_root_users(store, probe, segment->section, root->root);
        for (uint32_t i = users.first; i < users.end && !probe->fault; i++) {
            uint32_t content;
            const EspfsExtent extent = espfs_store_root_user(store, probe, i, &content);
            if (extent.end - extent.start < root->count + overhang)
                espfs_store_fault(store, probe, "extent that is not as long as its root");
            if (probe->fault || !is_wanted(finder, content))
                continue;
            const Span span = {extent.start,
                               extent.end - overhang,
                               root->count,
                               content,
                               segment->marks ? SPAN_MARKED : SPAN_SCANNED,
                               root->mark,
                               segment->marks};
            g_array_append_val(finder->found->spans, span);
        }
    }
}

static bool is_before(const Span *span, uint32_t content, uint64_t offset)
{
    return span->content != content ? span->content < content : span->end <= offset;
}

static int compare_spans(const void *a, const void *b)
{
    const Span *x = a;
    const Span *y = b;
    if (x->content != y->content)
        return x->content < y->content ? -1 : 1;
    return (x->first > y->first) - (x->first < y->first);
}

/* Drops the spans without occurrences, sorts the others, and sums them up by content. */
static void tally(EspfsFound *found, EspfsProbe *probe)
{
    g_autoptr(GArray) all = found->spans;
    found->spans = g_array_new(false, false, sizeof(Span));
    for (size_t i = 0; i < all->len; i++)
        if (g_array_index(all, Span, i).count > 0)
            g_array_append_val(found->spans, g_array_index(all, Span, i));
    g_array_sort(found->spans, compare_spans);

    for (size_t i = 0; i < found->spans->len; i++) {
        const Span *span = &g_array_index(found->spans, Span, i);
        if (i > 0 && !is_before(span - 1, span->content, span->first))
            espfs_store_fault(found->store, probe, "overlapping extents");
        if (i == 0 || span[-1].content != span->content)
            g_array_append_val(found->tallies, ((EspfsTally){span->content, 0}));
        g_array_index(found->tallies, EspfsTally, found->tallies->len - 1).count += span->count;
    }
    found->memory +=
        (found->spans->len * sizeof(Span) + found->tallies->len * sizeof(EspfsTally)) * 3 / 2;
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
    found->spans = g_array_new(false, false, sizeof(Span));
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

/* The grammars, none of which can hold a needle that is longer than any root. */
static GArray *list_segments(const EspfsContainer *container, const EspfsNeedle *needle)
{
    GArray *segments = g_array_new(false, false, sizeof(Segment));
    g_array_set_clear_func(segments, clear_segment);
    for (uint32_t i = 0; i < container->section_count && needle->length <= ESPFS_MAX_TEXT; i++) {
        if (container->sections[i].tag == ESPFS_TAG_GRAMMAR) {
            const Segment segment = {.section = i,
                                     .roots = g_array_new(false, false, sizeof(EspfsRootCount))};
            g_array_append_val(segments, segment);
        }
    }
    return segments;
}

EspfsFound *espfs_find(EspfsStore *store, const EspfsNeedle *needle,
                       const EspfsFindOptions *options, GError **error)
{
    g_autoptr(EspfsFound) found = found_new(store, needle);
    g_autoptr(GArray) segments = list_segments(store->container, needle);
    g_autofree bool *given_up = g_new0(bool, store->container->section_count);
    Finder finder = {.found = found, .segments = segments, .given_up = given_up};
    if (options)
        finder.options = *options;
    if (!run_tasks(&finder, segments->len > 1, segments->len, run_search, error) ||
        !plan_scans(&finder, error) ||
        !run_tasks(&finder, finder.scan_work > THREAD_WORK, found->spans->len, run_scan, error))
        return NULL;

    EspfsProbe probe = espfs_probe_begin(store->container->map);
    for (size_t i = 0; i < segments->len; i++) {
        Segment *segment = &g_array_index(segments, Segment, i);
        const size_t spans = found->spans->len;
        add_indexed_spans(&finder, &probe, segment);
        if (segment->marks && found->spans->len > spans) {
            found->memory += espfs_marks_memory(segment->marks);
            g_ptr_array_add(found->marks, g_steal_pointer(&segment->marks));
        }
    }
    tally(found, &probe);
    return espfs_probe_end(&probe, error) ? g_steal_pointer(&found) : NULL;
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

size_t espfs_found_memory(const EspfsFound *found)
{
    return found->memory;
}

/* Adds the offsets of a span from `from` on, which lies within it. */
static bool span_offsets(const EspfsFound *found, EspfsProbe *probe, const Span *span,
                         uint64_t from, EspfsScan *result, GError **error)
{
    if (span->kind == SPAN_SCANNED)
        return espfs_scan(found->store, span->content, &found->needle, from, span->end, result,
                          error);
    if (span->kind == SPAN_FULL) {
        while (from < span->end && result->count < result->capacity)
            result->offsets[result->count++] = from++;
        return true;
    }

    uint64_t *offsets = result->offsets + result->count;
    const size_t count =
        espfs_marks_offsets(probe, span->marks, span->mark, (uint32_t)(from - span->first), offsets,
                            result->capacity - result->count);
    for (size_t i = 0; i < count; i++) {
        if (offsets[i] >= span->end - span->first)
            espfs_store_fault(found->store, probe, "extent that is not as long as its root");
        offsets[i] += span->first;
    }
    result->count += count;
    return true;
}

bool espfs_found_offsets(const EspfsFound *found, uint32_t content, uint64_t from,
                         uint64_t *offsets, size_t capacity, size_t *count,
                         const EspfsCancel *cancel, GError **error)
{
    const Span *spans = (const void *)found->spans->data;
    EspfsProbe probe = espfs_probe_begin(found->store->container->map);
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
