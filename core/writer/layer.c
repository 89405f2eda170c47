/* Everything is compared by the draft's numbers, to which the base's strings, kinds and times are
 * brought as they are read. A numbering leads from those to the numbers of the table. */
#include "core/writer/layer.h"

#include "core/base/sort.h"

typedef struct {
    GArray *numbers; /* 1 + the table's number, or 0 while there is none */
    GArray *written; /* the originals of those in this layer, if they are written at the end */
    uint32_t kept;   /* the table's numbers below this are in the kept layers */
} Numbering;

struct EspfsLayerWriter {
    EspfsDraft *draft;
    const DraftContents *contents;
    bool is_first;
    GArray *columns[TREE_COLUMNS]; /* of uint32_t; empty for the wide ones */
    GArray *held;                  /* per slot: its content, or ESPFS_NO_CONTENT */
    GArray *marks;                 /* of uint64_t */
    uint32_t ticks;

    Numbering strings, kinds, times, members, listings, clocks;
    EspfsInterner *member_keys;  /* pairs of a name and a kind */
    EspfsInterner *listing_keys; /* one of those, then the values */
    EspfsInterner *clock_keys;   /* times */
    GHashTable *targets;         /* the strings whose NUL is not to be written */

    GArray *copied_listings;   /* per listing of the base that is not kept: 1 + its new number */
    EspfsInterner *old_clocks; /* those of the base, each with a count of ticks */
    GArray *copied_clocks;

    GArray *key; /* scratch, as are the next two */
    GArray *children;
    GArray *child_times;
};

/* Makes room as needed. The place lasts until the next call. */
static uint32_t *cell(GArray *numbers, uint64_t i)
{
    if (i >= numbers->len)
        g_array_set_size(numbers, (unsigned)i + 1);
    return numbers_at(numbers, i);
}

static Numbering numbering_new(uint64_t kept)
{
    return (Numbering){numbers_new(), numbers_new(), (uint32_t)kept};
}

static uint32_t renumber(Numbering *numbering, uint32_t original)
{
    uint32_t *number = cell(numbering->numbers, original);
    if (*number == 0) {
        numbers_append(numbering->written, original);
        *number = numbering->kept + numbering->written->len;
    }
    return *number - 1;
}

static void teach(Numbering *numbering, uint32_t original, uint64_t number)
{
    if (number < numbering->kept && *cell(numbering->numbers, original) == 0)
        *cell(numbering->numbers, original) = (uint32_t)number + 1;
}

EspfsLayerWriter *espfs_layer_writer_new(EspfsDraft *draft, uint32_t kept,
                                         const DraftContents *contents)
{
    const EspfsTree *base = draft->base;
    EspfsLayerWriter *writer = g_new(EspfsLayerWriter, 1);
    *writer = (EspfsLayerWriter){
        .draft = draft,
        .contents = contents,
        .is_first = kept == 0,
        .held = numbers_new(),
        .marks = g_array_new(false, true, sizeof(uint64_t)),
        .strings = numbering_new(tree_items(base, kept, TREE_STRING_START)),
        .kinds = numbering_new(tree_items(base, kept, TREE_KIND_MODE)),
        .times = numbering_new(0),
        .members = numbering_new(tree_items(base, kept, TREE_MEMBER_NAME)),
        .listings = numbering_new(tree_items(base, kept, TREE_LISTING_MEMBER)),
        .clocks = numbering_new(2 * tree_items(base, kept, TREE_MARK_WORD) * 64),
        .member_keys = espfs_interner_new(0),
        .listing_keys = espfs_interner_new(0),
        .clock_keys = espfs_interner_new(0),
        .targets = g_hash_table_new(NULL, NULL),
        .copied_listings = numbers_new(),
        .old_clocks = espfs_interner_new(2 * sizeof(uint32_t)),
        .copied_clocks = numbers_new(),
        .key = numbers_new(),
        .children = g_array_new(false, false, sizeof(DraftChild)),
        .child_times = numbers_new(),
    };
    for (EspfsTreeColumn column = 0; column < TREE_COLUMNS; column++)
        writer->columns[column] = numbers_new();
    numbers_append(writer->columns[TREE_LISTING_SLOT], 0);
    return writer;
}

