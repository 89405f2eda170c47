/* Turns a draft into the columns of the file table; core/archive/tree_format.h has the design.
 *
 * Strings, kinds, times and listings are numbered as the entries first use them. So the table
 * follows from the tree alone, and holds no trace of what has been removed. */
#include "core/writer/draft_private.h"

#include <stdlib.h>

/* New numbers for the members of one of the draft's interners. */
typedef struct {
    uint32_t *numbers; /* 1 + the new number, or 0 */
    GArray *originals; /* the old number for each new one */
} Renumbering;

typedef struct {
    const EspfsDraft *draft;
    GArray *columns[TREE_FIRST_WIDE_COLUMN]; /* of uint32_t */
    uint32_t *first_child;                   /* (+1) per node, in `children` */
    EspfsNode *children;                     /* sorted by parent, then by name */
    uint32_t *directory_of;                  /* per node that is a directory: its number */
    GArray *directories;                     /* the node of each; ESPFS_NO_NODE for number 0 */
    GArray *entries;                         /* the node of each */
    Renumbering strings, kinds, times;
    bool *is_target; /* per string of the draft: its NUL is not to be written */
} Encoder;

static GArray *new_numbers(void)
{
    return g_array_new(false, true, sizeof(uint32_t));
}

static uint32_t *at(const GArray *numbers, size_t i)
{
    return &g_array_index(numbers, uint32_t, i);
}

static void append(GArray *numbers, uint32_t value)
{
    g_array_append_val(numbers, value);
}

static Renumbering renumbering_new(const EspfsInterner *interner)
{
    return (Renumbering){g_new0(uint32_t, espfs_interner_count(interner)), new_numbers()};
}

static void renumbering_clear(Renumbering *renumbering)
{
    g_free(renumbering->numbers);
    g_array_unref(renumbering->originals);
}

static uint32_t renumber(Renumbering *renumbering, uint32_t original)
{
    if (renumbering->numbers[original] == 0) {
        append(renumbering->originals, original);
        renumbering->numbers[original] = renumbering->originals->len;
    }
    return renumbering->numbers[original] - 1;
}

/* A counting sort. Given the sizes of the groups in starts[1...], makes starts[i + 1] the start of
 * group i; placing each item at starts[i + 1]++ then leaves a (+1) column. */
static void prepare_groups(uint32_t *starts, size_t groups)
{
    uint32_t total = 0;
    for (size_t i = 1; i <= groups; i++) {
        const uint32_t size = starts[i];
        starts[i] = total;
        total += size;
    }
}

/* Compares the names of two nodes, each followed by `terminator`. */
static int compare_terminated(const EspfsDraft *draft, const void *left, const void *right,
                              uint8_t terminator)
{
    size_t a_size, b_size;
    const uint32_t a_name = draft_place(draft, *(const EspfsNode *)left)->name;
    const uint32_t b_name = draft_place(draft, *(const EspfsNode *)right)->name;
    const uint8_t *a = espfs_interner_get(draft->strings, a_name, &a_size);
    const uint8_t *b = espfs_interner_get(draft->strings, b_name, &b_size);
    const size_t common = MIN(a_size, b_size);
    const int order = memcmp(a, b, common);
    return order ? order
                 : (common < a_size ? a[common] : terminator) -
                       (common < b_size ? b[common] : terminator);
}

static int by_name(const void *left, const void *right, void *encoder)
{
    return compare_terminated(((const Encoder *)encoder)->draft, left, right, '\0');
}

static int by_path_descending(const void *left, const void *right, void *encoder)
{
    return -compare_terminated(((const Encoder *)encoder)->draft, left, right, '/');
}

static void gather_children(Encoder *encoder)
{
    const EspfsDraft *draft = encoder->draft;
    const uint32_t nodes = draft->nodes->len;
    uint32_t *first = encoder->first_child;

    for (EspfsNode node = ESPFS_ROOT_NODE + 1; node < nodes; node++)
        first[draft_place(draft, node)->parent + 1] += draft_occupies(draft, node);
    prepare_groups(first, nodes);
    for (EspfsNode node = ESPFS_ROOT_NODE + 1; node < nodes; node++)
        if (draft_occupies(draft, node))
            encoder->children[first[draft_place(draft, node)->parent + 1]++] = node;
}

static bool is_directory(const Encoder *encoder, EspfsNode node)
{
    return S_ISDIR(espfs_draft_mode(encoder->draft, node));
}

