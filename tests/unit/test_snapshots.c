/* The snapshot table: order, predecessors, layers and impossible content. */
#include "core/base/version.h"
#include "core/writer/ledger.h"
#include "tests/support/exercise.h"
#include "tests/support/sample.h"
#include "tests/support/sections.h"

static void test_version_order(void)
{
    static const char *const names[] = {
        "1.0.2",    "1.0.2b",     "1.0.2m",  "v1.9", "v2~1",
        "2-next.1", "v2-alpha.3", "v2-beta", "2-M1", "v2-rc1",
        "v2-RC2",   "v2-rc10",    "2",       "v02",  "v2",
        "v2.post1", "v2-1",       "v2-rcs",  "v2.1", "3.0a1",
        "3.0b1",    "3.0rc1",     "3.0",     "v10",  "v99999999999999999999999",
        "lib/v1",   "lib/2",      "main",    "v",    "w",
        "HEAD",
    };
    for (size_t i = 0; i < G_N_ELEMENTS(names); i++)
        for (size_t k = 0; k < G_N_ELEMENTS(names); k++) {
            const int order = espfs_version_compare(names[i], names[k]);
            if ((order > 0) - (order < 0) != (i > k) - (i < k))
                g_error("%s against %s gives %d", names[i], names[k], order);
        }
}

/* A step is a letter and a path: put a Directory, Add one, put a Named one, or Remove. Cx<y puts
 * the commit x, whose first parent is y. */
static void take_step(EspfsBuilder *builder, char *step)
{
    if (step[0] == 'R')
        return;
    g_autofree char *file = g_strconcat(step + 1, "/file", NULL);
    sample_put(builder, file, step, strlen(step));
    const EspfsSnapshot snapshot = {
        .path = step + 1,
        .series = step[0] == 'A' ? NULL : "",
        .kind = step[0] == 'A'   ? ESPFS_SNAPSHOT_ADDED
                : step[0] == 'N' ? ESPFS_SNAPSHOT_NAMED
                                 : ESPFS_SNAPSHOT_COMMIT,
        .commit = step + 1,
        .parent = step[0] == 'C' ? step + strlen(step) + 1 : NULL,
    };
    if (step[0] != 'D')
        espfs_builder_record(builder, &snapshot);
}

static void write_archive(const char *path, const char *script)
{
    g_auto(GStrv) steps = g_strsplit(script, " ", -1);
    g_autoptr(GPtrArray) vacate = g_ptr_array_new();
    for (char **step = steps; *step; step++)
        g_ptr_array_add(vacate, g_strdelimit(*step + 1, "<", '\0'));
    g_ptr_array_add(vacate, NULL);

    const bool exists = g_file_test(path, G_FILE_TEST_EXISTS);
    EspfsBuilder *builder =
        exists ? espfs_builder_extend(path, &sample_options, NULL) : sample_begin(path);
    g_autoptr(EspfsArchive) base = exists ? sample_open(path) : NULL;
    g_assert_true(
        !base || espfs_builder_load(builder, base, (const char *const *)vacate->pdata, true, NULL));
    for (char **step = steps; *step; step++)
        take_step(builder, *step);
    sample_commit(builder);
}

static char *describe(const EspfsArchive *archive)
{
    g_autoptr(EspfsSnapshots) snapshots = espfs_snapshots_read(archive, NULL);
    g_assert_nonnull(snapshots);
    GString *text = g_string_new(NULL);
    for (uint32_t i = 0; i < snapshots->count; i++) {
        const EspfsSnapshot *snapshot = &snapshots->list[i];
        g_string_append_printf(text, "%s%s", i ? " " : "", snapshot->path);
        if (snapshot->predecessor != ESPFS_NO_SNAPSHOT)
            g_string_append_printf(text, "<%s", snapshots->list[snapshot->predecessor].path);
    }
    return g_string_free(text, false);
}

