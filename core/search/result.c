/* Where the hits of one needle are the matches, the index answers, and the result keeps the plan to
 * work out offsets on request. Any other query is confirmed against the text of each distinct
 * content that may match, and the result keeps the offsets. */
#include "core/search/result.h"

#include "core/base/parallel.h"
#include "core/search/matcher.h"
#include "core/search/offsets.h"
#include "core/search/region.h"
#include "core/search/world_readable.h"

enum {
    HITS_PER_ACCOUNT = 4096
};

typedef struct {
    uint32_t content;
    uint64_t count;
    EspfsOffsets offsets; /* fewer than `count` if they were given up */
    uint64_t size;        /* of its documents so far */
    GArray *parts;        /* of EspfsResultPart, for a packed content; else NULL */
    GStringChunk *names;  /* of those */
    size_t part_bytes;
} Hits;

struct EspfsResult {
    EspfsArchive *archive;
    EspfsDecoding *decoding;
    bool decodes;
    EspfsFileList list;
    uint64_t count;
    EspfsPlan *exact_plan; /* or else: */
    GArray *hits;          /* of Hits, for the contents that have any, ascending */
    size_t memory;
};

typedef struct {
    const EspfsTree *tree;
    const EspfsScope *scope;
    const EspfsDecoding *decoding;
    bool text_only;
    GHashTable *within; /* a set of entries, or NULL */
} Filter;

typedef struct {
    const EspfsPlan *plan;
    const EspfsDecoding *decoding;
    const EspfsCancel *cancel;
    uint64_t max_hits;
    const EspfsResultFile **samples; /* a file for each content */
    Hits *hits;
    EspfsMatcher **matchers; /* by worker */
    atomic_uint_fast64_t total;
    _Atomic(GError *) error;
} Confirmation;

/* One content that is being confirmed. */
typedef struct {
    Confirmation *confirmation;
    EspfsMatcher *matcher;
    const EspfsResultFile *file;
    Hits *hits;
    bool blamed; /* the failure names the file */
} Task;

static bool filter_accepts(const void *data, EspfsProbe *probe, uint64_t file)
{
    const Filter *filter = data;
    if (filter->within && !g_hash_table_contains(filter->within, GSIZE_TO_POINTER(file)))
        return false;
    if (filter->text_only) {
        const EspfsStat stat = espfs_tree_stat(filter->tree, probe, file);
        if (stat.binary && !espfs_decoding_converts(filter->decoding, stat.content))
            return false;
    }
    const EspfsScope *scope = filter->scope;
    return !scope->public_only ||
           espfs_is_world_readable(filter->tree, probe, file, scope->entry, scope->public_root);
}

static GHashTable *entries_of(const EspfsResult *result)
{
    GHashTable *entries = g_hash_table_new(NULL, NULL);
    size_t count;
    const EspfsResultFile *files = espfs_result_files(result, &count);
    for (size_t i = 0; i < count; i++)
        g_hash_table_add(entries, GSIZE_TO_POINTER(files[i].entry));
    return entries;
}

static void collect_hits(Confirmation *confirmation, EspfsMatcher *matcher, Hits *hits)
{
    const bool overlap = !(confirmation->plan->query->flags & ESPFS_QUERY_SYNTAX);
    bool keeping = confirmation->total <= confirmation->max_hits;
    uint64_t unaccounted = 0;
    EspfsSpan starts = {0, ESPFS_NOWHERE};
    for (EspfsSpan match; espfs_matcher_next(matcher, starts, &match);) {
        starts.start = overlap ? match.start + 1 : MAX(match.end, match.start + 1);
        if (match.end == match.start)
            continue;
        if (keeping)
            espfs_offsets_append(&hits->offsets, hits->size + match.start);
        hits->count++;
        if (++unaccounted % HITS_PER_ACCOUNT == 0)
            keeping = atomic_fetch_add(&confirmation->total, HITS_PER_ACCOUNT) + HITS_PER_ACCOUNT <=
                      confirmation->max_hits;
    }
    confirmation->total += unaccounted % HITS_PER_ACCOUNT;
}