static void forget_keys(EspfsLayerWriter *writer)
{
    g_clear_pointer(&writer->member_keys, espfs_interner_free);
    g_clear_pointer(&writer->listing_keys, espfs_interner_free);
    g_clear_pointer(&writer->clock_keys, espfs_interner_free);
    g_clear_pointer(&writer->old_clocks, espfs_interner_free);
}

void espfs_layer_writer_free(EspfsLayerWriter *writer)
{
    if (!writer)
        return;
    const Numbering numberings[] = {writer->strings, writer->kinds,    writer->times,
                                    writer->members, writer->listings, writer->clocks};
    GArray *arrays[] = {writer->held,          writer->marks, writer->copied_listings,
                        writer->copied_clocks, writer->key,   writer->children,
                        writer->child_times};
    for (size_t i = 0; i < G_N_ELEMENTS(numberings); i++) {
        g_array_unref(numberings[i].numbers);
        g_array_unref(numberings[i].written);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(arrays); i++)
        g_array_unref(arrays[i]);
    for (EspfsTreeColumn column = 0; column < TREE_COLUMNS; column++)
        g_array_unref(writer->columns[column]);
    forget_keys(writer);
    g_hash_table_unref(writer->targets);
    g_free(writer);
}

GArray *espfs_layer_column(const EspfsLayerWriter *writer, EspfsTreeColumn column)
{
    return writer->columns[column];
}

static uint32_t mode_of(const EspfsLayerWriter *writer, const DraftChild *child)
{
    return draft_kind(writer->draft, child->kind)->mode;
}

/* With a content, the number that it has in the new store. */
static uint32_t value_of(const EspfsLayerWriter *writer, const DraftChild *child)
{
    const DraftContents *contents = writer->contents;
    return S_ISREG(mode_of(writer, child)) && child->value >= contents->first_moved
               ? contents->numbers[child->value]
               : child->value;
}

/* Numbers that are equal for equal children. */
typedef struct {
    uint32_t members;
    uint32_t listing;
} Identity;

static Identity identify(EspfsLayerWriter *writer, const DraftChild *children, uint32_t count)
{
    uint32_t *key = numbers_at(g_array_set_size(writer->key, 2 * count + 1), 0);
    for (size_t i = 0; i < count; i++) {
        key[2 * i] = children[i].name;
        key[2 * i + 1] = children[i].kind;
    }
    key[0] = espfs_interner_add(writer->member_keys, key, 2 * sizeof *key * count);
    for (uint32_t i = 0; i < count; i++)
        key[1 + i] = value_of(writer, &children[i]);
    return (Identity){key[0],
                      espfs_interner_add(writer->listing_keys, key, sizeof *key * (count + 1))};
}

static uint32_t put_members(EspfsLayerWriter *writer, uint32_t identity, const DraftChild *children,
                            uint32_t count)
{
    uint32_t *number = cell(writer->members.numbers, identity);
    if (*number == 0) {
        *number = writer->members.kept + writer->columns[TREE_MEMBER_NAME]->len + 1;
        for (uint32_t i = 0; i < count; i++) {
            numbers_append(writer->columns[TREE_MEMBER_NAME],
                           renumber(&writer->strings, children[i].name));
            numbers_append(writer->columns[TREE_MEMBER_KIND],
                           renumber(&writer->kinds, children[i].kind));
        }
    }
    return *number - 1;
}

uint32_t espfs_layer_listing(EspfsLayerWriter *writer, const DraftChild *children, uint32_t count)
{
    GArray **columns = writer->columns;
    const Identity identity = identify(writer, children, count);
    uint32_t *number = cell(writer->listings.numbers, identity.listing);
    uint32_t subdirectories = 0;
    if (*number != 0)
        return *number - 1;

    numbers_append(columns[TREE_LISTING_MEMBER],
                   put_members(writer, identity.members, children, count));
    for (uint32_t i = 0; i < count; i++) {
        const uint32_t mode = mode_of(writer, &children[i]);
        const uint32_t value = value_of(writer, &children[i]);
        if (S_ISLNK(mode))
            g_hash_table_add(writer->targets, GUINT_TO_POINTER(value));
        numbers_append(columns[TREE_SLOT_VALUE],
                       S_ISLNK(mode) ? renumber(&writer->strings, value) : value);
        numbers_append(writer->held, S_ISREG(mode) ? value : ESPFS_NO_CONTENT);
        subdirectories += S_ISDIR(mode);
    }
    numbers_append(columns[TREE_LISTING_SLOT], columns[TREE_SLOT_VALUE]->len);
    numbers_append(columns[TREE_LISTING_SUBDIRS], subdirectories);
    *number = writer->listings.kept + columns[TREE_LISTING_MEMBER]->len;
    return *number - 1;
}

