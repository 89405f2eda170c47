#include "core/search/tally.h"

#include "core/base/parallel.h"
#include "core/search/decoding.h"
#include "core/search/matcher.h"

typedef struct {
    const EspfsPlan *plan;
    const EspfsDecoding *decoding;
    const EspfsCancel *cancel;
    const EspfsArchive *archive;
    EspfsTally *tallies;
    const EspfsDocument *stored;
    EspfsMatcher **matchers; /* by worker */
    _Atomic(GError *) error;
} Counting;

/* One content that is being counted. */
typedef struct {
    EspfsQueryFlags flags;
    EspfsMatcher *matcher;
    EspfsTally *tally;
} Task;

/* For errors: the path of a file that has the content, or else the archive's. To be freed. */
static char *name_of(const EspfsArchive *archive, uint32_t content)
{
    const EspfsTree *tree = archive->tree;
    EspfsProbe probe = espfs_tree_probe(tree);
    g_autoptr(GArray) files = g_array_new(false, false, sizeof(uint64_t));
    g_autoptr(GString) path = g_string_new(NULL);
    espfs_tree_holders(tree, &probe, content, (EspfsEntryRange){ESPFS_ROOT, espfs_tree_count(tree)},
                       files);
    if (files->len > 0)
        espfs_tree_path(tree, &probe, ESPFS_ROOT, g_array_index(files, uint64_t, 0), path);
    return g_strdup(path->len > 0 && !probe.fault ? path->str
                                                  : espfs_map_path(archive->container->map));
}

static bool count_document(void *data, const EspfsDocument *document, GError **error)
{
    const Task *task = data;
    if (document->failure)
        return espfs_fail(error, EBADMSG, "%s%s%s", document->member, *document->member ? ": " : "",
                          document->failure);
    if (document->binary && task->flags & ESPFS_QUERY_TEXT_ONLY)
        return true;
    EspfsText *text = espfs_matcher_open(task->matcher, document, false);
    const bool overlap = !(task->flags & ESPFS_QUERY_SYNTAX);
    EspfsSpan starts = {0, ESPFS_NOWHERE};
    for (EspfsSpan match; espfs_matcher_next(task->matcher, starts, &match);) {
        starts.start = overlap ? match.start + 1 : MAX(match.end, match.start + 1);
        task->tally->count += match.end > match.start;
    }
    return espfs_text_finish(text, error);
}

static void count_content(void *data, size_t index, unsigned worker)
{
    Counting *counting = data;
    if (counting->error)
        return;
    EspfsMatcher **matcher = &counting->matchers[worker];
    if (!*matcher)
        *matcher = espfs_matcher_new(counting->plan, false, counting->cancel);
    Task task = {counting->plan->query->flags, *matcher, &counting->tallies[index]};

    GError *failure = NULL;
    if (espfs_decoding_read(counting->decoding, &counting->stored[index],
                            &(EspfsDocumentSink){count_document, &task}, counting->cancel,
                            &failure))
        return;
    g_autofree char *name = name_of(counting->archive, task.tally->content);
    espfs_blame_file(name, &failure);
    espfs_keep_first_error(&counting->error, failure);
}

/* Lists the wanted contents that may match, with counts of 0. */
static bool list_candidates(EspfsArchive *archive, const EspfsPlan *plan,
                            const EspfsDecoding *decoding, const EspfsFindOptions *options,
                            GArray *tallies, GArray *stored, GError **error)
{
    g_autoptr(GArray) contents = espfs_plan_contents(plan);
    const uint32_t count = contents ? contents->len : espfs_store_count(archive->store);
    EspfsProbe probe = espfs_tree_probe(archive->tree);
    for (uint32_t i = 0; i < count && !probe.fault; i++) {
        const EspfsTally tally = {.content = contents ? g_array_index(contents, uint32_t, i) : i};
        if (options->wanted && !options->wanted(options->data, tally.content))
            continue;
        const EspfsContentInfo info = espfs_store_info(archive->store, &probe, tally.content);
        if (info.binary && plan->query->flags & ESPFS_QUERY_TEXT_ONLY &&
            !espfs_decoding_converts(decoding, tally.content))
            continue;
        g_array_append_val(tallies, tally);
        const EspfsDocument document = {
            .content = tally.content, .size = info.size, .binary = info.binary};
        g_array_append_val(stored, document);
    }
    return espfs_probe_end(&probe, error);
}

static bool confirm(Counting *counting, size_t count, GError **error)
{
    const unsigned threads = espfs_processors();
    g_autofree EspfsMatcher **matchers = g_new0(EspfsMatcher *, threads);
    counting->matchers = matchers;
    g_autofree EspfsSweepItem *items = g_new(EspfsSweepItem, count);
    for (size_t i = 0; i < count; i++)
        items[i] =
            espfs_plan_item(counting->plan, counting->stored[i].content, counting->stored[i].size);
    espfs_store_sweep(counting->plan->store, items, count, threads, count_content, counting);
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
    g_autoptr(GArray) stored = g_array_new(false, false, sizeof(EspfsDocument));
    g_autoptr(EspfsDecoding) decoding = espfs_decoding_new(archive, query->flags, NULL);
    g_autoptr(EspfsPlan) plan =
        espfs_decoding_plan(decoding, query, ESPFS_FOR_HITS, bytes, options, error);
    if (!plan || !list_candidates(archive, plan, decoding, options, tallies, stored, error))
        return NULL;

    EspfsTally *list = (EspfsTally *)tallies->data;
    Counting counting = {.plan = plan,
                         .decoding = decoding,
                         .cancel = options->cancel,
                         .archive = archive,
                         .tallies = list,
                         .stored = (const EspfsDocument *)stored->data};
    const bool exact =
        espfs_plan_is_exact(plan) && !(query->flags & (ESPFS_QUERY_SYNTAX | ESPFS_QUERY_DECODED));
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