static void add_part(Hits *hits, const EspfsDocument *document)
{
    if (!hits->parts) {
        hits->parts = g_array_new(FALSE, FALSE, sizeof(EspfsResultPart));
        hits->names = g_string_chunk_new(64);
    }
    const EspfsResultPart part = {g_string_chunk_insert(hits->names, document->member), hits->size,
                                  hits->size + document->size};
    g_array_append_val(hits->parts, part);
    hits->part_bytes += 2 * sizeof part + strlen(part.member);
}

static bool confirm_document(void *data, const EspfsDocument *document, GError **error)
{
    Task *task = data;
    Hits *hits = task->hits;
    task->blamed = document->failure;
    if (document->failure)
        return espfs_fail(error, EBADMSG, "%s%s: %s", task->file->path, document->member,
                          document->failure);
    const uint64_t before = hits->count;
    if (!document->binary || !(task->confirmation->plan->query->flags & ESPFS_QUERY_TEXT_ONLY)) {
        EspfsText *text = espfs_matcher_open(task->matcher, document, false);
        collect_hits(task->confirmation, task->matcher, hits);
        if (!espfs_text_finish(text, error))
            return false;
    }
    if (document->member && hits->count > before)
        add_part(hits, document);
    hits->size += document->size;
    return true;
}

static void confirm_content(void *data, size_t index, unsigned worker)
{
    Confirmation *confirmation = data;
    if (confirmation->error)
        return;
    EspfsMatcher **matcher = &confirmation->matchers[worker];
    if (!*matcher)
        *matcher = espfs_matcher_new(confirmation->plan, false, confirmation->cancel);
    const EspfsResultFile *file = confirmation->samples[index];
    Task task = {confirmation, *matcher, file, &confirmation->hits[index], false};
    task.hits->content = file->content;
    const EspfsDocument stored = {
        .content = file->content, .size = file->size, .binary = file->binary};

    GError *failure = NULL;
    if (espfs_decoding_read(confirmation->decoding, &stored,
                            &(EspfsDocumentSink){confirm_document, &task}, confirmation->cancel,
                            &failure))
        return;
    if (!task.blamed)
        espfs_blame_file(file->path, &failure);
    espfs_keep_first_error(&confirmation->error, failure);
}

static void clear_hits(void *data)
{
    Hits *hits = data;
    espfs_offsets_clear(&hits->offsets);
    g_clear_pointer(&hits->parts, g_array_unref);
    g_clear_pointer(&hits->names, g_string_chunk_free);
}

static GArray *new_hits_array(void)
{
    GArray *hits = g_array_new(FALSE, TRUE, sizeof(Hits));
    g_array_set_clear_func(hits, clear_hits);
    return hits;
}

static int compare_hits(const void *first, const void *second)
{
    const Hits *a = first;
    const Hits *b = second;
    return (a->content > b->content) - (a->content < b->content);
}

/* Moves the candidates that have hits to the result, and those hits. */
static void keep_matching(EspfsResult *result, const GArray *candidates, const guint *numbers,
                          GArray *all_hits)
{
    for (guint i = 0; i < candidates->len; i++) {
        EspfsResultFile file = g_array_index(candidates, EspfsResultFile, i);
        file.count = g_array_index(all_hits, Hits, numbers[i]).count;
        file.size = g_array_index(all_hits, Hits, numbers[i]).size;
        if (file.count > 0)
            espfs_file_list_add(&result->list, file);
    }
    result->hits = new_hits_array();
    for (guint i = 0; i < all_hits->len; i++) {
        Hits *hits = &g_array_index(all_hits, Hits, i);
        if (hits->count > 0) {
            result->memory +=
                sizeof *hits + hits->part_bytes + espfs_offsets_memory(&hits->offsets);
            g_array_append_val(result->hits, *hits);
            *hits = (Hits){0};
        }
    }
    g_array_sort(result->hits, compare_hits);
}