static void number_entries(Encoder *encoder)
{
    GArray *firsts = encoder->columns[TREE_DIRECTORY_FIRST];
    g_autoptr(GArray) waiting = new_numbers();

    append(encoder->directories, ESPFS_NO_NODE);
    append(firsts, 0);
    append(encoder->entries, ESPFS_ROOT_NODE);
    append(waiting, ESPFS_ROOT_NODE);
    while (waiting->len > 0) {
        const unsigned others = waiting->len - 1;
        const EspfsNode node = *at(waiting, others);
        EspfsNode *children = encoder->children + encoder->first_child[node];
        const uint32_t count = encoder->first_child[node + 1] - encoder->first_child[node];

        encoder->directory_of[node] = encoder->directories->len;
        append(encoder->directories, node);
        append(firsts, encoder->entries->len);
        qsort_r(children, count, sizeof *children, by_name, encoder);
        g_array_append_vals(encoder->entries, children, count);

        g_array_set_size(waiting, others);
        for (uint32_t i = 0; i < count; i++)
            if (is_directory(encoder, children[i]))
                append(waiting, children[i]);
        qsort_r(at(waiting, others), waiting->len - others, sizeof node, by_path_descending,
                encoder);
    }
    append(firsts, encoder->entries->len);
}

static void encode_directories(Encoder *encoder)
{
    const uint32_t count = encoder->directories->len;
    GArray *own_entries = g_array_set_size(encoder->columns[TREE_DIRECTORY_ENTRY], count);
    GArray *below = g_array_set_size(encoder->columns[TREE_DIRECTORY_BELOW], count);

    for (uint32_t entry = 0; entry < encoder->entries->len; entry++) {
        const EspfsNode node = *at(encoder->entries, entry);
        if (is_directory(encoder, node))
            *at(own_entries, encoder->directory_of[node]) = entry;
    }
    for (uint32_t number = count - 1; number > 1; number--) {
        const EspfsNode node = *at(encoder->directories, number);
        const uint32_t parent = encoder->directory_of[draft_place(encoder->draft, node)->parent];
        *at(below, parent) += *at(below, number) + 1;
    }
    *at(below, 0) = count - 1;
}

static uint32_t slot_value(Encoder *encoder, uint32_t parent, EspfsNode node)
{
    const uint32_t value = draft_file(encoder->draft, node)->value;
    if (is_directory(encoder, node))
        return encoder->directory_of[node] - parent;
    if (!S_ISLNK(espfs_draft_mode(encoder->draft, node)))
        return value;
    encoder->is_target[value] = true;
    return renumber(&encoder->strings, value);
}

/* Finds runs of members, and listings, that are in the table already. */
typedef struct {
    EspfsInterner *member_runs; /* pairs of a name and a kind */
    GArray *run_starts;
    EspfsInterner *listings; /* a first member, then the values */
    GArray *key;
} Sharing;

static uint32_t share_members(Encoder *encoder, Sharing *sharing, const EspfsNode *children,
                              uint32_t count)
{
    GArray *key = g_array_set_size(sharing->key, 0);
    for (uint32_t i = 0; i < count; i++) {
        append(key, renumber(&encoder->strings, draft_place(encoder->draft, children[i])->name));
        append(key, renumber(&encoder->kinds, draft_file(encoder->draft, children[i])->kind));
    }
    const uint32_t run =
        espfs_interner_add(sharing->member_runs, key->data, key->len * sizeof(uint32_t));
    if (run == sharing->run_starts->len) {
        append(sharing->run_starts, encoder->columns[TREE_MEMBER_NAME]->len);
        for (size_t i = 0; i < key->len; i += 2) {
            append(encoder->columns[TREE_MEMBER_NAME], *at(key, i));
            append(encoder->columns[TREE_MEMBER_KIND], *at(key, i + 1));
        }
    }
    return *at(sharing->run_starts, run);
}

static uint32_t share_listing(Encoder *encoder, Sharing *sharing, uint32_t directory)
{
    GArray **columns = encoder->columns;
    const uint32_t *first = at(columns[TREE_DIRECTORY_FIRST], directory);
    const EspfsNode *children = at(encoder->entries, first[0]);
    const uint32_t count = first[1] - first[0];
    const uint32_t member = share_members(encoder, sharing, children, count);
    uint32_t subdirectories = 0;

    GArray *key = g_array_set_size(sharing->key, 0);
    append(key, member);
    for (uint32_t i = 0; i < count; i++) {
        append(key, slot_value(encoder, directory, children[i]));
        subdirectories += is_directory(encoder, children[i]);
    }
    const uint32_t listing =
        espfs_interner_add(sharing->listings, key->data, key->len * sizeof(uint32_t));
    if (listing == columns[TREE_LISTING_MEMBER]->len) {
        g_array_append_vals(columns[TREE_SLOT_VALUE], at(key, 1), count);
        append(columns[TREE_LISTING_SLOT], columns[TREE_SLOT_VALUE]->len);
        append(columns[TREE_LISTING_MEMBER], member);
        append(columns[TREE_LISTING_SUBDIRS], subdirectories);
    }
    return listing;
}

