/* The pairs are sorted first, since the triples are sorted by their new numbers. Each sort deals
 * the rules into buckets by the top bits of their left child, and then finishes bucket by bucket
 * within the processor's cache. Every step is spread over the threads. */
#include "core/grammar/rename.h"

#include "core/base/pages.h"
#include "core/base/parallel.h"

enum {
    BUCKET_BITS = 11,
    DIGIT_BITS = 11,
    INSERTION_LIMIT = 24,
    RULES_PER_THREAD = 1 << 15, /* fewer are not worth a thread */
    LOOKAHEAD = 16,
};

typedef struct {
    uint32_t left;
    uint32_t right;
    uint32_t old_number;
} Item;

typedef struct {
    EspfsRule *rules;
    uint32_t numbers;
    unsigned threads; /* and as many stripes of `rules` */
    const EspfsRenamed *below;
    EspfsRenamed *level;

    /* Of the kind being sorted: */
    uint32_t inner;            /* 0 for the pairs, ESPFS_INNER for the triples */
    const EspfsRenamed *lefts; /* the level of their left children */
    uint32_t first;            /* the first new number */
    unsigned bucket_shift;
    uint32_t buckets;
    uint32_t *cursors; /* for each stripe and bucket: its size, then where its next item goes */
    Item *items;
} Sort;

static inline uint64_t key_of(const Item *item, unsigned right_bits)
{
    return (uint64_t)item->left << right_bits | item->right;
}

static void insertion_sort(Item *items, size_t count)
{
    for (size_t i = 1; i < count; i++) {
        const Item item = items[i];
        size_t hole = i;
        for (; hole > 0 && key_of(&items[hole - 1], 32) > key_of(&item, 32); hole--)
            items[hole] = items[hole - 1];
        items[hole] = item;
    }
}

/* Sorts by the low `bits` of the keys, from the top down, but leaves groups of INSERTION_LIMIT or
 * fewer for one insertion sort of everything. */
static void radix_sort(Item *items, Item *spare, size_t count, unsigned bits, unsigned right_bits)
{
    if (count <= INSERTION_LIMIT || bits == 0)
        return;
    const unsigned digit_bits = MIN(bits, g_bit_storage(MIN(count, (1U << DIGIT_BITS) - 1)));
    const unsigned shift = bits - digit_bits;
    const uint32_t mask = (UINT32_C(1) << digit_bits) - 1;
    uint32_t ends[1 << DIGIT_BITS];

    memset(ends, 0, (mask + 1) * sizeof *ends);
    for (size_t i = 0; i < count; i++)
        ends[key_of(&items[i], right_bits) >> shift & mask]++;
    for (uint32_t digit = 0, total = 0; digit <= mask; digit++) {
        total += ends[digit];
        ends[digit] = total - ends[digit];
    }
    for (size_t i = 0; i < count; i++)
        spare[ends[key_of(&items[i], right_bits) >> shift & mask]++] = items[i];
    memcpy(items, spare, count * sizeof *items);

    for (uint32_t digit = 0, start = 0; digit <= mask; start = ends[digit++])
        if (ends[digit] - start > INSERTION_LIMIT)
            radix_sort(items + start, spare, ends[digit] - start, shift, right_bits);
}

static EspfsRange stripe_of(const Sort *sort, size_t stripe)
{
    return (EspfsRange){(uint32_t)(sort->numbers * (uint64_t)stripe / sort->threads),
                        (uint32_t)(sort->numbers * (uint64_t)(stripe + 1) / sort->threads)};
}

/* Writes the old numbers of the next rules of the kind being sorted. Returns how many. Kinds are
 * mixed at random, so this does not branch on them. */
static size_t next_of_kind(const Sort *sort, EspfsRange *stripe, uint32_t found[ESPFS_LEVEL_BATCH])
{
    const uint32_t end = MIN(stripe->end, stripe->first + ESPFS_LEVEL_BATCH);
    size_t count = 0;
    for (uint32_t i = stripe->first; i < end; i++) {
        found[count] = i;
        count += (sort->rules[i].left ^ sort->inner) < ESPFS_INNER - 1; /* nor ESPFS_NO_RULE */
    }
    stripe->first = end;
    return count;
}

static void rename_children(void *data, size_t index, unsigned worker G_GNUC_UNUSED)
{
    const Sort *sort = data;
    const uint32_t *left_names = sort->lefts->names;
    const uint32_t *right_names = sort->below->names;
    uint32_t *sizes = sort->cursors + index * sort->buckets;
    uint32_t found[ESPFS_LEVEL_BATCH];

    for (EspfsRange stripe = stripe_of(sort, index); stripe.first < stripe.end;) {
        const size_t count = next_of_kind(sort, &stripe, found);
        for (size_t i = 0; i < count; i++) {
            EspfsRule *rule = &sort->rules[found[i]];
            *rule = (EspfsRule){left_names[rule->left ^ sort->inner] | sort->inner,
                                right_names[rule->right]};
        }
        for (size_t i = 0; i < count; i++)
            sizes[(sort->rules[found[i]].left ^ sort->inner) >> sort->bucket_shift]++;
    }
}

