#include "core/store/skim.h"

#include "core/base/pages.h"
#include "core/store/sections.h"

#include <assert.h>

enum {
    PASSAGE_LEVEL = 7,
    LONGEST_TEST = 4095,   /* more than a passage has; a longer line passes untested */
    LEAST_REPETITION = 40, /* bytes of text for each rule; text without repeats has about 12 */
    MOST_MEMORY = 128 << 20,
};

/* What is known of the lines that lie between a rule's first and last newline. */
typedef union {
    struct {
        unsigned first : 17; /* those two, if it has any */
        unsigned start : 12; /* in a passage, the stretch of the lines that pass */
        unsigned known : 1;
        unsigned has_newline : 1;
        unsigned has_passing : 1;
        unsigned last : 17;
        unsigned end : 12;
        unsigned passing_into : 3; /* by child: the line that ends at its first newline passes */
    };
    uint64_t word;
} Verdict;

static_assert(sizeof(Verdict) == sizeof(uint64_t) && ESPFS_CHUNK <= 1 << 17, "offsets fit");

struct EspfsSkim {
    EspfsStore *store;
    pthread_mutex_t lock;
    GHashTable *verdicts; /* by section: a word for each node from the passages on */
    size_t memory;
};

typedef struct {
    const EspfsFlat *flat;
    _Atomic uint64_t *verdicts;
    const EspfsLineTest *test;
    GArray *stretches;
    uint8_t text[LONGEST_TEST];
} Skimmer;

EspfsSkim *espfs_skim_new(EspfsStore *store)
{
    EspfsSkim *skim = g_new0(EspfsSkim, 1);
    skim->store = store;
    skim->verdicts = g_hash_table_new_full(NULL, NULL, NULL, espfs_pages_free);
    pthread_mutex_init(&skim->lock, NULL);
    return skim;
}

void espfs_skim_free(EspfsSkim *skim)
{
    if (!skim)
        return;
    pthread_mutex_destroy(&skim->lock);
    g_hash_table_unref(skim->verdicts);
    g_free(skim);
}

static void load(Skimmer *skimmer, uint32_t node, unsigned level, uint32_t start, uint32_t size)
{
    const EspfsSymbol symbol = {level, node - skimmer->flat->first_nodes[level]};
    espfs_flat_extract(skimmer->flat, symbol, start, skimmer->text, size);
}

static Verdict judge_passage(Skimmer *skimmer, uint32_t node)
{
    const uint32_t size = skimmer->flat->nodes[node].length;
    Verdict verdict = {.word = 0};
    EspfsStretch passing;

    load(skimmer, node, PASSAGE_LEVEL, 0, size);
    const uint8_t *first = memchr(skimmer->text, '\n', size);
    const uint8_t *last = memrchr(skimmer->text, '\n', size);
    if (!first)
        return verdict;
    verdict.has_newline = true;
    verdict.first = (size_t)(first - skimmer->text) & LONGEST_TEST;
    verdict.last = (size_t)(last - skimmer->text) & LONGEST_TEST;
    if (first < last &&
        skimmer->test->test(skimmer->test->data, first + 1, (size_t)(last - first - 1), &passing)) {
        verdict.has_passing = true;
        verdict.start = (verdict.first + 1U + passing.start) & LONGEST_TEST;
        verdict.end = (verdict.first + 1U + passing.end) & LONGEST_TEST;
    }
    return verdict;
}

static bool line_passes(Skimmer *skimmer, uint32_t node, unsigned level, uint32_t start,
                        uint32_t end)
{
    EspfsStretch passing;
    if (end - start > LONGEST_TEST)
        return true;
    load(skimmer, node, level, start, end - start);
    return skimmer->test->test(skimmer->test->data, skimmer->text, end - start, &passing);
}

static Verdict judge(Skimmer *skimmer, uint32_t node, unsigned level);

static Verdict judge_children(Skimmer *skimmer, uint32_t node, unsigned level)
{
    const EspfsFlatNode *nodes = skimmer->flat->nodes;
    Verdict verdict = {.word = 0};
    uint32_t at = 0;

    for (unsigned i = 0; i < 3 && nodes[node].children[i]; i++) {
        const uint32_t child = nodes[node].children[i];
        const Verdict own = judge(skimmer, child, level - 1);
        if (own.has_newline) {
            if (!verdict.has_newline)
                verdict.first = (at + own.first) % ESPFS_CHUNK;
            else if (line_passes(skimmer, node, level, verdict.last + 1U, at + own.first))
                verdict.passing_into = (verdict.passing_into | 1U << i) & 7;
            verdict.last = (at + own.last) % ESPFS_CHUNK;
            verdict.has_newline = true;
            verdict.has_passing = verdict.has_passing || own.has_passing || verdict.passing_into;
        }
        at += nodes[child].length;
    }
    return verdict;
}

