#include "core/pack/grouping.h"

#include "core/base/sort.h"

#define NONE UINT32_MAX

/* The share of a unit's features that a family must have for it to join: of a lone chunk, whose few
 * features may well be from a licence, and of more. */
#define LEAST_LIKENESS_OF_ONE 0.37F
#define LEAST_LIKENESS 0.15F

enum {
    FIRST_TABLE_BITS = 10,
    /* After so many units in a row have joined families, new ones follow if that is far away. */
    FOLLOWING_UNITS = 16,
    FAR_UNITS = 4, /* in bytes of novel text, as a multiple of the largest unit */
    MOST_SCATTER = 32,
};

typedef struct {
    EspfsUnit unit;
    uint32_t family;      /* its founder */
    uint32_t next;        /* in the family */
    uint32_t next_family; /* of a founder, as is this: */
    uint64_t position;    /* about how much novel text there is before it in the order */
} Member;

typedef struct {
    uint32_t feature; /* or 0 */
    uint32_t member;  /* the latest that has it */
} Entry;

struct EspfsGrouper {
    const EspfsCatalog *catalog;
    const EspfsBacklog *backlog;
    uint64_t unit_size;
    GArray *members; /* the first is none, and only starts the list of families */
    GArray *chunks;
    bool *taken; /* by chunk */

    Entry *table;
    unsigned table_bits;
    size_t entries;

    uint32_t cursor; /* the family behind which the next one goes */
    bool cursor_has_room;
    unsigned joined;      /* units in a row */
    uint32_t last_family; /* that a unit was much like */
    unsigned scatter;     /* rises while each such family is far from the last */
    GArray *votes;        /* of uint64_t: a family << 32 | a member */
};

static Member *member_at(const EspfsGrouper *grouper, uint32_t index)
{
    return &g_array_index(grouper->members, Member, index);
}

EspfsGrouper *espfs_grouper_new(const EspfsCatalog *catalog, const EspfsBacklog *backlog,
                                uint64_t unit_size)
{
    EspfsGrouper *grouper = g_new(EspfsGrouper, 1);
    *grouper = (EspfsGrouper){
        .catalog = catalog,
        .backlog = backlog,
        .unit_size = unit_size,
        .members = g_array_new(false, false, sizeof(Member)),
        .chunks = g_array_new(false, false, sizeof(uint32_t)),
        .taken = g_new0(bool, catalog->chunks->len),
        .table = g_new0(Entry, (size_t)1 << FIRST_TABLE_BITS),
        .table_bits = FIRST_TABLE_BITS,
        .votes = g_array_new(false, false, sizeof(uint64_t)),
    };
    g_array_append_val(grouper->members, ((Member){.next_family = NONE}));
    return grouper;
}

static Entry *entry_for(const EspfsGrouper *grouper, uint32_t feature)
{
    const size_t mask = ((size_t)1 << grouper->table_bits) - 1;
    size_t slot = feature & mask;
    while (grouper->table[slot].feature != 0 && grouper->table[slot].feature != feature)
        slot = (slot + 1) & mask;
    return &grouper->table[slot];
}

static void note_feature(EspfsGrouper *grouper, uint32_t feature, uint32_t member)
{
    const size_t size = (size_t)1 << grouper->table_bits;
    if (grouper->entries >= size / 4 * 3) {
        g_autofree Entry *old = grouper->table;
        grouper->table = g_new0(Entry, (size_t)1 << ++grouper->table_bits);
        for (size_t i = 0; i < size; i++)
            if (old[i].feature)
                *entry_for(grouper, old[i].feature) = old[i];
    }
    Entry *entry = entry_for(grouper, feature);
    grouper->entries += entry->feature == 0;
    *entry = (Entry){feature, member};
}