static void encode_listings(Encoder *encoder)
{
    g_autoptr(EspfsInterner) member_runs = espfs_interner_new(0);
    g_autoptr(EspfsInterner) listings = espfs_interner_new(0);
    g_autoptr(GArray) run_starts = new_numbers();
    g_autoptr(GArray) key = new_numbers();
    Sharing sharing = {member_runs, run_starts, listings, key};

    append(encoder->columns[TREE_LISTING_SLOT], 0);
    for (uint32_t directory = 0; directory < encoder->directories->len; directory++)
        append(encoder->columns[TREE_DIRECTORY_LISTING],
               share_listing(encoder, &sharing, directory));
}

/* Fills `starts` and `items` with the indices in `keys`, grouped by key. Indices whose key is
 * `groups` or more are left out. */
static void invert(const GArray *keys, uint32_t groups, GArray *starts, GArray *items)
{
    uint32_t *first = at(g_array_set_size(starts, groups + 1), 0);
    uint32_t total = 0;
    for (uint32_t i = 0; i < keys->len; i++) {
        if (*at(keys, i) < groups) {
            first[*at(keys, i) + 1]++;
            total++;
        }
    }
    prepare_groups(first, groups);
    g_array_set_size(items, total);
    for (uint32_t i = 0; i < keys->len; i++)
        if (*at(keys, i) < groups)
            *at(items, first[*at(keys, i) + 1]++) = i;
}

static void encode_kinds(Encoder *encoder)
{
    for (uint32_t i = 0; i < encoder->kinds.originals->len; i++) {
        const DraftKind *kind =
            espfs_interner_get(encoder->draft->kinds, *at(encoder->kinds.originals, i), NULL);
        append(encoder->columns[TREE_KIND_MODE], kind->mode);
        append(encoder->columns[TREE_KIND_UID], kind->uid);
        append(encoder->columns[TREE_KIND_GID], kind->gid);
        append(encoder->columns[TREE_KIND_XATTRS],
               kind->xattrs ? 1 + renumber(&encoder->strings, kind->xattrs - 1) : 0);
        append(encoder->columns[TREE_KIND_MAJOR], kind->major);
        append(encoder->columns[TREE_KIND_MINOR], kind->minor);
    }
}

static void encode_way_back(Encoder *encoder, uint32_t contents)
{
    GArray **columns = encoder->columns;
    const uint32_t listings = columns[TREE_LISTING_MEMBER]->len;
    g_autoptr(GArray) held = new_numbers();

    for (uint32_t listing = 0; listing < listings; listing++) {
        uint32_t member = *at(columns[TREE_LISTING_MEMBER], listing);
        for (; held->len < *at(columns[TREE_LISTING_SLOT], listing + 1); member++) {
            const uint32_t mode =
                *at(columns[TREE_KIND_MODE], *at(columns[TREE_MEMBER_KIND], member));
            append(held,
                   S_ISREG(mode) ? *at(columns[TREE_SLOT_VALUE], held->len) : ESPFS_NO_CONTENT);
        }
    }
    invert(held, contents, columns[TREE_CONTENT_HOLDER], columns[TREE_HOLDER_SLOT]);
    invert(columns[TREE_DIRECTORY_LISTING], listings, columns[TREE_LISTING_USER],
           columns[TREE_USER_DIRECTORY]);
}

static void encode_links(Encoder *encoder)
{
    const EspfsDraft *draft = encoder->draft;
    g_autofree uint32_t *names = g_new0(uint32_t, draft->nodes->len);
    g_autofree uint32_t *first = g_new(uint32_t, draft->nodes->len);

    for (uint32_t entry = 0; entry < encoder->entries->len; entry++) {
        const EspfsNode file = draft_node(draft, *at(encoder->entries, entry))->file;
        if (names[file]++ == 0)
            first[file] = entry;
    }
    for (uint32_t entry = 0; entry < encoder->entries->len; entry++) {
        const EspfsNode file = draft_node(draft, *at(encoder->entries, entry))->file;
        if (names[file] > 1) {
            append(encoder->columns[TREE_LINK_ENTRY], entry);
            append(encoder->columns[TREE_LINK_FIRST], first[file]);
            append(encoder->columns[TREE_LINK_COUNT], names[file]);
        }
    }
}

