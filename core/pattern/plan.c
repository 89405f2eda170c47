#include "core/pattern/plan.h"

#include <math.h>

/* What finding a needle in the index costs, in bytes that could be scanned meanwhile: a fixed part,
 * and one that grows about as the square root of its frequency. */
#define NEEDLE_COST 64e3
#define FREQUENCY_COST 50e6

/* Factors that are more frequent than this rule out no line. */
#define MOST_FREQUENCY 0.3

/* Nor need the index tell where the first is of those that are more frequent than this. */
#define MOST_FREQUENCY_FOR_FIRST 1e-3

enum {
    MOST_SKIMS = 8,
    SAMPLED_LITERALS = 4, /* of a set, before the cost of the others is foretold */
    LARGEST_BATCH = 1024,
    SET_COST = 3, /* of scanning a byte for a set */
    BYTES_TO_FIRST = 1000,
};

static bool index_pays(const EspfsFactors *factors, EspfsPurpose purpose, uint64_t bytes)
{
    return factors &&
           factors->frequency <=
               (purpose == ESPFS_FOR_FIRST ? MOST_FREQUENCY_FOR_FIRST : MOST_FREQUENCY) &&
           NEEDLE_COST * factors->needles->len + FREQUENCY_COST * sqrt(factors->frequency) <=
               (double)bytes;
}

/* Returns false if the set has more members than one. */
static bool sole_member(const EspfsByteSet *set, uint8_t *byte)
{
    int members = 0;
    for (int i = 0; i < (int)G_N_ELEMENTS(set->words); i++)
        if (set->words[i]) {
            members += __builtin_popcountll(set->words[i]);
            *byte = (uint8_t)(64 * i + __builtin_ctzll(set->words[i]));
        }
    return members == 1;
}

/* A needle of sets with one member each is a string, which the index finds sooner. `bytes` has room
 * for that. */
static EspfsNeedle needle_of(const GArray *sets, uint8_t *bytes)
{
    EspfsNeedle needle = {.length = sets->len, .bytes = bytes};
    for (guint i = 0; i < sets->len && !needle.sets; i++)
        if (!sole_member(&g_array_index(sets, EspfsByteSet, i), &bytes[i]))
            needle.sets = &g_array_index(sets, EspfsByteSet, 0);
    return needle;
}

EspfsFound *espfs_find_sets(EspfsStore *store, const GArray *sets, const EspfsFindOptions *options,
                            GError **error)
{
    g_autofree uint8_t *bytes = g_malloc(sets->len);
    const EspfsNeedle needle = needle_of(sets, bytes);
    return espfs_find(store, &needle, options, error);
}

/* What asking the index has come to so far. */
typedef struct {
    EspfsPlan *plan;
    uint64_t bytes;
    EspfsFindOptions options;
    GArray *waiting; /* of uint32_t: the patterns to ask about next, together */
    double cost;
    double hits;
} Inquiry;

/* Takes `found` over. */
static void add_leads(Inquiry *inquiry, uint32_t pattern, size_t sure_length, EspfsFound *found)
{
    EspfsPlan *plan = inquiry->plan;
    size_t count;
    const EspfsTally *tallies = espfs_found_tallies(found, &count);
    for (size_t i = 0; i < count; i++) {
        const bool counted = tallies[i].count != ESPFS_UNCOUNTED;
        const EspfsLead lead = {tallies[i].content, pattern, tallies[i].count, found,
                                counted ? sure_length : 0};
        g_array_append_val(plan->leads, lead);
        plan->has_uncounted |= !counted;
        inquiry->hits += counted ? (double)tallies[i].count : 1;
    }
    inquiry->cost += (double)espfs_found_cost(found);
    if (count > 0)
        g_ptr_array_add(plan->found, found);
    else
        espfs_found_free(found);
}

static size_t sure_length_of(const EspfsPattern *pattern)
{
    return pattern->literal ? espfs_literal_sure_length(pattern->literal) : 0;
}

