/* Levels are made from the bottom up, each in three stages. The first decodes the sorted right
 * children; the others make the pairs and then the triples, which begin with those. A step takes so
 * few rules that their children never leave the processor's cache. */
#include "core/grammar/flatten.h"

#include "core/base/pages.h"
#include "core/base/stages.h"

enum {
    STEP = 8192, /* rules */
    LOOKAHEAD = 96,
};

typedef enum {
    SORTED_RIGHTS,
    PAIRS,
    TRIPLES,
    STAGES_PER_LEVEL,
} Stage;

#define MOST_TEXT ((size_t)ESPFS_WORD_ALIGNMENT << (32 - ESPFS_WORD_LENGTH_BITS))

/* Those of one level. */
typedef struct {
    uint8_t *text;
    uint32_t *words;
    atomic_size_t size;
} Words;

struct EspfsFlattening {
    EspfsProbe probe; /* from the beginning to the end; each step has its own */
    const EspfsGrammar *grammar;
    unsigned top;
    EspfsFlat *flat;
    Words words[ESPFS_FLAT_WORD_LEVEL + 1];
    uint32_t *sorted; /* of the level at hand */
    size_t steps[ESPFS_MAX_LEVEL * STAGES_PER_LEVEL];
    EspfsStages *stages;
};

/* The rules of one step, all pairs or all triples. */
typedef struct {
    uint32_t first;
    uint32_t count;
    uint32_t lefts[STEP];
    uint32_t rights[STEP + LOOKAHEAD]; /* their words, if they have any; then zeros */
} Batch;

static unsigned top_of(const EspfsGrammar *grammar, unsigned word_level)
{
    return word_level == ESPFS_FLAT_WORD_LEVEL ? grammar->height : word_level;
}

static size_t widest_level(const EspfsGrammar *grammar, unsigned top)
{
    size_t widest = 0;
    for (unsigned level = 1; level <= top; level++)
        widest = MAX(widest, grammar->levels[level].count);
    return widest;
}

EspfsFlatCost espfs_flat_cost(const EspfsGrammar *grammar, unsigned word_level)
{
    static const uint8_t word_sizes[ESPFS_FLAT_WORD_LEVEL + 1] = {0, 8, 12, 18, 32};
    const unsigned top = top_of(grammar, word_level);
    EspfsFlatCost cost = {.workspace = widest_level(grammar, top) * 2 * sizeof(uint32_t)};

    for (unsigned level = 1; level <= top; level++) {
        const uint64_t count = grammar->levels[level].count;
        cost.rules += count;
        *(level < word_level ? &cost.workspace : &cost.memory) +=
            count * (level <= word_level ? word_sizes[level] : sizeof(EspfsFlatNode));
    }
    return cost;
}

static inline uint32_t word_at(size_t place, uint32_t length)
{
    return (uint32_t)(place / ESPFS_WORD_ALIGNMENT) << ESPFS_WORD_LENGTH_BITS | length;
}

static inline uint32_t aligned(uint32_t length)
{
    return (length + ESPFS_WORD_ALIGNMENT - 1) & -(uint32_t)ESPFS_WORD_ALIGNMENT;
}

/* The most bytes that the words of a level take. Those of each step are followed by room for
 * copying the last, so that no step touches the bytes of another that is under way. */
static size_t text_room(const EspfsGrammar *grammar, unsigned level)
{
    static const uint8_t longest[ESPFS_FLAT_WORD_LEVEL + 1] = {4, 4, 12, 28, 84}; /* 3^level */
    const uint64_t count = grammar->levels[level].count;
    return (size_t)MIN(count * longest[level] + (count / STEP + 2) * ESPFS_WORD_COPY, MOST_TEXT);
}

static void spell_bytes(Words *bytes)
{
    for (size_t byte = 0; byte < ESPFS_ALPHABET; byte++) {
        bytes->text[byte * ESPFS_WORD_ALIGNMENT] = (uint8_t)byte;
        bytes->words[byte] = word_at(byte * ESPFS_WORD_ALIGNMENT, 1);
    }
}

/* Spells rules whose left children are in `lefts`. A word of the level below has at most `part`
 * bytes, and is copied as that many. */
