/* File tables with valid checksums and impossible content. */
#include "core/archive/tree_format.h"
#include "tests/support/exercise.h"
#include "tests/support/sample.h"

#include <fcntl.h>
#include <unistd.h>

/* The columns of a sample's table, unpacked for editing. */
typedef struct {
    EspfsArchive *archive;
    GArray *columns[TREE_COLUMNS];  /* of uint64_t */
    uint64_t claimed[TREE_COLUMNS]; /* if not 0: write this many zeros, of width 0, instead */
} Table;

static uint64_t *cell(const Table *table, EspfsTreeColumn column, uint64_t i)
{
    g_assert_cmpuint(i, <, table->columns[column]->len);
    return &g_array_index(table->columns[column], uint64_t, i);
}

static Table table_load(const char *path)
{
    Table table = {.archive = sample_open(path)};
    EspfsColumn columns[TREE_COLUMNS];
    g_assert_true(espfs_container_find(table.archive->container, ESPFS_TAG_TREE, columns,
                                       TREE_COLUMNS, NULL));
    EspfsProbe probe = espfs_tree_probe(table.archive->tree);
    for (EspfsTreeColumn column = 0; column < TREE_COLUMNS; column++) {
        table.columns[column] = g_array_new(false, true, sizeof(uint64_t));
        g_array_set_size(table.columns[column], (unsigned)columns[column].count);
        for (uint64_t i = 0; i < columns[column].count; i++)
            *cell(&table, column, i) = espfs_column_get(&probe, &columns[column], i);
    }
    return table;
}

static void table_clear(Table *table)
{
    for (EspfsTreeColumn column = 0; column < TREE_COLUMNS; column++)
        g_array_unref(table->columns[column]);
    espfs_archive_free(table->archive);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Table, table_clear)

static EspfsVector *pack(const Table *table, EspfsTreeColumn column)
{
    const GArray *values = table->columns[column];
    if (table->claimed[column])
        return espfs_vector_new(table->claimed[column], 0);
    if (column != TREE_MARK_WORD && column != TREE_STRING_BYTE)
        return espfs_vector_pack64((const void *)values->data, values->len);

    EspfsVector *vector = espfs_vector_new(values->len, column == TREE_MARK_WORD ? 64 : 8);
    for (unsigned i = 0; i < values->len; i++)
        espfs_vector_set(vector, i,
                         *cell(table, column, i) & (column == TREE_MARK_WORD ? UINT64_MAX : 0xff));
    return vector;
}

static void table_save(const Table *table, const char *path)
{
    const EspfsContainer *container = table->archive->container;
    unlink(path);
    const int fd = open(path, O_WRONLY | O_CREAT | O_EXCL, 0600);
    g_autoptr(EspfsOutput) output = espfs_output_new(fd, path);
    g_autoptr(GPtrArray) vectors = espfs_vector_list_new();
    uint64_t size;

    for (EspfsTreeColumn column = 0; column < TREE_COLUMNS; column++)
        g_ptr_array_add(vectors, pack(table, column));
    for (uint32_t i = 0; i < container->section_count; i++)
        g_assert_true(container->sections[i].tag == ESPFS_TAG_TREE
                          ? espfs_output_section(output, ESPFS_TAG_TREE, vectors, NULL, NULL)
                          : espfs_output_copy(output, container, i, NULL, NULL));
    g_assert_true(espfs_output_finish(output, &size, NULL));
    close(fd);
}

/* Replaces the string that begins with `old` by one that is no longer. */
static void rewrite(Table *table, const char *old, const char *bytes, size_t size)
{
    for (uint64_t string = 0;; string++) {
        const uint64_t start = *cell(table, TREE_STRING_START, string);
        const uint64_t end = *cell(table, TREE_STRING_START, string + 1);
        size_t same = 0;
        while (old[same] && start + same < end &&
               *cell(table, TREE_STRING_BYTE, start + same) == (uint8_t)old[same])
            same++;
        if (old[same])
            continue;

        for (size_t i = 0; i < size; i++)
            *cell(table, TREE_STRING_BYTE, start + i) = (uint8_t)bytes[i];
        const unsigned excess = (unsigned)(end - start - size);
        g_array_remove_range(table->columns[TREE_STRING_BYTE], (unsigned)(start + size), excess);
        while (++string < table->columns[TREE_STRING_START]->len)
            *cell(table, TREE_STRING_START, string) -= excess;
        return;
    }
}