/* Asks about the patterns that are waiting. */
static bool ask(Inquiry *inquiry, GError **error)
{
    const EspfsPlan *plan = inquiry->plan;
    const uint32_t *waiting = (const void *)inquiry->waiting->data;
    g_autoptr(GArray) requests = g_array_new(FALSE, FALSE, sizeof(EspfsFindRequest));
    g_autoptr(GPtrArray) strings = g_ptr_array_new_with_free_func(g_free);

    for (guint i = 0; i < inquiry->waiting->len; i++) {
        const EspfsPattern *pattern = &plan->query->patterns[waiting[i]];
        for (guint n = 0; n < pattern->factors->needles->len; n++) {
            const GArray *sets = pattern->factors->needles->pdata[n];
            g_ptr_array_add(strings, g_malloc(sets->len));
            const EspfsFindRequest request = {needle_of(sets, strings->pdata[strings->len - 1]),
                                              plan->purpose == ESPFS_FOR_HITS &&
                                                  sure_length_of(pattern) > 0};
            g_array_append_val(requests, request);
        }
    }
    g_autofree EspfsFound **found = g_new(EspfsFound *, requests->len);
    if (!espfs_find_all(plan->store, (const void *)requests->data, requests->len, &inquiry->options,
                        found, error))
        return false;
    for (guint i = 0, next = 0; i < inquiry->waiting->len; i++) {
        const EspfsPattern *pattern = &plan->query->patterns[waiting[i]];
        for (guint n = 0; n < pattern->factors->needles->len; n++)
            add_leads(inquiry, waiting[i], n == 0 ? sure_length_of(pattern) : 0, found[next++]);
    }
    g_array_set_size(inquiry->waiting, 0);
    return true;
}

/* Whether one pass over the text beats asking about the rest of the patterns, going by the first.
 */
static bool set_pays(const Inquiry *inquiry, size_t asked, uint64_t bytes)
{
    const EspfsPlan *plan = inquiry->plan;
    const double scale = (double)plan->query->count / (double)asked;
    const double contents =
        inquiry->options.within ? inquiry->options.within->len : espfs_store_count(plan->store);
    const double hits = inquiry->hits * scale;
    const double share = plan->purpose == ESPFS_FOR_FIRST && hits > contents ? contents / hits : 1;
    /* Hits crowd together, so far more is read than their number would have it. */
    return SET_COST * (double)bytes * sqrt(share) < inquiry->cost * (scale - 1);
}

/* The literals of a set are all looked up in the index, or all scanned for at once. */
static bool plan_set(Inquiry *inquiry, GError **error)
{
    EspfsPlan *plan = inquiry->plan;
    const EspfsQuery *query = plan->query;
    const uint64_t bytes =
        inquiry->bytes == UINT64_MAX ? espfs_store_bytes(plan->store) : inquiry->bytes;
    bool scans = false;

    for (size_t i = 0; i < query->count && !scans; i++)
        scans = query->patterns[i].literal &&
                !index_pays(query->patterns[i].factors, plan->purpose, inquiry->bytes);
    for (uint32_t i = 0, asked = 0; i < query->count && !scans; i++) {
        if (!query->patterns[i].literal)
            continue;
        g_array_append_val(inquiry->waiting, i);
        /* Each batch is three times all before it. */
        if (inquiry->waiting->len < CLAMP(3 * asked, SAMPLED_LITERALS, LARGEST_BATCH))
            continue;
        asked += inquiry->waiting->len;
        if (!ask(inquiry, error))
            return false;
        scans = set_pays(inquiry, asked, bytes);
    }
    if (scans) {
        g_array_set_size(plan->leads, 0);
        g_ptr_array_set_size(plan->found, 0);
        g_array_append_vals(plan->scanned, &(uint32_t){(uint32_t)query->count}, 1);
    }
    return true;
}

static int compare_contents(const void *first, const void *second)
{
    const EspfsLead *a = first;
    const EspfsLead *b = second;
    return (a->content > b->content) - (a->content < b->content);
}

EspfsPlan *espfs_plan_new(EspfsStore *store, EspfsQuery *query, EspfsPurpose purpose,
                          uint64_t bytes, const EspfsFindOptions *options, GError **error)
{
    g_autoptr(EspfsPlan) plan = g_new(EspfsPlan, 1);
    *plan = (EspfsPlan){
        .store = store,
        .query = espfs_query_ref(query),
        .purpose = purpose,
        .skims = g_ptr_array_new_with_free_func((GDestroyNotify)espfs_skim_free),
        .scanned = g_array_new(FALSE, FALSE, sizeof(uint32_t)),
        .leads = g_array_new(FALSE, FALSE, sizeof(EspfsLead)),
        .found = g_ptr_array_new_with_free_func((GDestroyNotify)espfs_found_free),
        .converted = g_array_new(FALSE, FALSE, sizeof(uint32_t)),
    };
    g_autoptr(GArray) waiting = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    Inquiry inquiry = {plan, bytes, *options, waiting, 0, 0};
    const bool has_set = query->patterns[query->count].set;

    inquiry.options.scannable = bytes;
    if (has_set && !plan_set(&inquiry, error))
        return NULL;
    for (uint32_t i = 0; i < query->count; i++) {
        const EspfsPattern *pattern = &query->patterns[i];
        if (i < MOST_SKIMS)
            g_ptr_array_add(plan->skims,
                            pattern->regex && !pattern->spans_lines ? espfs_skim_new(store) : NULL);
        if (has_set && pattern->literal)
            continue;
        g_array_append_val(index_pays(pattern->factors, purpose, bytes) ? waiting : plan->scanned,
                           i);
    }
    if (!ask(&inquiry, error))
        return NULL;
    /* The sort is stable, so those leads of a content that are one pattern's stay together. */
    if (plan->found->len > 1)
        g_array_sort(plan->leads, compare_contents);
    return g_steal_pointer(&plan);
}