__attribute__((always_inline)) static inline bool spell_rules(Batch *batch, const Words *lefts,
                                                              size_t parts, const Words *below,
                                                              size_t part, Words *words)
{
    const uint32_t count = batch->count;
    const uint8_t *left_text = lefts->text;
    const uint8_t *right_text = below->text;
    uint8_t *text = words->text;
    uint32_t *out = words->words + batch->first;
    size_t size = ESPFS_WORD_COPY;

    for (uint32_t i = 0; i < count; i++) {
        batch->lefts[i] = lefts->words[batch->lefts[i]];
        size += aligned(espfs_word_length(batch->lefts[i]) + espfs_word_length(batch->rights[i]));
    }
    size_t at = atomic_fetch_add(&words->size, size);
    if (at + size > MOST_TEXT)
        return false;

    for (uint32_t i = 0; i < count; i++) {
        const uint32_t left = batch->lefts[i];
        const uint32_t right = batch->rights[i];
        const uint32_t length = espfs_word_length(left) + espfs_word_length(right);
        const uint8_t *ahead = espfs_word_bytes(right_text, batch->rights[i + LOOKAHEAD]);
        __builtin_prefetch(ahead);
        __builtin_prefetch(ahead + part - 1);
        memcpy(text + at, espfs_word_bytes(left_text, left), parts * part);
        memcpy(text + at + espfs_word_length(left), espfs_word_bytes(right_text, right), part);
        out[i] = word_at(at, length);
        at += aligned(length);
    }
    return true;
}

static bool spell(EspfsFlattening *flattening, unsigned level, Stage stage, Batch *batch)
{
    const Words *below = &flattening->words[level - 1];
    Words *words = &flattening->words[level];
    if (level < ESPFS_FLAT_WORD_LEVEL)
        return stage == PAIRS ? spell_rules(batch, below, 1, below, 16, words)
                              : spell_rules(batch, words, 2, below, 16, words);
    return stage == PAIRS ? spell_rules(batch, below, 1, below, 32, words)
                          : spell_rules(batch, words, 2, below, 32, words);
}

/* Makes nodes. `words` has those of the level below, or is NULL if that has nodes. */
__attribute__((always_inline)) static inline bool link_rules(const EspfsFlat *flat, unsigned level,
                                                             Stage stage, const uint32_t *words,
                                                             const Batch *batch)
{
    const uint32_t first_below = words ? 0 : flat->first_nodes[level - 1];
    const EspfsFlatNode *below = flat->nodes + first_below;
    EspfsFlatNode *own = flat->nodes + flat->first_nodes[level];
    EspfsFlatNode *out = own + batch->first;
    uint32_t longest = 0;

    for (uint32_t i = 0, count = batch->count; i < count; i++) {
        const uint32_t left = batch->lefts[i];
        const uint32_t right = batch->rights[i];
        if (!words)
            __builtin_prefetch(&below[batch->rights[i + LOOKAHEAD]]);
        uint32_t length = words ? espfs_word_length(right) : below[right].length;
        if (stage == PAIRS) {
            length += words ? espfs_word_length(words[left]) : below[left].length;
            out[i] = (EspfsFlatNode){
                length, {words ? words[left] : first_below + left, first_below + right, 0}};
        } else {
            length += own[left].length;
            out[i] = (EspfsFlatNode){
                length, {own[left].children[0], own[left].children[1], first_below + right}};
        }
        longest = MAX(longest, length);
    }
    return longest <= ESPFS_MAX_TEXT;
}

static EspfsRange rules_of(const EspfsLevel *level, Stage stage)
{
    return (EspfsRange){stage == TRIPLES ? level->pairs : 0,
                        stage == PAIRS ? level->pairs : level->count};
}

static bool take_step(void *data, size_t number, size_t step)
{
    EspfsFlattening *flattening = data;
    const EspfsFlat *flat = flattening->flat;
    const unsigned height = (unsigned)number / STAGES_PER_LEVEL + 1;
    const Stage stage = (Stage)(number % STAGES_PER_LEVEL);
    const EspfsLevel *level = &flattening->grammar->levels[height];
    const uint32_t *words =
        height - 1 <= flat->word_level ? flattening->words[height - 1].words : NULL;
    EspfsProbe probe = espfs_probe_begin(flattening->probe.map);
    EspfsRange rules = rules_of(level, stage);

    rules.first += (uint32_t)step * STEP;
    rules.end = MIN(rules.end, rules.first + STEP);
    if (stage == SORTED_RIGHTS) {
        espfs_gmr_decode_sorted(&probe, &level->rights, rules, words, flattening->sorted);
        return !probe.fault;
    }

    Batch batch; /* not zeroed, for its size */
    batch.first = rules.first;
    batch.count = rules.end - rules.first;
    espfs_level_decode(&probe, level, rules, flattening->sorted, batch.lefts, batch.rights);
    memset(batch.rights + batch.count, 0, LOOKAHEAD * sizeof *batch.rights);
    if (probe.fault)
        return false;
    if (height <= flat->word_level)
        return spell(flattening, height, stage, &batch);
    return words ? link_rules(flat, height, stage, words, &batch)
                 : link_rules(flat, height, stage, NULL, &batch);
}