/* Returns the new member. */
static uint32_t found_family(EspfsGrouper *grouper, EspfsUnit unit, uint32_t behind, uint64_t size)
{
    const uint32_t index = grouper->members->len;
    Member *before = member_at(grouper, behind);
    const Member member = {unit, index, NONE, before->next_family, before->position + size};
    before->next_family = index;
    g_array_append_val(grouper->members, member);
    return index;
}

static uint32_t join_family(EspfsGrouper *grouper, EspfsUnit unit, uint32_t behind)
{
    const uint32_t index = grouper->members->len;
    Member *before = member_at(grouper, behind);
    const Member member = {unit, before->family, before->next, NONE, 0};
    before->next = index;
    g_array_append_val(grouper->members, member);
    return index;
}

void espfs_grouper_add_host(EspfsGrouper *grouper, uint32_t host, const GArray *features, bool room)
{
    const uint32_t member = found_family(grouper, (EspfsUnit){.host = host},
                                         grouper->members->len - 1, FAR_UNITS * grouper->unit_size);
    for (size_t i = 0; i < features->len; i++)
        note_feature(grouper, g_array_index(features, uint32_t, i), member);
    if (room || !grouper->cursor_has_room)
        grouper->cursor = member;
    grouper->cursor_has_room |= room;
}

/* The longest run of sorted votes that agree in their bits from `shift` up; of several, the first.
 */
static EspfsRange most_votes(const uint64_t *votes, EspfsRange among, unsigned shift)
{
    EspfsRange best = {among.first, among.first};
    for (uint32_t first = among.first, end; first < among.end; first = end) {
        for (end = first; end < among.end && votes[end] >> shift == votes[first] >> shift;)
            end++;
        if (end - first > best.end - best.first)
            best = (EspfsRange){first, end};
    }
    return best;
}

static const uint32_t *features_at(const EspfsGrouper *grouper, uint32_t index)
{
    const EspfsChunk *chunk =
        espfs_catalog_chunk(grouper->catalog, g_array_index(grouper->chunks, uint32_t, index));
    return espfs_backlog_sketch(grouper->backlog, chunk)->features;
}

static bool are_far(const EspfsGrouper *grouper, uint32_t family, uint32_t other)
{
    const uint64_t here = member_at(grouper, family)->position;
    const uint64_t there = member_at(grouper, other)->position;
    return MAX(here, there) - MIN(here, there) >= FAR_UNITS * grouper->unit_size;
}

/* Takes note of the family that a unit is much like, or NONE. Returns whether the input has lately
 * been coming in no order. */
static bool is_scattered(EspfsGrouper *grouper, uint32_t family)
{
    if (family != NONE && are_far(grouper, grouper->last_family, family))
        grouper->scatter += grouper->scatter < MOST_SCATTER;
    else
        grouper->scatter -= grouper->scatter > 0;
    grouper->last_family = family != NONE ? family : grouper->last_family;
    return grouper->scatter >= MOST_SCATTER / 2;
}

/* Returns the member that a unit is to follow, and sets its likeness; or returns NONE. */
static uint32_t find_like(EspfsGrouper *grouper, EspfsUnit *unit)
{
    GArray *votes = g_array_set_size(grouper->votes, 0);
    size_t asked = 0;

    for (uint32_t i = unit->chunks.first; i < unit->chunks.end; i++) {
        const uint32_t *features = features_at(grouper, i);
        for (size_t f = 0; f < ESPFS_SKETCH_SIZE && features[f]; f++, asked++) {
            const Entry *entry = entry_for(grouper, features[f]);
            const uint64_t vote =
                (uint64_t)member_at(grouper, entry->member)->family << 32 | entry->member;
            if (entry->feature)
                g_array_append_val(votes, vote);
        }
    }

    uint64_t *sorted = (uint64_t *)votes->data;
    espfs_sort(sorted, votes->len, 0);
    const EspfsRange family = most_votes(sorted, (EspfsRange){0, votes->len}, 32);
    const float likeness = (float)(family.end - family.first) / (float)MAX(asked, 1);
    const bool much =
        likeness >= (asked <= ESPFS_SKETCH_SIZE ? LEAST_LIKENESS_OF_ONE : LEAST_LIKENESS);
    const bool scattered =
        is_scattered(grouper, much ? (uint32_t)(sorted[family.first] >> 32) : NONE);
    if (!much && !(scattered && votes->len > 0))
        return NONE;
    unit->likeness = likeness;
    return (uint32_t)sorted[most_votes(sorted, family, 0).first];
}