void espfs_plan_free(EspfsPlan *plan)
{
    if (!plan)
        return;
    g_ptr_array_unref(plan->skims);
    g_ptr_array_unref(plan->found);
    g_array_unref(plan->converted);
    g_array_unref(plan->leads);
    g_array_unref(plan->scanned);
    espfs_query_unref(plan->query);
    g_free(plan);
}

static size_t leads_before(const EspfsPlan *plan, uint64_t content)
{
    size_t low = 0;
    for (size_t high = plan->leads->len; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (g_array_index(plan->leads, EspfsLead, middle).content < content)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

const EspfsLead *espfs_plan_leads(const EspfsPlan *plan, uint32_t content, size_t *count)
{
    const size_t first = leads_before(plan, content);
    *count = leads_before(plan, (uint64_t)content + 1) - first;
    return *count > 0 ? &g_array_index(plan->leads, EspfsLead, first) : NULL;
}

static int compare_numbers(const void *first, const void *second)
{
    const uint32_t a = *(const uint32_t *)first;
    const uint32_t b = *(const uint32_t *)second;
    return (a > b) - (a < b);
}

void espfs_contents_sort(GArray *contents)
{
    g_array_sort(contents, compare_numbers);
    guint kept = 0;
    for (guint i = 0; i < contents->len; i++) {
        const uint32_t content = g_array_index(contents, uint32_t, i);
        if (kept == 0 || content != g_array_index(contents, uint32_t, kept - 1))
            g_array_index(contents, uint32_t, kept++) = content;
    }
    g_array_set_size(contents, kept);
}

bool espfs_contents_have(const GArray *contents, uint32_t content)
{
    return contents->len > 0 &&
           bsearch(&content, contents->data, contents->len, sizeof content, compare_numbers);
}

bool espfs_plan_may_match(const EspfsPlan *plan, uint32_t content)
{
    size_t count;
    return plan->scanned->len > 0 || espfs_plan_leads(plan, content, &count) ||
           espfs_contents_have(plan->converted, content);
}

GArray *espfs_plan_contents(const EspfsPlan *plan)
{
    if (plan->scanned->len > 0)
        return NULL;
    GArray *contents = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    for (guint i = 0; i < plan->leads->len; i++) {
        const EspfsLead *lead = &g_array_index(plan->leads, EspfsLead, i);
        if (i == 0 || lead[-1].content != lead->content)
            g_array_append_val(contents, lead->content);
    }
    if (plan->converted->len > 0)
        espfs_contents_sort(
            g_array_append_vals(contents, plan->converted->data, plan->converted->len));
    return contents;
}

static uint64_t bytes_to_read(const EspfsPlan *plan, uint32_t content, uint64_t size)
{
    size_t count;
    const EspfsLead *leads = espfs_plan_leads(plan, content, &count);
    const bool first = plan->purpose == ESPFS_FOR_FIRST;
    uint64_t bytes = 0;

    if (plan->scanned->len > 0 || espfs_contents_have(plan->converted, content))
        return first ? MIN(size, BYTES_TO_FIRST) : size;
    for (size_t i = 0; i < count && bytes < size; i++) {
        if (first && leads[i].sure_length > 0)
            return 0;
        bytes += first ? BYTES_TO_FIRST : espfs_bytes_for_hits(leads[i].count, size);
    }
    return MIN(bytes, size);
}

EspfsSweepItem espfs_plan_item(const EspfsPlan *plan, uint32_t content, uint64_t size)
{
    return (EspfsSweepItem){content, bytes_to_read(plan, content, size)};
}

bool espfs_plan_is_exact(const EspfsPlan *plan)
{
    return plan->scanned->len == 0 && plan->found->len == 1 && !plan->has_uncounted &&
           g_array_index(plan->leads, EspfsLead, 0).sure_length > 0;
}

size_t espfs_plan_memory(const EspfsPlan *plan)
{
    size_t memory = sizeof *plan + plan->leads->len * sizeof(EspfsLead);
    for (guint i = 0; i < plan->found->len; i++)
        memory += espfs_found_memory(plan->found->pdata[i]);
    return memory;
}