/* The workspace holds the lower words; then the sorted right children, and the top words if the
 * flat is to have nodes. With no spent flat, those nodes take the place of the lower words, and the
 * workspace is used up. */
static void lay_out(EspfsFlattening *flattening, bool recycled, void **workspace)
{
    const EspfsGrammar *grammar = flattening->grammar;
    EspfsFlat *flat = flattening->flat;
    const unsigned word_level = flat->word_level;
    const size_t widest = widest_level(grammar, flattening->top);
    const size_t node_count = flat->first_nodes[flattening->top + 1];
    size_t starts[ESPFS_FLAT_WORD_LEVEL + 1] = {0}; /* in values of 32 bits */

    for (unsigned level = 0; level < word_level; level++)
        starts[level + 1] = starts[level] + grammar->levels[level].count +
                            text_room(grammar, level) / sizeof(uint32_t);
    const size_t room =
        MAX(starts[word_level], node_count * (sizeof(EspfsFlatNode) / sizeof(uint32_t)));
    uint32_t *work = *workspace = espfs_pages_reserve(*workspace, room + 2 * widest, sizeof *work);

    for (unsigned level = 0; level < word_level; level++) {
        Words *words = &flattening->words[level];
        words->words = work + starts[level];
        words->text = (uint8_t *)(words->words + grammar->levels[level].count);
    }
    flattening->sorted = work + room;
    Words *top = &flattening->words[word_level];
    top->text = flat->text = espfs_pages_reserve(flat->text, text_room(grammar, word_level), 1);
    if (flattening->top == word_level) {
        top->words = flat->words = espfs_pages_reserve(
            flat->words, grammar->levels[word_level].count, sizeof *flat->words);
    } else {
        top->words = work + room + widest;
        flat->nodes = recycled ? espfs_pages_reserve(flat->nodes, node_count, sizeof *flat->nodes)
                               : g_steal_pointer(workspace);
    }
}

EspfsFlattening *espfs_flatten_begin(EspfsMap *map, const EspfsGrammar *grammar,
                                     unsigned word_level, EspfsFlatScraps *scraps)
{
    EspfsFlattening *flattening = g_new0(EspfsFlattening, 1);
    const bool recycled = scraps->spent;
    EspfsFlat *flat = recycled ? g_steal_pointer(&scraps->spent) : g_new0(EspfsFlat, 1);
    const unsigned top = top_of(grammar, word_level);

    flat->word_level = word_level;
    flat->first_nodes[word_level + 1] = 1; /* 0 stands for none */
    for (unsigned level = word_level + 1; level <= top; level++)
        flat->first_nodes[level + 1] = flat->first_nodes[level] + grammar->levels[level].count;
    flattening->probe = espfs_probe_begin(map);
    flattening->grammar = grammar;
    flattening->top = top;
    flattening->flat = flat;
    lay_out(flattening, recycled, &scraps->workspace);
    spell_bytes(&flattening->words[0]);

    const size_t stages = (size_t)top * STAGES_PER_LEVEL;
    for (size_t i = 0; i < stages; i++) {
        const EspfsRange rules =
            rules_of(&grammar->levels[i / STAGES_PER_LEVEL + 1], (Stage)(i % STAGES_PER_LEVEL));
        flattening->steps[i] = (rules.end - rules.first + STEP - 1) / STEP;
    }
    flattening->stages = espfs_stages_new(flattening->steps, stages, take_step, flattening);
    return flattening;
}

void espfs_flatten_work(EspfsFlattening *flattening)
{
    espfs_stages_work(flattening->stages);
}

EspfsFlat *espfs_flatten_end(EspfsFlattening *flattening)
{
    g_autofree EspfsFlattening *ended = flattening;
    g_autoptr(EspfsFlat) flat = ended->flat;
    if (!espfs_stages_end(ended->stages) || !espfs_probe_end(&ended->probe, NULL))
        return NULL;

    flat->memory = espfs_pages_trim(flat->text, ended->words[flat->word_level].size, 1);
    if (ended->top == flat->word_level)
        flat->memory += espfs_pages_trim(flat->words, ended->grammar->levels[ended->top].count,
                                         sizeof *flat->words);
    else
        flat->memory +=
            espfs_pages_trim(flat->nodes, flat->first_nodes[ended->top + 1], sizeof *flat->nodes);
    return g_steal_pointer(&flat);
}