/* Makes *count 1 if all times are equal. */
static uint32_t identify_clock(EspfsLayerWriter *writer, const uint32_t *times, uint32_t *count)
{
    if (memcmp(times, times + 1, (*count - 1) * sizeof *times) == 0)
        *count = 1;
    return espfs_interner_add(writer->clock_keys, times, *count * sizeof *times);
}

static void put_tick(EspfsLayerWriter *writer, uint32_t draft_time)
{
    GArray *runs = writer->columns[TREE_RUN_TIME];
    const uint32_t time = renumber(&writer->times, draft_time);
    const uint32_t tick = writer->ticks++;

    if (tick % 64 == 0) {
        numbers_append(writer->columns[TREE_MARK_RANK], runs->len);
        g_array_set_size(writer->marks, tick / 64 + 1);
    }
    if (tick == 0 || time != *numbers_at(runs, runs->len - 1)) {
        g_array_index(writer->marks, uint64_t, tick / 64) |= UINT64_C(1) << tick % 64;
        numbers_append(runs, time);
    }
}

uint32_t espfs_layer_clock(EspfsLayerWriter *writer, const uint32_t *times, uint32_t count)
{
    if (count == 0)
        return 0;
    const uint32_t identity = identify_clock(writer, times, &count);
    uint32_t *number = cell(writer->clocks.numbers, identity);
    if (*number == 0) {
        *number = writer->clocks.kept + 2 * writer->ticks + (count == 1) + 1;
        for (uint32_t i = 0; i < count; i++)
            put_tick(writer, times[i]);
    }
    return *number - 1;
}

/* Leaves the directory's children in writer->children. */
static void learn_listing(EspfsLayerWriter *writer, const EspfsDirectory *directory)
{
    EspfsDraft *draft = writer->draft;
    EspfsProbe *probe = &draft->probe;
    GArray *children = g_array_set_size(writer->children, 0);

    for (uint64_t entry = directory->first; entry < directory->end; entry++) {
        const DraftChild child = espfs_draft_import(draft, directory, entry);
        if (probe->fault)
            return;
        g_array_append_val(children, child);
        if (writer->is_first)
            continue;
        const EspfsChild old = espfs_child_get(draft->base, probe, directory, entry);
        const uint64_t member = directory->member + entry - directory->first;
        teach(&writer->strings, child.name, tree_get(draft->base, probe, TREE_MEMBER_NAME, member));
        teach(&writer->kinds, child.kind, old.kind);
        if (S_ISLNK(old.mode))
            teach(&writer->strings, child.value, old.value);
    }
    if (!writer->is_first) {
        const Identity identity = identify(writer, (void *)children->data, children->len);
        teach(&writer->members, identity.members, directory->member);
        teach(&writer->listings, identity.listing, directory->listing);
    }
}

static uint32_t ticks_of(const EspfsDirectory *directory, uint64_t clock)
{
    return (uint32_t)MIN(directory->end - directory->first, clock % 2 ? 1 : UINT32_MAX);
}

static const uint32_t *import_times(EspfsLayerWriter *writer, const EspfsDirectory *directory,
                                    uint32_t *count)
{
    GArray *times = g_array_set_size(writer->child_times, 0);
    for (uint32_t i = 0; i < *count && !writer->draft->probe.fault; i++)
        numbers_append(times,
                       espfs_draft_import_time(writer->draft, directory, directory->first + i));
    *count = times->len;
    return (const void *)times->data;
}