/* Two threads may judge one node at once, and come to the same verdict. */
static Verdict judge(Skimmer *skimmer, uint32_t node, unsigned level)
{
    _Atomic uint64_t *kept = &skimmer->verdicts[node - skimmer->flat->first_nodes[PASSAGE_LEVEL]];
    Verdict verdict = {.word = atomic_load_explicit(kept, memory_order_relaxed)};
    if (verdict.known)
        return verdict;
    verdict = level == PASSAGE_LEVEL ? judge_passage(skimmer, node)
                                     : judge_children(skimmer, node, level);
    verdict.known = true;
    atomic_store_explicit(kept, verdict.word, memory_order_relaxed);
    return verdict;
}

static void add_stretch(const Skimmer *skimmer, uint64_t start, uint64_t end)
{
    g_array_append_val(skimmer->stretches, ((EspfsStretch){start, end}));
}

/* Lists the passing lines between the newlines of a node that starts at `at`. */
static void gather(Skimmer *skimmer, uint32_t node, unsigned level, Verdict verdict, uint64_t at)
{
    const EspfsFlatNode *nodes = skimmer->flat->nodes;
    uint64_t line = 0; /* where the one at hand starts */
    if (!verdict.has_passing)
        return;
    if (level == PASSAGE_LEVEL) {
        add_stretch(skimmer, at + verdict.start, at + verdict.end);
        return;
    }
    for (unsigned i = 0; i < 3 && nodes[node].children[i]; i++) {
        const uint32_t child = nodes[node].children[i];
        const Verdict own = judge(skimmer, child, level - 1);
        if (verdict.passing_into >> i & 1)
            add_stretch(skimmer, line, at + own.first);
        gather(skimmer, child, level - 1, own, at);
        line = own.has_newline ? at + own.last + 1 : line;
        at += nodes[child].length;
    }
}

/* An extent's first and last line may go on in another, so they pass untested. */
static void skim_root(Skimmer *skimmer, EspfsSymbol root, const EspfsExtent *extent)
{
    const uint32_t node = skimmer->flat->first_nodes[root.level] + root.number;
    const Verdict verdict = judge(skimmer, node, root.level);
    g_array_set_size(skimmer->stretches, 0);
    add_stretch(skimmer, extent->start,
                verdict.has_newline ? extent->start + verdict.first : extent->end);
    gather(skimmer, node, root.level, verdict, extent->start);
    if (verdict.has_newline)
        add_stretch(skimmer, extent->start + verdict.last + 1, extent->end);
}

/* Returns NULL if there is no room for them. */
static _Atomic uint64_t *verdicts_of(EspfsSkim *skim, uint32_t section, const EspfsFlat *flat,
                                     unsigned height)
{
    const size_t count = flat->first_nodes[height + 1] - flat->first_nodes[PASSAGE_LEVEL];
    pthread_mutex_lock(&skim->lock);
    void *verdicts = g_hash_table_lookup(skim->verdicts, GUINT_TO_POINTER(section));
    if (!verdicts && skim->memory < MOST_MEMORY) {
        verdicts = espfs_pages_new(count, sizeof(Verdict));
        skim->memory += count * sizeof(Verdict);
        g_hash_table_insert(skim->verdicts, GUINT_TO_POINTER(section), verdicts);
    }
    pthread_mutex_unlock(&skim->lock);
    return verdicts;
}

bool espfs_skim(EspfsSkim *skim, uint32_t content, uint64_t offset, const EspfsLineTest *test,
                GArray *stretches, uint64_t *end)
{
    EspfsStore *store = skim->store;
    EspfsProbe probe = espfs_probe_begin(store->map);
    const EspfsExtent extent = espfs_extent_at(
        &store->table, &probe, espfs_extents_of(&store->table, &probe, content), offset);
    *end = probe.fault || store->table.is_format_1 ? UINT64_MAX : extent.end;
    if (*end == UINT64_MAX || extent.kind != ESPFS_PARSED)
        return false;
    EspfsStoreSection *section = espfs_store_section(store, extent.section, NULL);
    if (!section ||
        espfs_section_text(section, &probe) < (uint64_t)section->grammar->rules * LEAST_REPETITION)
        return false;

    const EspfsSymbol root = espfs_grammar_root(&probe, section->grammar, extent.place);
    const EspfsFlat *flat = espfs_store_flat(store, extent.section, 0, extent.end - extent.start);
    const EspfsFlatNode *node = espfs_flat_node(flat, root);
    Skimmer skimmer; /* not zeroed, for its size */
    skimmer.flat = flat;
    skimmer.test = test;
    skimmer.stretches = stretches;
    skimmer.verdicts = node && root.level >= PASSAGE_LEVEL &&
                               node->length == extent.end - extent.start &&
                               espfs_probe_end(&probe, NULL)
                           ? verdicts_of(skim, extent.section, flat, section->grammar->height)
                           : NULL;
    if (skimmer.verdicts)
        skim_root(&skimmer, root, &extent);
    espfs_flats_release(&store->flats, &section->flats, flat);
    return skimmer.verdicts != NULL;
}