static void deal(void *data, size_t index, unsigned worker G_GNUC_UNUSED)
{
    const Sort *sort = data;
    uint32_t *cursors = sort->cursors + index * sort->buckets;
    uint32_t found[ESPFS_LEVEL_BATCH];

    for (EspfsRange stripe = stripe_of(sort, index); stripe.first < stripe.end;) {
        const size_t count = next_of_kind(sort, &stripe, found);
        for (size_t i = 0; i < count; i++) {
            const EspfsRule rule = sort->rules[found[i]];
            const uint32_t left = rule.left ^ sort->inner;
            sort->items[cursors[left >> sort->bucket_shift]++] = (Item){left, rule.right, found[i]};
        }
    }
}

static void finish_bucket(void *data, size_t bucket, unsigned worker G_GNUC_UNUSED)
{
    const Sort *sort = data;
    const uint32_t *ends = sort->cursors + (size_t)(sort->threads - 1) * sort->buckets;
    const uint32_t start = bucket ? ends[bucket - 1] : 0;
    const uint32_t count = ends[bucket] - start;
    const unsigned right_bits = espfs_width_for(sort->below->count - 1);
    const EspfsRenamed *level = sort->level;
    Item *items = sort->items + start;
    g_autofree Item *spare = g_new(Item, count);

    radix_sort(items, spare, count, sort->bucket_shift + right_bits, right_bits);
    insertion_sort(items, count);
    for (uint32_t i = 0, number = sort->first + start; i < count; i++, number++) {
        const Item *ahead = &items[MIN(i + LOOKAHEAD, count - 1)];
        __builtin_prefetch(&level->names[ahead->old_number], 1);
        __builtin_prefetch(&sort->below->lengths[ahead->right]);
        level->names[items[i].old_number] = number;
        level->rights[number] = items[i].right;
        level->lengths[number] =
            sort->lefts->lengths[items[i].left] + sort->below->lengths[items[i].right];
    }
}

static void sort_kind(Sort *sort, uint32_t inner)
{
    sort->inner = inner;
    sort->lefts = inner ? sort->level : sort->below;
    sort->first = inner ? sort->level->pairs : 0;

    const uint32_t left_count = inner ? sort->level->pairs : sort->below->count;
    const unsigned left_bits = espfs_width_for(left_count - 1);
    const unsigned bucket_bits = MIN(BUCKET_BITS, espfs_width_for(sort->numbers >> DIGIT_BITS));
    sort->bucket_shift = left_bits - MIN(left_bits, bucket_bits);
    sort->buckets = ((left_count - 1) >> sort->bucket_shift) + 1;
    g_autofree uint32_t *cursors = sort->cursors =
        g_new0(uint32_t, (size_t)sort->threads * sort->buckets);
    espfs_parallel(sort->threads, sort->threads, rename_children, sort);

    uint32_t count = 0;
    for (uint32_t bucket = 0; bucket < sort->buckets; bucket++) {
        for (size_t stripe = 0; stripe < sort->threads; stripe++) {
            uint32_t *cursor = &cursors[stripe * sort->buckets + bucket];
            count += *cursor;
            *cursor = count - *cursor;
        }
    }
    espfs_autopages Item *items = sort->items = espfs_pages_new(count, sizeof(Item));
    espfs_parallel(sort->threads, sort->threads, deal, sort);
    espfs_parallel(sort->threads, sort->buckets, finish_bucket, sort);

    for (uint32_t i = 0; i < count; i++)
        espfs_unary_put(sort->level->lefts, sort->first + i,
                        items[i].left + (inner ? sort->below->count : 0));
}

EspfsRenamed espfs_rename_bytes(void)
{
    const EspfsRenamed level = {
        .count = ESPFS_ALPHABET,
        .names = espfs_pages_new(ESPFS_ALPHABET, sizeof(uint32_t)),
        .lengths = espfs_pages_new(ESPFS_ALPHABET, sizeof(uint32_t)),
    };
    for (uint32_t byte = 0; byte < ESPFS_ALPHABET; byte++) {
        level.names[byte] = byte;
        level.lengths[byte] = 1;
    }
    return level;
}

EspfsRenamed espfs_rename_level(EspfsRule *rules, uint32_t numbers, const EspfsRenamed *below,
                                unsigned threads)
{
    EspfsRenamed level = {0};
    for (uint32_t i = 0; i < numbers; i++) {
        level.count += rules[i].left != ESPFS_NO_RULE;
        level.pairs += rules[i].left < ESPFS_INNER;
    }
    level.names = espfs_pages_new(numbers, sizeof(uint32_t));
    level.lengths = espfs_pages_new(level.count, sizeof(uint32_t));
    level.rights = espfs_pages_new(level.count, sizeof(uint32_t));
    level.lefts = espfs_unary_begin(level.count, below->count + level.pairs);

    Sort sort = {
        .rules = rules,
        .numbers = numbers,
        .threads = CLAMP(numbers / RULES_PER_THREAD, 1, threads),
        .below = below,
        .level = &level,
    };
    sort_kind(&sort, 0);
    sort_kind(&sort, ESPFS_INNER);
    return level;
}
