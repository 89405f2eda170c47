/* Each way in which a literal can start is an entry, filed under a hash of its first four bytes, or
 * under its first byte if it is shorter. A table small enough for the processor's cache tells which
 * hashes have any. Bytes are compared with the bit of ASCII case set. */
#include "core/pattern/literal_set.h"

#include "core/base/bytes.h"

enum {
    KEY = 4,
    SHORT_SKIP = 128, /* a short entry may match at any time, and waste what was skipped */
    LEAST_HASH_BITS = 15,
    MOST_HASH_BITS = 22,
    HASHES_PER_ENTRY = 64,
};

#define CASE_BITS UINT64_C(0x2020202020202020)

typedef struct {
    uint64_t prefix;
    uint64_t mask; /* of its bytes */
    const EspfsLiteral *literal;
    uint32_t next; /* under the same hash or byte, plus 1; or 0 */
} Entry;

struct EspfsLiteralSet {
    GArray *entries;
    unsigned hash_bits;
    uint8_t *used;    /* by hash: it has entries */
    uint32_t *firsts; /* by hash: an entry plus 1, or 0 */
    uint32_t short_firsts[UINT8_MAX + 1];
    bool has_short;
    size_t reach;
    bool matches_zeros;
};

static inline uint32_t hash_of(uint64_t prefix, unsigned bits)
{
    return (uint32_t)prefix * UINT32_C(0x9e3779b1) >> (32 - bits);
}

/* Fewer than 8 bytes are padded. */
static uint64_t load_prefix(const uint8_t *bytes, size_t size)
{
    uint8_t padded[sizeof(uint64_t)] = {0};
    memcpy(padded, bytes, MIN(size, sizeof padded));
    return espfs_load64(padded) | CASE_BITS;
}

static void add_entry(void *data, const EspfsLiteral *literal, const uint8_t *bytes, size_t size)
{
    EspfsLiteralSet *set = data;
    const uint64_t mask = UINT64_MAX >> 8 * (sizeof mask - MIN(size, sizeof mask));
    const Entry entry = {load_prefix(bytes, size) & mask, mask, literal, 0};
    g_array_append_val(set->entries, entry);
}

EspfsLiteralSet *espfs_literal_set_new(const GPtrArray *literals)
{
    EspfsLiteralSet *set = g_new0(EspfsLiteralSet, 1);
    set->entries = g_array_new(false, false, sizeof(Entry));
    for (guint i = 0; i < literals->len; i++) {
        const EspfsLiteral *literal = literals->pdata[i];
        espfs_literal_prefixes(literal, sizeof(uint64_t), add_entry, set);
        set->reach = MAX(set->reach, espfs_literal_reach(literal));
        set->matches_zeros |= espfs_literal_nul_count(literal) == espfs_literal_reach(literal);
    }

    const unsigned wanted = g_bit_storage((gulong)set->entries->len * HASHES_PER_ENTRY);
    set->hash_bits = CLAMP(wanted, LEAST_HASH_BITS, MOST_HASH_BITS);
    set->used = g_new0(uint8_t, (size_t)1 << set->hash_bits);
    set->firsts = g_new0(uint32_t, (size_t)1 << set->hash_bits);
    for (guint i = 0; i < set->entries->len; i++) {
        Entry *entry = &g_array_index(set->entries, Entry, i);
        const bool is_short = entry->mask >> 8 * (KEY - 1) == 0;
        const uint32_t hash = hash_of(entry->prefix, set->hash_bits);
        uint32_t *first = is_short ? &set->short_firsts[entry->prefix & 0xff] : &set->firsts[hash];
        set->used[hash] |= !is_short;
        set->has_short |= is_short;
        entry->next = *first;
        *first = i + 1;
    }
    return set;
}

void espfs_literal_set_free(EspfsLiteralSet *set)
{
    if (!set)
        return;
    g_free(set->firsts);
    g_free(set->used);
    g_array_unref(set->entries);
    g_free(set);
}

size_t espfs_literal_set_reach(const EspfsLiteralSet *set)
{
    return set->reach;
}

bool espfs_literal_set_matches_zeros(const EspfsLiteralSet *set)
{
    return set->matches_zeros;
}

/* The end of the longest match at `at`, or 0. */
static size_t longest_at(const EspfsLiteralSet *set, const uint8_t *text, size_t size, size_t at)
{
    const uint64_t prefix = size - at >= sizeof prefix ? espfs_load64(text + at) | CASE_BITS
                                                       : load_prefix(text + at, size - at);
    const uint32_t lists[] = {set->firsts[hash_of(prefix, set->hash_bits)],
                              set->short_firsts[prefix & 0xff]};
    size_t end = 0;

    for (size_t list = 0; list < G_N_ELEMENTS(lists); list++) {
        for (uint32_t next = lists[list]; next;) {
            const Entry *entry = &g_array_index(set->entries, Entry, next - 1);
            if ((prefix & entry->mask) == entry->prefix) {
                const size_t own = espfs_literal_end(entry->literal, text, size, at);
                end = MAX(end, own);
            }
            next = entry->next;
        }
    }
    return end;
}

/* Passes over the positions before `end` at which nothing is filed, four at a time. */
static size_t skip(const EspfsLiteralSet *set, const uint8_t *text, size_t at, size_t end)
{
    const uint8_t *used = set->used;
    const unsigned bits = set->hash_bits;
    for (; at + sizeof(uint64_t) <= end; at += 4) {
        const uint64_t word = espfs_load64(text + at) | CASE_BITS;
        const unsigned hits = used[hash_of(word, bits)] + 2U * used[hash_of(word >> 8, bits)] +
                              4U * used[hash_of(word >> 16, bits)] +
                              8U * used[hash_of(word >> 24, bits)];
        if (hits)
            return at + (size_t)__builtin_ctz(hits);
    }
    return at;
}

bool espfs_literal_set_find(const EspfsLiteralSet *set, const uint8_t *text, size_t size,
                            EspfsSpan starts, EspfsSpan *match)
{
    const size_t end = MIN(starts.end, size);
    size_t next_long = 0; /* no long entry starts between the position and there */

    for (size_t at = starts.start; at < end; at++) {
        if (next_long < at)
            next_long = skip(set, text, at, set->has_short ? MIN(end, at + SHORT_SKIP) : end);
        while (set->has_short && at < next_long && !set->short_firsts[text[at] | 0x20])
            at++;
        at = set->has_short ? at : MAX(at, next_long);
        *match = (EspfsSpan){at, longest_at(set, text, size, at)};
        if (match->end > 0)
            return true;
    }
    return false;
}