static bool confirm(EspfsResult *result, const EspfsPlan *plan, uint64_t max_hits,
                    const EspfsCancel *cancel, GError **error)
{
    g_auto(EspfsFileList) candidates = result->list;
    espfs_file_list_init(&result->list);
    const EspfsResultFile *files = (const EspfsResultFile *)candidates.files->data;
    g_autofree guint *numbers = g_new(guint, candidates.files->len);
    const size_t contents = espfs_number_contents(files, candidates.files->len, numbers);
    g_autofree const EspfsResultFile **samples = g_new(const EspfsResultFile *, contents);
    g_autofree EspfsSweepItem *items = g_new(EspfsSweepItem, contents);
    for (guint i = 0, next = 0; i < candidates.files->len; i++) {
        if (numbers[i] == next) {
            samples[next] = &files[i];
            items[next++] = espfs_plan_item(plan, files[i].content, files[i].size);
        }
    }

    g_autoptr(GArray) hits = new_hits_array();
    g_array_set_size(hits, (guint)contents);
    const unsigned threads = espfs_processors();
    g_autofree EspfsMatcher **matchers = g_new0(EspfsMatcher *, threads);
    Confirmation confirmation = {
        .plan = plan,
        .decoding = result->decoding,
        .cancel = cancel,
        .max_hits = max_hits > 0 ? max_hits : UINT64_MAX,
        .samples = samples,
        .hits = (Hits *)hits->data,
        .matchers = matchers,
    };
    espfs_store_sweep(plan->store, items, contents, threads, confirm_content, &confirmation);
    for (unsigned i = 0; i < threads; i++)
        espfs_matcher_free(matchers[i]);
    if (confirmation.error) {
        g_propagate_error(error, confirmation.error);
        return false;
    }
    keep_matching(result, candidates.files, numbers, hits);
    return true;
}

static const EspfsLead *lead_of(const EspfsResult *result, const EspfsResultFile *file)
{
    size_t count;
    return espfs_plan_leads(result->exact_plan, file->content, &count);
}

static bool add_up(EspfsResult *result, GError **error)
{
    const GArray *files = result->list.files;
    for (guint i = 0; i < files->len; i++) {
        EspfsResultFile *file = &g_array_index(files, EspfsResultFile, i);
        if (result->exact_plan) {
            const EspfsLead *lead = lead_of(result, file);
            if (!lead)
                return espfs_fail(error, EBADMSG, "%s: the file table contradicts itself",
                                  file->path);
            file->count = lead->count;
        }
        if (!g_uint64_checked_add(&result->count, result->count, file->count))
            return espfs_fail(error, EOVERFLOW, "%s: too many hits to count", file->path);
    }
    result->memory += sizeof *result + result->list.path_bytes +
                      espfs_decoding_memory(result->decoding) +
                      files->len * sizeof(EspfsResultFile) * 3 / 2 +
                      (result->exact_plan ? espfs_plan_memory(result->exact_plan) : 0);
    return true;
}

EspfsResult *espfs_search(EspfsArchive *archive, EspfsQuery *query, const EspfsScope *scope,
                          const EspfsCancel *cancel, GError **error)
{
    g_autoptr(EspfsResult) result = g_new0(EspfsResult, 1);
    result->archive = archive;
    result->decoding = espfs_decoding_new(archive, query->flags, NULL);
    result->decodes = query->flags & ESPFS_QUERY_DECODED;
    espfs_file_list_init(&result->list);

    g_autoptr(GHashTable) within = scope->within ? entries_of(scope->within) : NULL;
    const Filter filter = {archive->tree, scope, result->decoding,
                           query->flags & ESPFS_QUERY_TEXT_ONLY, within};
    const bool filtered = within || filter.text_only || scope->public_only;
    const EspfsRegion region = {scope->entry, filtered ? filter_accepts : NULL, &filter};

    g_autoptr(EspfsPlan) plan = espfs_regions_plan(archive, query, ESPFS_FOR_HITS, result->decoding,
                                                   &region, 1, cancel, error);
    if (!plan || !espfs_region_list(archive, &region, plan, cancel, &result->list, error))
        return NULL;
    /* The matches of an expression do not overlap, even if it is all literal. */
    if (espfs_plan_is_exact(plan) && !(query->flags & ESPFS_QUERY_SYNTAX) && !result->decodes)
        result->exact_plan = g_steal_pointer(&plan);
    else if (!confirm(result, plan, scope->max_hits, cancel, error))
        return NULL;
    return add_up(result, error) ? g_steal_pointer(&result) : NULL;
}

