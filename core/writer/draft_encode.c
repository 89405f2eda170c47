/* Turns a draft into the columns of the file table; core/archive/tree_format.h has the design.
 *
 * Strings, kinds, times and listings are numbered as the entries first use them. So the table
 * follows from the tree alone, and holds no trace of what has been removed.
 *
 * Through copies, the children of one node serve many directories. They are looked at for the first
 * of those only, so the work follows the nodes and the directories, not the entries. */
#include "core/writer/draft_private.h"

#include <stdlib.h>

/* New numbers for the members of one of the draft's interners. */
typedef struct {
    uint32_t *numbers; /* 1 + the new number, or 0 */
    GArray *originals; /* the old number for each new one */
} Renumbering;

#define OWN_TIMES UINT32_MAX
#define NO_CHILD UINT32_MAX

/* A directory of the table. */
typedef struct {
    EspfsNode holder; /* the node whose children it has; ESPFS_NO_NODE for number 0 */
    uint32_t parent;
    uint32_t time; /* of all its children, as in a copy; or OWN_TIMES */
} Directory;

typedef struct {
    const EspfsDraft *draft;
    GArray *columns[TREE_FIRST_WIDE_COLUMN]; /* of uint32_t */
    uint32_t *first_child;                   /* (+1) per node, in `children` */
    EspfsNode *children;                     /* sorted by parent, then by name */
    /* Beside a node's children: the places of the directories among them, in descending order of
     * number, up to a NO_CHILD or the end. */
    uint32_t *subdirectories;
    uint32_t *directory_of; /* per node that is a directory: the first number that it gets */
    uint32_t *first_held;   /* per node that is a holder: the first directory that it serves */
    GArray *directories;    /* of Directory */
    uint32_t entries;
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

typedef struct {
    const EspfsDraft *draft;
    const EspfsNode *children;
} Siblings;

static int by_path_descending(const void *left, const void *right, void *data)
{
    const Siblings *siblings = data;
    return -compare_terminated(siblings->draft, &siblings->children[*(const uint32_t *)left],
                               &siblings->children[*(const uint32_t *)right], '/');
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

static const Directory *directory_at(const Encoder *encoder, uint32_t number)
{
    return &g_array_index(encoder->directories, Directory, number);
}

/* The first directory that has the same children. */
static uint32_t first_alike(const Encoder *encoder, uint32_t number)
{
    return number == 0 ? 0 : encoder->first_held[directory_at(encoder, number)->holder];
}

static const EspfsNode *children_of(const Encoder *encoder, uint32_t number, uint32_t *count)
{
    static const EspfsNode root = ESPFS_ROOT_NODE;
    const EspfsNode holder = directory_at(encoder, number)->holder;
    *count = number == 0 ? 1 : encoder->first_child[holder + 1] - encoder->first_child[holder];
    return number == 0 ? &root : encoder->children + encoder->first_child[holder];
}

static void sort_children(Encoder *encoder, EspfsNode holder)
{
    const uint32_t first = encoder->first_child[holder];
    const uint32_t count = encoder->first_child[holder + 1] - first;
    EspfsNode *children = encoder->children + first;
    uint32_t *places = encoder->subdirectories + first;
    uint32_t found = 0;

    qsort_r(children, count, sizeof *children, by_name, encoder);
    for (uint32_t i = 0; i < count; i++)
        if (is_directory(encoder, children[i]))
            places[found++] = i;
    qsort_r(places, found, sizeof *places, by_path_descending,
            &(Siblings){encoder->draft, children});
    if (found < count)
        places[found] = NO_CHILD;
}

/* A directory that has an entry, and no number yet. */
typedef struct {
    EspfsNode node;
    uint32_t entry;
    uint32_t parent;
} Waiting;

static void number_directory(Encoder *encoder, Waiting next, GArray *waiting)
{
    const uint32_t number = encoder->directories->len;
    const DraftNode *node = draft_node(encoder->draft, next.node);
    Directory directory = {node->value ? node->value : next.node, next.parent,
                           directory_at(encoder, next.parent)->time};
    if (node->value && directory.time == OWN_TIMES)
        directory.time = node->time;
    g_array_append_val(encoder->directories, directory);
    append(encoder->columns[TREE_DIRECTORY_ENTRY], next.entry);
    append(encoder->columns[TREE_DIRECTORY_FIRST], encoder->entries);

    if (encoder->directory_of[next.node] == 0)
        encoder->directory_of[next.node] = number;
    if (encoder->first_held[directory.holder] == 0) {
        encoder->first_held[directory.holder] = number;
        sort_children(encoder, directory.holder);
    }
    uint32_t count;
    const EspfsNode *children = children_of(encoder, number, &count);
    const uint32_t *places = encoder->subdirectories + encoder->first_child[directory.holder];
    for (uint32_t i = 0; i < count && places[i] != NO_CHILD; i++) {
        const Waiting child = {children[places[i]], encoder->entries + places[i], number};
        g_array_append_val(waiting, child);
    }
    encoder->entries += count;
}

static void encode_directories(Encoder *encoder)
{
    g_autoptr(GArray) waiting = g_array_new(false, false, sizeof(Waiting));
    const Directory above = {ESPFS_NO_NODE, 0, OWN_TIMES};

    g_array_append_val(encoder->directories, above);
    append(encoder->columns[TREE_DIRECTORY_ENTRY], 0);
    append(encoder->columns[TREE_DIRECTORY_FIRST], 0);
    encoder->entries = 1;
    number_directory(encoder, (Waiting){ESPFS_ROOT_NODE, 0, 0}, waiting);
    while (waiting->len > 0) {
        const Waiting next = g_array_index(waiting, Waiting, waiting->len - 1);
        number_directory(encoder, next, g_array_set_size(waiting, waiting->len - 1));
    }
    append(encoder->columns[TREE_DIRECTORY_FIRST], encoder->entries);

    const uint32_t count = encoder->directories->len;
    GArray *below = g_array_set_size(encoder->columns[TREE_DIRECTORY_BELOW], count);
    for (uint32_t number = count - 1; number > 0; number--)
        *at(below, directory_at(encoder, number)->parent) += *at(below, number) + 1;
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
    if (first_alike(encoder, directory) != directory)
        return *at(columns[TREE_DIRECTORY_LISTING], first_alike(encoder, directory));
    uint32_t count;
    const EspfsNode *children = children_of(encoder, directory, &count);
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

    /* The first round counts the names of each file, and the second lists them. */
    for (int round = 0; round < 2; round++) {
        for (uint32_t number = 0; number < encoder->directories->len; number++) {
            uint32_t count, entry = *at(encoder->columns[TREE_DIRECTORY_FIRST], number);
            const EspfsNode *children = children_of(encoder, number, &count);
            for (uint32_t i = 0; i < count && first_alike(encoder, number) == number; i++) {
                const EspfsNode file = draft_node(draft, children[i])->file;
                if (round == 0 && names[file]++ == 0)
                    first[file] = entry + i;
                if (round == 1 && names[file] > 1) {
                    append(encoder->columns[TREE_LINK_ENTRY], entry + i);
                    append(encoder->columns[TREE_LINK_FIRST], first[file]);
                    append(encoder->columns[TREE_LINK_COUNT], names[file]);
                }
            }
        }
    }
}

/* Gives the entries from `entry` up to `end` one of the draft's times. */
static void extend_runs(Encoder *encoder, EspfsVector *marks, uint32_t entry, uint32_t end,
                        uint32_t draft_time)
{
    GArray *runs = encoder->columns[TREE_RUN_TIME];
    GArray *ranks = encoder->columns[TREE_MARK_RANK];
    const uint32_t time = renumber(&encoder->times, draft_time);

    if (entry % 64 == 0)
        append(ranks, runs->len);
    if (entry == 0 || time != *at(runs, runs->len - 1)) {
        marks->bytes[entry / 8] |= (uint8_t)(1 << entry % 8);
        append(runs, time);
    }
    while (ranks->len < (end + 63) / 64)
        append(ranks, runs->len);
}

/* Returns TREE_MARK_WORD. */
static EspfsVector *encode_runs(Encoder *encoder)
{
    EspfsVector *marks = espfs_vector_new((encoder->entries + 63) / 64, 64);
    for (uint32_t number = 0, entry = 0, count; entry < encoder->entries; number++) {
        const EspfsNode *children = children_of(encoder, number, &count);
        const uint32_t time = directory_at(encoder, number)->time;
        if (time != OWN_TIMES && count > 0)
            extend_runs(encoder, marks, entry, entry + count, time);
        for (uint32_t i = 0; time == OWN_TIMES && i < count; i++)
            extend_runs(encoder, marks, entry + i, entry + i + 1,
                        draft_file(encoder->draft, children[i])->time);
        entry += count;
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
        .subdirectories = g_new(uint32_t, draft->nodes->len),
        .first_held = g_new0(uint32_t, draft->nodes->len),
        .directories = g_array_new(false, false, sizeof(Directory)),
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
    g_free(encoder->subdirectories);
    g_free(encoder->first_held);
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