static void follow_input(EspfsGrouper *grouper, uint32_t family)
{
    if (++grouper->joined >= FOLLOWING_UNITS && are_far(grouper, grouper->cursor, family))
        grouper->cursor = family;
}

/* Places the chunks from `first` on, if there are any. */
static void add_unit(EspfsGrouper *grouper, uint32_t first, uint64_t size)
{
    EspfsUnit unit = {ESPFS_NO_HOST, {first, grouper->chunks->len}, 0, size};
    if (size == 0)
        return;

    uint32_t member = find_like(grouper, &unit);
    if (member == NONE) {
        grouper->cursor = member = found_family(grouper, unit, grouper->cursor, size);
        grouper->joined = 0;
    } else {
        unit.novel_bytes = (uint64_t)((float)size * (1 - unit.likeness) / 4);
        member = join_family(grouper, unit, member);
        follow_input(grouper, member_at(grouper, member)->family);
    }
    for (uint32_t i = unit.chunks.first; i < unit.chunks.end; i++) {
        const uint32_t *features = features_at(grouper, i);
        for (size_t f = 0; f < ESPFS_SKETCH_SIZE && features[f]; f++)
            note_feature(grouper, features[f], member);
    }
}

void espfs_grouper_add_content(EspfsGrouper *grouper, const EspfsCatalogContent *content)
{
    uint32_t first = grouper->chunks->len;
    uint64_t size = 0;
    uint64_t window_end = grouper->unit_size;

    for (uint32_t i = content->extents.first; i < content->extents.end; i++) {
        const EspfsCatalogExtent *extent = espfs_catalog_extent(grouper->catalog, i);
        if (extent->chunk == ESPFS_NO_CHUNK || grouper->taken[extent->chunk])
            continue;
        const EspfsChunk *chunk = espfs_catalog_chunk(grouper->catalog, extent->chunk);
        if (chunk->state != ESPFS_CHUNK_WAITING)
            continue;
        if (extent->end > window_end) {
            add_unit(grouper, first, size);
            first = grouper->chunks->len;
            size = 0;
            window_end = (extent->end / grouper->unit_size + 1) * grouper->unit_size;
        }
        grouper->taken[extent->chunk] = true;
        g_array_append_val(grouper->chunks, extent->chunk);
        size += chunk->size;
    }
    add_unit(grouper, first, size);
}

EspfsOrder espfs_grouper_finish(EspfsGrouper *grouper)
{
    const EspfsOrder order = {g_array_new(false, false, sizeof(EspfsUnit)), grouper->chunks};

    for (uint32_t family = member_at(grouper, 0)->next_family; family != NONE;
         family = member_at(grouper, family)->next_family)
        for (uint32_t member = family; member != NONE; member = member_at(grouper, member)->next)
            g_array_append_val(order.units, member_at(grouper, member)->unit);
    for (size_t i = order.units->len; i-- > 1;) {
        EspfsUnit *unit = &g_array_index(order.units, EspfsUnit, i);
        unit[-1].novel_bytes += unit->host == ESPFS_NO_HOST ? unit->novel_bytes : 0;
    }

    g_array_unref(grouper->votes);
    g_free(grouper->table);
    g_free(grouper->taken);
    g_array_unref(grouper->members);
    g_free(grouper);
    return order;
}

void espfs_order_clear(EspfsOrder *order)
{
    g_clear_pointer(&order->units, g_array_unref);
    g_clear_pointer(&order->chunks, g_array_unref);
}
