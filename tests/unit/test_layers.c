/* A file table that grows by snapshots: what they share, and what tells them apart. */
#include "core/archive/tree_private.h"
#include "tests/support/exercise.h"
#include "tests/support/sample.h"
#include "tests/support/sections.h"

enum {
    DIRECTORIES = 12,
    FILES = 40, /* in each */
};

/* The version of each file of a snapshot; 0 if it is missing. */
typedef struct {
    uint8_t versions[DIRECTORIES][FILES];
} State;

static void put_state(EspfsBuilder *builder, const char *top, const State *state)
{
    EspfsDraft *draft = espfs_builder_draft(builder);
    for (unsigned i = 0; i < DIRECTORIES * FILES; i++) {
        const uint8_t version = state->versions[i / FILES][i % FILES];
        g_autofree char *path = g_strdup_printf("%s/%u/%u/a-file-with-the-number-%u", top,
                                                i / FILES / 3, i / FILES, i % FILES);
        EspfsMetadata metadata = {.mode = S_IFREG | 0644, .mtime = 1000 * i + version};
        EspfsNode node;
        if (version == 0)
            continue;
        g_assert_true(espfs_packer_add_bytes(espfs_builder_packer(builder), &version, 1,
                                             &metadata.content, NULL));
        g_assert_true(espfs_draft_put(draft, ESPFS_ROOT_NODE, path, &metadata, &node, NULL));
        g_autofree char *link = g_strdup_printf("%s/link", top);
        g_assert_true(i > 0 || espfs_draft_link(draft, ESPFS_ROOT_NODE, link, node, NULL));
    }
    espfs_builder_record(builder, &(EspfsSnapshot){.path = top, .kind = ESPFS_SNAPSHOT_ADDED});
}

static EspfsBuildSummary add_state(const char *path, const char *top, const State *state)
{
    const bool exists = g_file_test(path, G_FILE_TEST_EXISTS);
    g_autoptr(EspfsArchive) base = exists ? sample_open(path) : NULL;
    g_autoptr(EspfsBuilder) builder =
        exists ? espfs_builder_extend(path, &sample_options, NULL) : sample_begin(path);
    EspfsBuildSummary summary;

    g_assert_true(!base ||
                  espfs_builder_load(builder, base, (const char *[]){top, NULL}, false, NULL));
    put_state(builder, top, state);
    g_assert_true(espfs_builder_commit(builder, &summary, NULL));
    return summary;
}

static uint64_t entry_at(const EspfsTree *tree, const char *top, unsigned directory)
{
    g_autofree char *path = g_strdup_printf("%s/%u/%u", top, directory / 3, directory);
    uint64_t entry;
    g_assert_true(espfs_tree_resolve(tree, ESPFS_ROOT, path, ESPFS_RESOLVE_EXACT, &entry, NULL));
    return entry;
}

static unsigned differences(const State *a, const State *b, unsigned directory)
{
    unsigned count = 0;
    for (unsigned i = 0; i < FILES; i++)
        count += a->versions[directory][i] != b->versions[directory][i];
    return count;
}

static void check_comparisons(const EspfsTree *tree, char *const tops[2], const State *a,
                              const State *b, bool neighbours)
{
    g_autoptr(GArray) pairs = g_array_new(false, false, sizeof(EspfsEntryPair));
    EspfsProbe probe = espfs_tree_probe(tree);
    for (unsigned i = 0; i < DIRECTORIES; i++) {
        const uint64_t left = entry_at(tree, tops[0], i), right = entry_at(tree, tops[1], i);
        const unsigned first = i / 3 * 3;
        const bool equal = differences(a, b, first) + differences(a, b, first + 1) +
                               differences(a, b, first + 2) ==
                           0;
        const bool same = espfs_tree_same(tree, &probe, espfs_tree_parent(tree, &probe, left),
                                          espfs_tree_parent(tree, &probe, right));
        g_assert_true(neighbours ? same == equal : !same || equal);
        espfs_tree_unequal_children(tree, &probe, left, right, g_array_set_size(pairs, 0));
        g_assert_cmpuint(pairs->len, ==, differences(a, b, i));
    }
    g_assert_true(espfs_probe_end(&probe, NULL));
}

static void test_series(void)
{
    enum {
        NIGHTS = 70
    };
    g_autoptr(ScratchDirectory) directory = scratch_directory_new();
    g_autofree char *path = g_build_filename(directory, "archive", NULL);
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autofree State *states = g_new(State, NIGHTS);
    g_auto(GStrv) tops = g_new0(char *, NIGHTS + 1);
    uint32_t most_layers = 0;

    memset(states, 1, sizeof *states);
    for (unsigned night = 0; night < NIGHTS; night++) {
        EspfsChanges expected = {0};
        states[night] = states[night - (night > 0)];
        uint8_t *version =
            &states[night]
                 .versions[g_rand_int(random) % DIRECTORIES][1 + g_rand_int(random) % (FILES - 1)];
        const uint8_t old = *version;
        *version = (uint8_t)g_rand_int_range(random, 0, 4);
        expected.added = *version && !old;
        expected.changed = *version && old && *version != old;

        tops[night] = g_strdup_printf("host/%u", night * 37 % NIGHTS);
        const EspfsBuildSummary summary = add_state(path, tops[night], &states[night]);
        if (night == 0)
            continue;
        g_assert_cmpuint(summary.changes.added, ==, expected.added);
        g_assert_cmpuint(summary.changes.changed, ==, expected.changed);

        g_autoptr(EspfsArchive) archive = sample_open(path);
        const EspfsTree *tree = archive->tree;
        const unsigned other = g_rand_int(random) % night;
        check_comparisons(tree, &tops[night - 1], &states[night - 1], &states[night], true);
        check_comparisons(tree, (char *[]){tops[other], tops[night]}, &states[other],
                          &states[night], false);
        most_layers = MAX(most_layers, tree->layer_count);
        /* The names of one snapshot take twice this. */
        g_assert_true(tree->layer_count == 1 ||
                      tree->layers[tree->layer_count - 1].columns[TREE_STRING_BYTE].count < 500);
        g_assert_true(night % 10 != 9 || is_sound(archive));
    }
    g_assert_true(4 <= most_layers && most_layers <= 10);
}