typedef enum {
    REFUSED_BY_WALK,   /* or earlier, on opening */
    REFUSED_BY_VERIFY, /* no single lookup can tell */
} Refusal;

/* One edit: of a string if `old` is set, or else of a value; a row of -1 claims a count. */
typedef struct {
    const char *name;
    const char *cause;
    Refusal refusal;
    const char *old, *bytes;
    size_t size;
    EspfsTreeColumn column;
    int row;
    uint64_t value;
} Forgery;

#define STRING(old, new) old, new, sizeof(new) - 1, 0, 0, 0
#define VALUE(column, row, value) NULL, NULL, 0, column, row, value
#define COUNT(column, count) NULL, NULL, 0, column, -1, count

/* The tiny sample has the directories 1 (the root), 2 (v0) and 3, and the entries 1 to 6 (link,
 * original, other-name, pipe, tty, v0), 7 and 8 in v0, and 9. Slots and members are numbered alike.
 */
static const Forgery forgeries[] = {
    {"slash", "impossible name", REFUSED_BY_WALK, STRING("pipe", "p/pe")},
    {"nul", "impossible name", REFUSED_BY_WALK, STRING("pipe", "p\0pe")},
    {"empty", "impossible name", REFUSED_BY_WALK, STRING("link", "")},
    {"dot", "impossible name", REFUSED_BY_WALK, STRING("link", ".")},
    {"dot-dot", "impossible name", REFUSED_BY_WALK, STRING("link", "..")},
    {"unsorted", "names out of order", REFUSED_BY_WALK, STRING("pipe", "a")},
    {"duplicate", "names out of order", REFUSED_BY_WALK, STRING("pipe", "tty")},
    {"no-string", "out of range", REFUSED_BY_WALK, VALUE(TREE_MEMBER_NAME, 3, 1000)},
    {"empty-target", "impossible symlink", REFUSED_BY_VERIFY, STRING("v0/text0", "")},
    {"nul-target", "impossible symlink", REFUSED_BY_VERIFY, STRING("v0/text0", "v\0x")},
    {"short-xattr", "extended attributes", REFUSED_BY_VERIFY, STRING("\6\1", "\6\1\0\0\0user")},
    {"own-child", "directory loop", REFUSED_BY_WALK, VALUE(TREE_SLOT_VALUE, 7, 0)},
    {"shared-directory", "directory loop", REFUSED_BY_WALK, VALUE(TREE_SLOT_VALUE, 6, 2)},
    {"own-parent", "directory loop", REFUSED_BY_WALK, VALUE(TREE_DIRECTORY_ENTRY, 3, 9)},
    {"root-is-a-file", "no root directory", REFUSED_BY_WALK, VALUE(TREE_KIND_MODE, 0, S_IFIFO)},
    {"overlap", "directory size", REFUSED_BY_WALK, VALUE(TREE_DIRECTORY_FIRST, 3, 8)},
    {"no-content", "no such content", REFUSED_BY_WALK, VALUE(TREE_SLOT_VALUE, 8, 3)},
    {"no-type", "impossible mode", REFUSED_BY_WALK, VALUE(TREE_KIND_MODE, 2, 0644)},
    {"nanoseconds", "impossible time", REFUSED_BY_WALK, VALUE(TREE_TIME_NANOSECONDS, 1, 1 << 30)},
    {"link-to-directory", "links disagree", REFUSED_BY_WALK, VALUE(TREE_LINK_FIRST, 1, 0)},
    {"link-count", "links disagree", REFUSED_BY_WALK, VALUE(TREE_LINK_COUNT, 1, 3)},
    {"wide-owner", "impossible column", REFUSED_BY_WALK, VALUE(TREE_KIND_UID, 0, 1ULL << 32)},
    {"many-entries", "number of entries", REFUSED_BY_WALK,
     VALUE(TREE_DIRECTORY_FIRST, 4, 1U << 31)},
    {"no-tick", "out of range", REFUSED_BY_WALK, VALUE(TREE_DIRECTORY_CLOCK, 1, 128)},
    {"many-slots", "impossible column", REFUSED_BY_WALK, COUNT(TREE_SLOT_VALUE, 1ULL << 55)},
    {"many-strings", "impossible strings", REFUSED_BY_WALK, COUNT(TREE_STRING_START, 1ULL << 55)},
    {"many-times", "unequal length", REFUSED_BY_WALK, COUNT(TREE_TIME_SECONDS, 1ULL << 55)},
    {"free-marks", "impossible marks", REFUSED_BY_WALK, COUNT(TREE_MARK_WORD, 1)},
    {"short-subtree", "impossible subtree", REFUSED_BY_VERIFY, VALUE(TREE_DIRECTORY_BELOW, 1, 1)},
    {"subdirectories", "subdirectories", REFUSED_BY_VERIFY, VALUE(TREE_LISTING_SUBDIRS, 1, 3)},
    {"wrong-holder", "wrong holder", REFUSED_BY_VERIFY, VALUE(TREE_HOLDER_SLOT, 0, 1)},
    {"repeated-holder", "repeated", REFUSED_BY_VERIFY, VALUE(TREE_HOLDER_SLOT, 1, 2)},
    {"wrong-user", "wrong user", REFUSED_BY_VERIFY, VALUE(TREE_USER_DIRECTORY, 2, 3)},
};