void espfs_result_free(EspfsResult *result)
{
    if (!result)
        return;
    espfs_file_list_clear(&result->list);
    espfs_plan_free(result->exact_plan);
    espfs_decoding_free(result->decoding);
    g_clear_pointer(&result->hits, g_array_unref);
    g_free(result);
}

EspfsArchive *espfs_result_archive(const EspfsResult *result)
{
    return result->archive;
}

uint64_t espfs_result_count(const EspfsResult *result)
{
    return result->count;
}

const EspfsResultFile *espfs_result_files(const EspfsResult *result, size_t *count)
{
    *count = result->list.files->len;
    return (const EspfsResultFile *)result->list.files->data;
}

size_t espfs_result_lower_bound(const EspfsResult *result, const char *path)
{
    size_t low = 0;
    size_t high;
    const EspfsResultFile *files = espfs_result_files(result, &high);
    while (low < high) {
        const size_t middle = low + (high - low) / 2;
        if (strcmp(files[middle].path, path) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static const Hits *hits_of(const EspfsResult *result, const EspfsResultFile *file)
{
    return bsearch(&(Hits){.content = file->content}, result->hits->data, result->hits->len,
                   sizeof(Hits), compare_hits);
}

bool espfs_result_offsets(const EspfsResult *result, const EspfsResultFile *file, uint64_t from,
                          uint64_t *offsets, size_t capacity, size_t *count,
                          const EspfsCancel *cancel, GError **error)
{
    if (espfs_cancelled(cancel, error))
        return false;
    if (result->exact_plan)
        return espfs_found_offsets(lead_of(result, file)->found, file->content, from, offsets,
                                   capacity, count, cancel, error);

    const Hits *hits = hits_of(result, file);
    if (hits->offsets.count < hits->count)
        return espfs_fail(error, EFBIG, "%s: too many hits to list", file->path);
    *count = espfs_offsets_read(&hits->offsets, from, offsets, capacity);
    return true;
}

bool espfs_result_part(const EspfsResult *result, const EspfsResultFile *file, uint64_t offset,
                       EspfsResultPart *part)
{
    const GArray *parts = result->decodes ? hits_of(result, file)->parts : NULL;
    *part = (EspfsResultPart){"", 0, file->size};
    if (!parts)
        return offset < file->size;
    size_t low = 0;
    for (size_t high = parts->len; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (g_array_index(parts, EspfsResultPart, middle).end <= offset)
            low = middle + 1;
        else
            high = middle;
    }
    if (low < parts->len)
        *part = g_array_index(parts, EspfsResultPart, low);
    return low < parts->len;
}

bool espfs_result_documents(const EspfsResult *result, const EspfsResultFile *file,
                            const EspfsDocumentSink *sink, const EspfsCancel *cancel,
                            GError **error)
{
    EspfsDocument stored = {.content = file->content, .size = file->size, .binary = file->binary};
    if (result->decodes) {
        EspfsProbe probe = espfs_tree_probe(result->archive->tree);
        stored.size = espfs_store_info(result->archive->store, &probe, file->content).size;
        if (!espfs_probe_end(&probe, error))
            return false;
    }
    return espfs_decoding_read(result->decoding, &stored, sink, cancel, error);
}

size_t espfs_result_memory(const EspfsResult *result)
{
    return result->memory;
}