static void test_order(void)
{
    static const char *const cases[][2] = {
        {"Dv10 Dv2 DHEAD Dv2-rc1", "v2-rc1 v2<v2-rc1 v10<v2 HEAD<v10"},
        {"Dv2 Dv1;Aa", "v1 v2<v1 a<v2"},
        {"Al/z;As/z;Al/a;As/a", "l/z s/z l/a<l/z s/a<s/z"},
        {"Dl/z Dv1;Al/a", "v1 l/a"},
        {"Aa;Aa/extra", "a a/extra"},
        {"Aa;Ab;Ac;Aa", "b c<b a<c"},
        {"Aa;Ab;Ac;Ad;Rb Rc", "a d<a"},
        {"Al/a;Al/b;As/a;Rl", "s/a"},
        {"Al/a;Rl/a", ""},
        {"Aa;Ab;Rb/file", "a b<a"},
        {"NHEAD Nv3 Nr/1;Nv2 NHEAD Nv4", "v2 v3<v2 v4<v3 r/1<v4 HEAD<r/1"},
        {"Dv1 DHEAD;Nv2", "v1 v2<v1 HEAD<v2"},
        {"Ca<x Cb<a Cc<a Cm<b", "a b<a c<a m<b"},
        {"Cm<b Cn<m;Ca< Cc<a Cb<a", "a c<a b<a m<b n<m"},
        {"Ca< Cb<a Cc<b;Rb", "a c<a"},
        {"Ca< Cb<a Cc<b;Rb;Cb<a", "a b<a c<b"},
        {"Ca<b Cb<a", "b a<b"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(ScratchDirectory) directory = scratch_directory_new();
        g_autofree char *path = g_build_filename(directory, "a.esp", NULL);
        g_auto(GStrv) scripts = g_strsplit(cases[i][0], ";", -1);
        for (char **script = scripts; *script; script++)
            write_archive(path, *script);
        g_autoptr(EspfsArchive) archive = sample_open(path);
        g_autofree char *text = describe(archive);
        g_assert_cmpstr(text, ==, cases[i][1]);
        g_assert_true(is_sound(archive));
    }
}

/* An archive with the files of `files`, and what `ledger` makes of the table of `base`. */
static EspfsArchive with_table(const EspfsArchive *files, const EspfsArchive *base,
                               EspfsLedger *ledger, uint64_t *written)
{
    g_autoptr(GArray) kept = g_array_new(false, false, sizeof(uint32_t));
    TestFile tail = test_file_begin(), whole = test_file_begin();
    g_assert_true(espfs_ledger_write(ledger, tail.output, kept, NULL));
    g_autoptr(EspfsContainer) added = test_file_open(&tail);
    for (guint i = 0; i < kept->len; i++)
        g_assert_true(espfs_output_copy(whole.output, base->container,
                                        g_array_index(kept, uint32_t, i), NULL, NULL));
    g_assert_true(espfs_output_copy(whole.output, added, 0, NULL, NULL));
    EspfsColumn kinds;
    g_assert_true(espfs_container_find(added, ESPFS_TAG_SNAPSHOTS, &kinds, 1, NULL));
    *written += kinds.count;
    return (EspfsArchive){.container = test_file_open(&whole), .tree = files->tree};
}

static void test_layers(void)
{
    enum {
        NIGHTS = 200,
        REPLACED = 100 /* this night takes the place of the third */
    };
    g_autoptr(ScratchDirectory) directory = scratch_directory_new();
    g_autofree char *path = g_build_filename(directory, "a.esp", NULL);
    g_autoptr(GString) script = g_string_new("D0");
    for (unsigned i = 1; i < NIGHTS; i++)
        g_string_append_printf(script, " D%u", i);
    write_archive(path, script->str);
    g_autoptr(EspfsArchive) files = sample_open(path);

    EspfsArchive archive = {0};
    uint64_t written = 0;
    g_autoptr(GString) expected = g_string_new("0");
    for (unsigned night = 0, last = 0; night < NIGHTS; night++) {
        g_autoptr(EspfsLedger) ledger = espfs_ledger_new();
        g_autofree char *name = g_strdup_printf("%u", night);
        g_assert_true(night == 0 || espfs_ledger_load(ledger, &archive, NULL));
        if (night == REPLACED)
            espfs_ledger_drop(ledger, "2");
        espfs_ledger_record(ledger, &(EspfsSnapshot){.path = name, .kind = ESPFS_SNAPSHOT_ADDED});
        const EspfsArchive next = with_table(files, &archive, ledger, &written);
        espfs_container_free(archive.container);
        archive = next;
        g_assert_cmpuint(archive.container->section_count, <=, g_bit_storage(night + 1));
        if (night != 0 && night != 2) {
            g_string_append_printf(expected, " %u<%u", night, last);
            last = night;
        }
    }
    g_autofree char *text = describe(&archive);
    g_assert_cmpstr(text, ==, expected->str);
    g_assert_cmpuint(written, <, (uint64_t)NIGHTS * g_bit_storage(NIGHTS));
    espfs_container_free(archive.container);
}

typedef struct {
    const char *cause; /* NULL if it is sound */
    char bytes[8];     /* the two paths, of 3 bytes each */
    EspfsSnapshotColumn column;
    unsigned index;
    uint64_t value;
} Forgery;

static EspfsContainer *forge(const Forgery *forgery)
{
    uint64_t values[SNAP_STRING_BYTE][2 * SNAP_STRINGS + 1] = {
        [SNAP_DISTANCE] = {0, 1},
        [SNAP_SERIES] = {1, 1},
        [SNAP_STRING_START] = {0, 3, 3, 3, 3, 6, 6, 6, 6},
    };
    values[forgery->column][forgery->index] = forgery->value;
    g_autoptr(GPtrArray) vectors = espfs_vector_list_new();
    for (EspfsSnapshotColumn column = 0; column < SNAP_STRING_BYTE; column++) {
        const uint64_t count = column == SNAP_STRING_START ? 2 * SNAP_STRINGS + 1 : 2;
        const bool longer = column == forgery->column && forgery->index == count;
        g_ptr_array_add(vectors, espfs_vector_pack64(values[column], count + longer));
    }
    g_ptr_array_add(vectors, espfs_vector_of_bytes(forgery->bytes, 6));
    TestFile file = test_file_begin();
    g_assert_true(espfs_output_section(file.output, ESPFS_TAG_SNAPSHOTS, vectors, NULL, NULL));
    return test_file_open(&file);
}

static void test_hostile(void)
{
    static const Forgery forgeries[] = {
        {NULL, "s/as/b", SNAP_KIND, 0, 0},
        {"unknown kind", "s/as/b", SNAP_KIND, 1, UINT64_C(1) << 32},
        {"unequal length", "s/as/b", SNAP_TIME, 2, 0},
        {"no such predecessor", "s/as/b", SNAP_DISTANCE, 0, 1},
        {"no such predecessor", "s/as/b", SNAP_DISTANCE, 1, (UINT64_C(1) << 32) + 1},
        {"another series", "s/as/b", SNAP_SERIES, 1, 0},
        {"impossible series", "s/as/b", SNAP_SERIES, 1, 2},
        {"impossible series", "s/as/b", SNAP_SERIES, 1, 1000},
        {"too long", "s/as/b", SNAP_STRING_START, 2, 1},
        {"out of range", "s/as/b", SNAP_STRING_START, 8, 7},
        {"impossible path", "s/as/b", SNAP_STRING_START, 1, 0},
        {"impossible path", "s/a../", SNAP_KIND, 0, 0},
        {"impossible path", "s/as/.", SNAP_KIND, 0, 0},
        {"NUL", "s/as\0b", SNAP_KIND, 0, 0},
        {"one path", "s/as/a", SNAP_KIND, 0, 0},
        {"no directory s/x", "s/as/x", SNAP_KIND, 0, 0},
        {"no directory s/f", "s/as/f", SNAP_KIND, 0, 0},
    };
    g_autoptr(ScratchDirectory) directory = scratch_directory_new();
    g_autofree char *path = g_build_filename(directory, "a.esp", NULL);
    EspfsBuilder *builder = sample_begin(path);
    sample_put(builder, "s/a/file", "", 0);
    sample_put(builder, "s/b/file", "", 0);
    sample_put(builder, "s/f", "", 0);
    sample_commit(builder);
    g_autoptr(EspfsArchive) files = sample_open(path);

    for (size_t i = 0; i < G_N_ELEMENTS(forgeries); i++) {
        g_autoptr(EspfsContainer) container = forge(&forgeries[i]);
        g_autoptr(GError) error = NULL;
        espfs_snapshots_verify(&(EspfsArchive){.container = container, .tree = files->tree},
                               &error);
        if (!forgeries[i].cause) {
            g_assert_no_error(error);
            continue;
        }
        g_assert_error(error, ESPFS_ERROR, EBADMSG);
        if (!strstr(error->message, forgeries[i].cause))
            g_error("'%s' does not say '%s'", error->message, forgeries[i].cause);
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/snapshots/version-order", test_version_order);
    g_test_add_func("/snapshots/order", test_order);
    g_test_add_func("/snapshots/layers", test_layers);
    g_test_add_func("/snapshots/hostile", test_hostile);
    return g_test_run();
}