static EspfsWalkStep ignore_visit(void *data G_GNUC_UNUSED, const EspfsVisit *visit G_GNUC_UNUSED,
                                  GError **error G_GNUC_UNUSED)
{
    return ESPFS_WALK_CONTINUE;
}

static void test_forgery(const void *data)
{
    const Forgery *forgery = data;
    g_autoptr(ScratchDirectory) directory = scratch_directory_new();
    g_autofree char *sample = g_build_filename(directory, "sample", NULL);
    g_autofree char *forged = g_build_filename(directory, "forged", NULL);

    sample_write(sample, SAMPLE_TINY);
    g_auto(Table) table = table_load(sample);
    table_save(&table, forged);
    g_assert_true(cross_examine(forged));

    if (forgery->old)
        rewrite(&table, forgery->old, forgery->bytes, forgery->size);
    else if (forgery->row < 0)
        table.claimed[forgery->column] = forgery->value;
    else
        *cell(&table, forgery->column, (uint64_t)forgery->row) = forgery->value;
    table_save(&table, forged);
    g_assert_false(cross_examine(forged));

    g_autoptr(GError) error = NULL;
    g_autoptr(EspfsArchive) archive = espfs_archive_open(forged, 0, &error);
    if (archive && forgery->refusal == REFUSED_BY_WALK)
        espfs_tree_walk(archive->tree, ESPFS_ROOT, &(EspfsVisitor){.visit = ignore_visit}, &error);
    else if (archive)
        espfs_tree_verify(archive->tree, &error);
    g_assert_error(error, ESPFS_ERROR, EBADMSG);
    g_test_message("%s", error->message);
    g_assert_nonnull(strstr(error->message, "(TREE)"));
    g_assert_nonnull(strstr(error->message, forgery->cause));
}

static uint64_t random_value(GRand *random, uint64_t old)
{
    switch (g_rand_int_range(random, 0, 5)) {
    case 0:
        return old + 1;
    case 1:
        return old - (old > 0);
    case 2:
        return UINT64_MAX >> g_rand_int_range(random, 0, 64);
    default:
        return (uint64_t)g_rand_int_range(random, 0, 16);
    }
}

static void test_random_edits(void)
{
    g_autoptr(ScratchDirectory) directory = scratch_directory_new();
    g_autofree char *sample = g_build_filename(directory, "sample", NULL);
    g_autofree char *forged = g_build_filename(directory, "forged", NULL);
    const unsigned rounds = 250;
    unsigned refused = 0;

    sample_write(sample, SAMPLE_SMALL);
    for (unsigned seed = 0; seed < rounds; seed++) {
        g_autoptr(GRand) random = g_rand_new_with_seed(seed);
        g_auto(Table) table = table_load(sample);
        for (unsigned edit = 0; edit <= seed % 3; edit++) {
            const EspfsTreeColumn column = (unsigned)g_rand_int_range(random, 0, TREE_COLUMNS);
            if (table.columns[column]->len == 0)
                continue;
            uint64_t *value = cell(&table, column, g_rand_int(random) % table.columns[column]->len);
            *value = random_value(random, *value);
        }
        table_save(&table, forged);
        refused += !cross_examine(forged);
    }
    g_assert_cmpuint(refused, >, rounds / 2);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(forgeries); i++) {
        g_autofree char *name = g_strconcat("/hostile/", forgeries[i].name, NULL);
        g_test_add_data_func(name, &forgeries[i], test_forgery);
    }
    g_test_add_func("/hostile/random-edits", test_random_edits);
    return g_test_run();
}