/* Returns TREE_MARK_WORD. */
static EspfsVector *encode_runs(Encoder *encoder)
{
    GArray *runs = encoder->columns[TREE_RUN_TIME];
    EspfsVector *marks = espfs_vector_new((encoder->entries->len + 63) / 64, 64);

    for (uint32_t entry = 0; entry < encoder->entries->len; entry++) {
        const DraftNode *file = draft_file(encoder->draft, *at(encoder->entries, entry));
        const uint32_t time = renumber(&encoder->times, file->time);
        if (entry % 64 == 0)
            append(encoder->columns[TREE_MARK_RANK], runs->len);
        if (entry == 0 || time != *at(runs, runs->len - 1)) {
            marks->bytes[entry / 8] |= (uint8_t)(1 << entry % 8);
            append(runs, time);
        }
    }
    return marks;
}

/* Returns TREE_TIME_SECONDS. */
static EspfsVector *encode_times(Encoder *encoder)
{
    const GArray *originals = encoder->times.originals;
    g_autofree uint64_t *seconds = g_new(uint64_t, originals->len);
    for (uint32_t i = 0; i < originals->len; i++) {
        const DraftTime *time = espfs_interner_get(encoder->draft->times, *at(originals, i), NULL);
        seconds[i] = (uint64_t)time->seconds_high << 32 | time->seconds_low;
        append(encoder->columns[TREE_TIME_NANOSECONDS], time->nanoseconds);
    }
    return espfs_vector_pack64(seconds, originals->len);
}

static void encode_strings(const Encoder *encoder, GPtrArray *vectors)
{
    const EspfsInterner *strings = encoder->draft->strings;
    const GArray *originals = encoder->strings.originals;
    g_autofree uint64_t *starts = g_new0(uint64_t, originals->len + 1);

    for (uint32_t i = 0; i < originals->len; i++) {
        size_t size;
        espfs_interner_get(strings, *at(originals, i), &size);
        starts[i + 1] = starts[i] + size - encoder->is_target[*at(originals, i)];
    }
    EspfsVector *bytes = espfs_vector_new(starts[originals->len], 8);
    for (uint32_t i = 0; i < originals->len; i++)
        memcpy(bytes->bytes + starts[i], espfs_interner_get(strings, *at(originals, i), NULL),
               starts[i + 1] - starts[i]);
    vectors->pdata[TREE_STRING_START] = espfs_vector_pack64(starts, originals->len + 1);
    vectors->pdata[TREE_STRING_BYTE] = bytes;
}

static Encoder encoder_new(const EspfsDraft *draft)
{
    Encoder encoder = {
        .draft = draft,
        .first_child = g_new0(uint32_t, draft->nodes->len + 1),
        .children = g_new(EspfsNode, draft->nodes->len),
        .directory_of = g_new0(uint32_t, draft->nodes->len),
        .directories = new_numbers(),
        .entries = new_numbers(),
        .strings = renumbering_new(draft->strings),
        .kinds = renumbering_new(draft->kinds),
        .times = renumbering_new(draft->times),
        .is_target = g_new0(bool, espfs_interner_count(draft->strings)),
    };
    for (size_t i = 0; i < G_N_ELEMENTS(encoder.columns); i++)
        encoder.columns[i] = new_numbers();
    return encoder;
}

static void encoder_clear(Encoder *encoder)
{
    for (size_t i = 0; i < G_N_ELEMENTS(encoder->columns); i++)
        g_array_unref(encoder->columns[i]);
    g_free(encoder->first_child);
    g_free(encoder->children);
    g_free(encoder->directory_of);
    g_array_unref(encoder->directories);
    g_array_unref(encoder->entries);
    renumbering_clear(&encoder->strings);
    renumbering_clear(&encoder->kinds);
    renumbering_clear(&encoder->times);
    g_free(encoder->is_target);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Encoder, encoder_clear)

GPtrArray *espfs_draft_encode(const EspfsDraft *draft, uint32_t contents)
{
    g_auto(Encoder) encoder = encoder_new(draft);
    GPtrArray *vectors = espfs_vector_list_new();
    g_ptr_array_set_size(vectors, TREE_COLUMNS);

    gather_children(&encoder);
    number_entries(&encoder);
    encode_directories(&encoder);
    encode_listings(&encoder);
    encode_kinds(&encoder);
    encode_way_back(&encoder, contents);
    encode_links(&encoder);
    vectors->pdata[TREE_MARK_WORD] = encode_runs(&encoder);
    vectors->pdata[TREE_TIME_SECONDS] = encode_times(&encoder);
    encode_strings(&encoder, vectors);
    for (size_t i = 0; i < G_N_ELEMENTS(encoder.columns); i++) {
        const GArray *column = encoder.columns[i];
        vectors->pdata[i] = espfs_vector_pack32((const void *)column->data, column->len);
    }
    return vectors;
}
