#include "core/grammar/encode.h"

#include "core/base/pages.h"
#include "core/base/parallel.h"
#include "core/base/sort.h"
#include "core/grammar/rename.h"

typedef struct {
    EspfsRule *rules; /* from the dictionary, until renamed */
    uint32_t numbers;
    EspfsRenamed renamed;
    uint32_t facts[ESPFS_FACTS];
    EspfsVector *lengths;
    GPtrArray *columns;
} Level;

/* Shortcuts buy speed of search with space. It is spent where that is cheap, in small levels, and
 * where searches invert the longest lists of parents, in low ones. */
static unsigned shortcut_bits_for(unsigned height, uint32_t rules)
{
    if (rules < 1 << 16)
        return 2;
    return height <= 3 || rules < 1 << 20 ? 3 : 4;
}

static void set_bit(uint8_t *bits, uint32_t i)
{
    bits[i / 8] |= (uint8_t)(1U << i % 8);
}

static bool get_bit(const uint8_t *bits, uint32_t i)
{
    return bits[i / 8] >> i % 8 & 1;
}

/* Removes the rules of one kind that are not in `own`, and marks the children of the others. */
static void sweep_kind(const Level *level, uint32_t inner, uint8_t *own, uint8_t *below)
{
    for (uint32_t i = 0; i < level->numbers; i++) {
        EspfsRule *rule = &level->rules[i];
        if (rule->left == ESPFS_NO_RULE || (rule->left & ESPFS_INNER) != inner)
            continue;
        if (!get_bit(own, i)) {
            rule->left = ESPFS_NO_RULE;
            continue;
        }
        set_bit(inner ? own : below, rule->left ^ inner);
        set_bit(below, rule->right);
    }
}

static void sweep_levels(const Level *levels, unsigned height, const EspfsSymbol *roots,
                         size_t count)
{
    uint8_t *live[ESPFS_MAX_LEVEL + 1];
    for (unsigned i = 0; i <= height; i++)
        live[i] = g_malloc0(levels[i].numbers / 8 + 1);
    for (size_t i = 0; i < count; i++)
        set_bit(live[roots[i].level], roots[i].number);
    for (unsigned i = height; i >= 1; i--) {
        sweep_kind(&levels[i], ESPFS_INNER, live[i], live[i - 1]);
        sweep_kind(&levels[i], 0, live[i], live[i - 1]);
    }
    for (unsigned i = 0; i <= height; i++)
        g_free(live[i]);
}

/* Once the level above is renamed, only the packed form of the lengths is needed. */
static void retire(Level *level, unsigned height)
{
    EspfsRenamed *renamed = &level->renamed;
    if (espfs_is_measured(height)) {
        uint32_t shortest = UINT32_MAX;
        for (uint32_t i = 0; i < renamed->count; i++)
            shortest = MIN(shortest, renamed->lengths[i]);
        for (uint32_t i = 0; i < renamed->count; i++)
            renamed->lengths[i] -= shortest;
        level->facts[ESPFS_FACT_SHORTEST] = shortest;
        level->lengths = espfs_vector_pack32(renamed->lengths, renamed->count);
    } else if (height >= 1) {
        level->facts[ESPFS_FACT_SHORTEST] = UINT32_C(1) << height;
        level->lengths = espfs_vector_new(0, 0);
    }
    espfs_pages_free(renamed->names);
    espfs_pages_free(renamed->lengths);
}

/* Renames all levels, and the roots along with them. */
static void rename_levels(Level *levels, unsigned height, const EspfsSymbol *roots, size_t count,
                          unsigned threads, uint64_t *keys)
{
    levels[0].renamed = espfs_rename_bytes();
    for (unsigned i = 0; i <= height; i++) {
        if (i > 0) {
            levels[i].renamed = espfs_rename_level(levels[i].rules, levels[i].numbers,
                                                   &levels[i - 1].renamed, threads);
            espfs_pages_free(levels[i].rules);
            retire(&levels[i - 1], i - 1);
        }
        for (size_t r = 0; r < count; r++)
            if (roots[r].level == i)
                keys[r] =
                    espfs_root_key((EspfsSymbol){i, levels[i].renamed.names[roots[r].number]});
    }
    retire(&levels[height], height);
}