void espfs_layer_learn(EspfsLayerWriter *writer, const EspfsDirectory *directory)
{
    EspfsDraft *draft = writer->draft;
    const uint64_t clock = espfs_directory_clock(draft->base, &draft->probe, directory);
    uint32_t count = clock < writer->clocks.kept ? ticks_of(directory, clock) : 0;
    const uint32_t *times = import_times(writer, directory, &count);
    if (count > 0) {
        const uint32_t identity = identify_clock(writer, times, &count);
        teach(&writer->clocks, identity, clock | (count == 1));
    }
    learn_listing(writer, directory);
}

uint32_t espfs_layer_copy_listing(EspfsLayerWriter *writer, const EspfsDirectory *directory)
{
    if (directory->listing < writer->listings.kept)
        return (uint32_t)directory->listing;
    uint32_t *number = cell(writer->copied_listings, directory->listing - writer->listings.kept);
    if (*number == 0) {
        learn_listing(writer, directory);
        *number =
            1 + espfs_layer_listing(writer, (void *)writer->children->data, writer->children->len);
    }
    return *number - 1;
}

uint32_t espfs_layer_copy_clock(EspfsLayerWriter *writer, const EspfsDirectory *directory)
{
    EspfsDraft *draft = writer->draft;
    const uint64_t clock = espfs_directory_clock(draft->base, &draft->probe, directory);
    if (clock < writer->clocks.kept)
        return (uint32_t)clock;

    uint32_t count = ticks_of(directory, clock);
    const uint32_t old[] = {(uint32_t)clock, count};
    const uint32_t known = espfs_interner_add(writer->old_clocks, old, sizeof old);
    if (known == writer->copied_clocks->len) {
        const uint32_t *times = import_times(writer, directory, &count);
        numbers_append(writer->copied_clocks, espfs_layer_clock(writer, times, count));
    }
    return *numbers_at(writer->copied_clocks, known);
}

/* Fills `starts` and `items` with the indices in `keys`, grouped by key, with a group for each key
 * below `groups`. Indices whose key is greater are left out. */
static void invert(const GArray *keys, uint32_t groups, GArray *starts, GArray *items)
{
    uint32_t *first = numbers_at(g_array_set_size(starts, groups + 1), 0);
    uint32_t total = 0;
    for (uint32_t i = 0; i < keys->len; i++) {
        if (*numbers_at(keys, i) < groups) {
            first[*numbers_at(keys, i) + 1]++;
            total++;
        }
    }
    prepare_groups(first, groups);
    g_array_set_size(items, total);
    for (uint32_t i = 0; i < keys->len; i++)
        if (*numbers_at(keys, i) < groups)
            *numbers_at(items, first[*numbers_at(keys, i) + 1]++) = i;
}

/* The same with groups only for the keys that occur, which go to `listed`. */
static void invert_sparsely(const GArray *keys, uint32_t groups, GArray *listed, GArray *starts,
                            GArray *items)
{
    g_autofree uint64_t *pairs = g_new(uint64_t, keys->len + 1);
    for (uint32_t i = 0; i < keys->len; i++)
        pairs[i] = (uint64_t)*numbers_at(keys, i) << 32 | i;
    espfs_sort(pairs, keys->len, 32);
    for (uint32_t i = 0; i < keys->len && pairs[i] >> 32 < groups; i++) {
        if (i == 0 || pairs[i] >> 32 != pairs[i - 1] >> 32) {
            numbers_append(listed, pairs[i] >> 32);
            numbers_append(starts, i);
        }
        numbers_append(items, pairs[i] & UINT32_MAX);
    }
    numbers_append(starts, items->len);
}

static void encode_way_back(EspfsLayerWriter *writer)
{
    GArray **columns = writer->columns;
    const uint32_t contents = writer->contents->count;
    const uint32_t listings = writer->listings.kept + columns[TREE_LISTING_MEMBER]->len;
    if (writer->is_first) {
        invert(writer->held, contents, columns[TREE_CONTENT_HOLDER], columns[TREE_HOLDER_SLOT]);
        invert(columns[TREE_DIRECTORY_LISTING], listings, columns[TREE_LISTING_USER],
               columns[TREE_USER_DIRECTORY]);
    } else {
        invert_sparsely(writer->held, contents, columns[TREE_HELD_CONTENT],
                        columns[TREE_CONTENT_HOLDER], columns[TREE_HOLDER_SLOT]);
        invert_sparsely(columns[TREE_DIRECTORY_LISTING], listings, columns[TREE_USED_LISTING],
                        columns[TREE_LISTING_USER], columns[TREE_USER_DIRECTORY]);
    }
}