/* Copies a section of the file table with another value in one place. */
static void put_edited(EspfsOutput *output, const EspfsContainer *container,
                       const EspfsSection *section, GRand *random)
{
    EspfsColumn columns[TREE_COLUMNS];
    g_autoptr(GPtrArray) vectors = espfs_vector_list_new();
    EspfsProbe probe = espfs_probe_begin(container->map);

    g_assert_true(espfs_container_columns(container, section, columns, section->columns, NULL));
    for (uint32_t i = 0; i < section->columns; i++) {
        EspfsVector *vector = espfs_vector_new(columns[i].count, columns[i].width);
        for (uint64_t row = 0; row < vector->count; row++)
            espfs_vector_set(vector, row, espfs_column_get(&probe, &columns[i], row));
        g_ptr_array_add(vectors, vector);
    }
    uint32_t victim;
    do
        victim = (uint32_t)g_rand_int_range(random, 0, (int)section->columns);
    while (columns[victim].count == 0 || columns[victim].width == 0);
    const uint64_t row = g_rand_int(random) % columns[victim].count;
    const uint64_t step = (uint64_t[]){1, UINT64_MAX, g_rand_int(random)}[g_rand_int(random) % 3];
    vector_replace(vectors->pdata[victim], row,
                   (espfs_column_get(&probe, &columns[victim], row) + step) & columns[victim].mask);
    g_assert_true(espfs_output_section(output, section->tag, vectors, NULL, NULL));
}

static void forge(const EspfsContainer *container, uint32_t victim, const char *path, GRand *random)
{
    TestFile file = test_file_begin();
    for (uint32_t i = 0; i < container->section_count; i++)
        if (i == victim)
            put_edited(file.output, container, &container->sections[i], random);
        else
            g_assert_true(espfs_output_copy(file.output, container, i, NULL, NULL));
    g_autoptr(EspfsContainer) forged = test_file_open(&file);
    g_assert_true(g_file_set_contents_full(path, (const char *)espfs_probe_begin(forged->map).bytes,
                                           (gssize)espfs_map_size(forged->map),
                                           G_FILE_SET_CONTENTS_NONE, 0600, NULL));
}

/* Adds a file below `top`, in place of what is there. */
static bool try_adding(const char *path, const char *top)
{
    g_autoptr(EspfsArchive) base = espfs_archive_open(path, 0, NULL);
    g_autoptr(EspfsBuilder) builder = espfs_builder_extend(path, &sample_options, NULL);
    g_autofree char *file = g_strconcat(top, "/deep/pipe", NULL);
    return base && espfs_builder_load(builder, base, (const char *[]){top, NULL}, true, NULL) &&
           espfs_draft_put(espfs_builder_draft(builder), ESPFS_ROOT_NODE, file,
                           &(EspfsMetadata){.mode = S_IFIFO}, NULL, NULL) &&
           espfs_builder_commit(builder, &(EspfsBuildSummary){0}, NULL);
}

static void test_hostile_layers(void)
{
    enum {
        ROUNDS = 300
    };
    g_autoptr(ScratchDirectory) directory = scratch_directory_new();
    g_autofree char *sample = g_build_filename(directory, "sample", NULL);
    g_autofree char *forged = g_build_filename(directory, "forged", NULL);
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    unsigned refused = 0;

    for (unsigned night = 0; night < 3; night++) {
        State state = {.versions = {{1, 1}, {0, 2}, [5] = {1, (uint8_t)night}}};
        add_state(sample, (const char *[]){"b/1", "a", "b/0"}[night], &state);
    }
    g_autoptr(EspfsArchive) archive = sample_open(sample);
    const EspfsContainer *container = archive->container;
    uint32_t pieces = 0;
    while (container->sections[pieces].tag != ESPFS_TAG_PIECES)
        pieces++;
    g_assert_cmpuint(archive->tree->layer_count, ==, 3);

    for (unsigned round = 0; round < ROUNDS; round++) {
        forge(container, round % 4 == 3 ? pieces : archive->tree->layers[round % 4].section, forged,
              random);
        const bool sound = cross_examine(forged);
        const bool added = try_adding(forged, round % 3 ? "b/2" : "a");
        g_assert_true(!sound || (added && cross_examine(forged)));
        refused += !sound;
    }
    g_assert_cmpuint(refused, >, ROUNDS / 2);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/layers/series", test_series);
    g_test_add_func("/layers/hostile", test_hostile_layers);
    return g_test_run();
}
