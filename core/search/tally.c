#include "core/search/tally.h"

#include "core/base/parallel.h"
#include "core/search/matcher.h"

typedef struct {
    const EspfsPlan *plan;
    const EspfsCancel *cancel;
    const char *name; /* for errors */
    EspfsTally *tallies;
    const uint64_t *sizes;
    EspfsMatcher **matchers; /* by worker */
    _Atomic(GError *) error;
} Counting;

static void count_content(void *data, size_t index, unsigned worker)
{
    Counting *counting = data;
    if (counting->error)
        return;
    EspfsMatcher **matcher = &counting->matchers[worker];
    if (!*matcher)
        *matcher = espfs_matcher_new(counting->plan, false, counting->cancel);
    EspfsTally *tally = &counting->tallies[index];
    EspfsText *text = espfs_matcher_open(*matcher, tally->content, counting->sizes[index], false);

    const bool overlap = !(counting->plan->query->flags & ESPFS_QUERY_SYNTAX);
    EspfsSpan starts = {0, ESPFS_NOWHERE};
    for (EspfsSpan match; espfs_matcher_next(*matcher, starts, &match);) {
        starts.start = overlap ? match.start + 1 : MAX(match.end, match.start + 1);
        tally->count += match.end > match.start;
    }

    GError *failure = NULL, *none = NULL;
    if (!espfs_text_finish(text, counting->name, &failure) &&
        !atomic_compare_exchange_strong(&counting->error, &none, failure))
        g_error_free(failure);
}

/* Lists the wanted contents that may match, with counts of 0. */
static bool list_candidates(EspfsArchive *archive, const EspfsPlan *plan,
                            const EspfsFindOptions *options, GArray *tallies, GArray *sizes,
                            GError **error)
{
    g_autoptr(GArray) contents = espfs_plan_contents(plan);
    const uint32_t count = contents ? contents->len : espfs_store_count(archive->store);
    EspfsProbe probe = espfs_tree_probe(archive->tree);
    for (uint32_t i = 0; i < count && !probe.fault; i++) {
        const EspfsTally tally = {.content = contents ? g_array_index(contents, uint32_t, i) : i};
        if (options->wanted && !options->wanted(options->data, tally.content))
            continue;
        const EspfsContentInfo info = espfs_store_info(archive->store, &probe, tally.content);
        if (info.binary && plan->query->flags & ESPFS_QUERY_TEXT_ONLY)
            continue;
        g_array_append_val(tallies, tally);
        g_array_append_val(sizes, info.size);
    }
    return espfs_probe_end(&probe, error);
}

static bool confirm(Counting *counting, size_t count, GError **error)
{
    const unsigned threads = espfs_processors();
    g_autofree EspfsMatcher **matchers = g_new0(EspfsMatcher *, threads);
    counting->matchers = matchers;
    espfs_parallel(threads, count, count_content, counting);
    for (unsigned i = 0; i < threads; i++)
        espfs_matcher_free(matchers[i]);
    GError *failure = counting->error;
    if (failure)
        g_propagate_error(error, failure);
    return !failure;
}

GArray *espfs_tally(EspfsArchive *archive, EspfsQuery *query, uint64_t bytes,
                    const EspfsFindOptions *options, GError **error)
{
    g_autoptr(GArray) tallies = g_array_new(false, false, sizeof(EspfsTally));
    g_autoptr(GArray) sizes = g_array_new(false, false, sizeof(uint64_t));
    g_autoptr(EspfsPlan) plan = espfs_plan_new(archive->store, query, bytes, options, error);
    if (!plan || !list_candidates(archive, plan, options, tallies, sizes, error))
        return NULL;

    EspfsTally *list = (EspfsTally *)tallies->data;
    Counting counting = {.plan = plan,
                         .cancel = options->cancel,
                         .name = espfs_map_path(archive->container->map),
                         .tallies = list,
                         .sizes = (const uint64_t *)sizes->data};
    const bool exact = espfs_plan_is_exact(plan) && !(query->flags & ESPFS_QUERY_SYNTAX);
    if (!exact && !confirm(&counting, tallies->len, error))
        return NULL;

    guint kept = 0;
    for (guint i = 0; i < tallies->len; i++) {
        size_t leads;
        if (exact)
            list[i].count = espfs_plan_leads(plan, list[i].content, &leads)->count;
        if (list[i].count > 0)
            list[kept++] = list[i];
    }
    return g_array_set_size(g_steal_pointer(&tallies), kept);
}