static void encode_kinds(EspfsLayerWriter *writer)
{
    GArray **columns = writer->columns;
    for (uint32_t i = 0; i < writer->kinds.written->len; i++) {
        const DraftKind *kind = draft_kind(writer->draft, *numbers_at(writer->kinds.written, i));
        numbers_append(columns[TREE_KIND_MODE], kind->mode);
        numbers_append(columns[TREE_KIND_UID], kind->uid);
        numbers_append(columns[TREE_KIND_GID], kind->gid);
        numbers_append(columns[TREE_KIND_XATTRS],
                       kind->xattrs ? 1 + renumber(&writer->strings, kind->xattrs - 1) : 0);
        numbers_append(columns[TREE_KIND_MAJOR], kind->major);
        numbers_append(columns[TREE_KIND_MINOR], kind->minor);
    }
}

static void encode_times(EspfsLayerWriter *writer, GPtrArray *vectors)
{
    const GArray *originals = writer->times.written;
    g_autofree uint64_t *seconds = g_new(uint64_t, originals->len);
    for (uint32_t i = 0; i < originals->len; i++) {
        const DraftTime *time =
            espfs_interner_get(writer->draft->times, *numbers_at(originals, i), NULL);
        seconds[i] = (uint64_t)time->seconds_high << 32 | time->seconds_low;
        numbers_append(writer->columns[TREE_TIME_NANOSECONDS], time->nanoseconds);
    }
    vectors->pdata[TREE_TIME_SECONDS] = espfs_vector_pack64(seconds, originals->len);

    EspfsVector *marks = espfs_vector_new(writer->marks->len, 64);
    for (uint32_t i = 0; i < writer->marks->len; i++)
        espfs_vector_set(marks, i, g_array_index(writer->marks, uint64_t, i));
    vectors->pdata[TREE_MARK_WORD] = marks;
}

static void encode_strings(const EspfsLayerWriter *writer, GPtrArray *vectors)
{
    const EspfsInterner *strings = writer->draft->strings;
    const GArray *originals = writer->strings.written;
    g_autofree uint64_t *starts = g_new0(uint64_t, originals->len + 1);

    for (uint32_t i = 0; i < originals->len; i++) {
        const uint32_t original = *numbers_at(originals, i);
        size_t size;
        espfs_interner_get(strings, original, &size);
        if (g_hash_table_contains(writer->targets, GUINT_TO_POINTER(original)))
            size--;
        starts[i + 1] = starts[i] + size;
    }
    EspfsVector *bytes = espfs_vector_new(starts[originals->len], 8);
    for (uint32_t i = 0; i < originals->len; i++)
        memcpy(bytes->bytes + starts[i],
               espfs_interner_get(strings, *numbers_at(originals, i), NULL),
               starts[i + 1] - starts[i]);
    vectors->pdata[TREE_STRING_START] = espfs_vector_pack64(starts, originals->len + 1);
    vectors->pdata[TREE_STRING_BYTE] = bytes;
}

GPtrArray *espfs_layer_finish(EspfsLayerWriter *writer)
{
    GPtrArray *vectors = espfs_vector_list_new();
    g_ptr_array_set_size(vectors, TREE_COLUMNS);

    forget_keys(writer);
    encode_kinds(writer);
    encode_way_back(writer);
    encode_times(writer, vectors);
    encode_strings(writer, vectors);
    for (EspfsTreeColumn column = 0; column < TREE_COLUMNS; column++) {
        const GArray *values = writer->columns[column];
        if (!espfs_tree_column_is_wide(column))
            vectors->pdata[column] = espfs_vector_pack32((const void *)values->data, values->len);
    }
    return vectors;
}