static void write_level(void *data, size_t index, unsigned worker G_GNUC_UNUSED)
{
    const unsigned height = (unsigned)index + 1;
    Level *level = (Level *)data + height;
    const EspfsRenamed *renamed = &level->renamed;
    const EspfsGmrShape shape = espfs_gmr_shape(renamed->count, level[-1].renamed.count,
                                                shortcut_bits_for(height, renamed->count));
    espfs_autopages uint32_t *rights =
        espfs_pages_resize(renamed->rights, espfs_gmr_room(&shape), sizeof *rights);

    level->facts[ESPFS_FACT_COUNT] = renamed->count;
    level->facts[ESPFS_FACT_PAIRS] = renamed->pairs;
    level->facts[ESPFS_FACT_CHUNK_BITS] = shape.chunk_bits;
    level->facts[ESPFS_FACT_SHORTCUT_BITS] = shape.shortcut_bits;
    level->columns = espfs_vector_list_new();
    espfs_unary_finish(renamed->lefts, level->columns);
    espfs_gmr_write(&shape, rights, level->columns);
    g_ptr_array_add(level->columns, level->lengths);
}

static EspfsVector *write_roots(const uint64_t *keys, size_t count, uint32_t *indexes)
{
    g_autofree uint64_t *sorted = g_memdup2(keys, count * sizeof *keys);
    const size_t distinct = espfs_sort_distinct(sorted, count);
    for (size_t i = 0; i < count; i++)
        indexes[i] = (uint32_t)espfs_lower_bound(sorted, distinct, keys[i]);
    return espfs_vector_pack64(sorted, distinct);
}

GPtrArray *espfs_encode(EspfsDictionary *dictionary, const EspfsSymbol *roots, size_t count,
                        bool sweep, unsigned threads, uint32_t *indexes, EspfsGramSet *grams)
{
    Level levels[ESPFS_MAX_LEVEL + 1] = {{.numbers = ESPFS_ALPHABET}};
    g_autofree uint64_t *keys = g_new(uint64_t, count);
    unsigned height = 0;

    for (size_t i = 0; i < count; i++)
        height = MAX(height, roots[i].level);
    for (unsigned i = 1; i <= ESPFS_MAX_LEVEL; i++) {
        levels[i].rules = espfs_dictionary_take(dictionary, i, &levels[i].numbers);
        if (i > height)
            espfs_pages_free(levels[i].rules);
    }
    if (sweep)
        sweep_levels(levels, height, roots, count);
    for (unsigned i = 1; grams && i <= height; i++)
        espfs_gram_set_add_level(grams, levels[i].rules, levels[i].numbers);
    rename_levels(levels, height, roots, count, threads, keys);
    espfs_parallel(threads, height, write_level, levels);

    uint32_t facts[ESPFS_MAX_LEVEL][ESPFS_FACTS];
    for (unsigned i = 1; i <= height; i++)
        memcpy(facts[i - 1], levels[i].facts, sizeof facts[0]);
    GPtrArray *columns = espfs_vector_list_new();
    g_ptr_array_add(columns,
                    espfs_vector_pack32((uint32_t *)facts, (uint64_t)height * ESPFS_FACTS));
    g_ptr_array_add(columns, write_roots(keys, count, indexes));
    for (unsigned i = 1; i <= height; i++)
        g_ptr_array_extend_and_steal(columns, levels[i].columns);
    return columns;
}

typedef struct {
    const EspfsGrammar *grammar;
    EspfsDictionary *dictionary;
    EspfsProbe probes[ESPFS_MAX_LEVEL];
} Decoding;

static void decode_level(void *data, size_t index, unsigned worker G_GNUC_UNUSED)
{
    Decoding *decoding = data;
    const unsigned height = (unsigned)index + 1;
    const uint32_t count = decoding->grammar->levels[height].count;
    EspfsRule *rules = espfs_pages_new(count, sizeof *rules);
    EspfsProbe probe = decoding->probes[index];

    espfs_grammar_decode(&probe, decoding->grammar, height, rules);
    if (probe.fault)
        espfs_pages_free(rules);
    else
        espfs_dictionary_adopt(decoding->dictionary, height, rules, count);
    decoding->probes[index] = probe;
}

bool espfs_decode(EspfsMap *map, const EspfsGrammar *grammar, EspfsDictionary *dictionary,
                  unsigned threads, GError **error)
{
    Decoding decoding = {.grammar = grammar, .dictionary = dictionary};
    for (unsigned i = 0; i < grammar->height; i++)
        decoding.probes[i] = espfs_probe_begin(map);
    espfs_parallel(threads, grammar->height, decode_level, &decoding);
    for (unsigned i = 0; i < grammar->height; i++)
        if (!espfs_probe_end(&decoding.probes[i], error))
            return false;
    return true;
}
