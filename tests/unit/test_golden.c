/* An archive of each format, as released, must stay readable and searchable for good, and so must
 * what the writer makes of the older ones.
 *
 * Neither those files nor the input described here may ever change. A writer that comes to make
 * other bytes of the input gets a new file beside the old, from `test_golden --write FILE`. */
#include "core/espfs.h"
#include "core/store/sections.h"
#include "tests/support/exercise.h"
#include "tests/support/sample.h"
#include "tests/support/texts.h"

#define FORMAT_1 "tests/golden/format1.esp"
#define FORMAT_2 "tests/golden/format2.esp"

enum {
    DRAWN_PATTERNS = 300
};

typedef struct {
    const char *path;
    EspfsMetadata metadata;
    void (*fill)(GString *bytes);
    const char *original; /* of a hard link */
} Entry;

/* The input depends on no library's generator. */
static uint32_t draw(uint64_t *state, uint32_t limit)
{
    *state = *state * UINT64_C(6364136223846793005) + 1;
    return (uint32_t)(*state >> 33) % limit;
}

static void append_drawn(GString *bytes, uint64_t seed, size_t size, const char *alphabet)
{
    while (size-- > 0)
        g_string_append_c(bytes, alphabet ? alphabet[draw(&seed, (uint32_t)strlen(alphabet))]
                                          : (char)draw(&seed, 256));
}

/* Longer than a chunk, with runs, periods and long slopes, which are parsed in ways of their own.
 */
static void fill_text(GString *bytes)
{
    uint64_t state = 1;
    while (bytes->len < 140000) {
        const uint32_t paragraph = draw(&state, 24);
        append_drawn(bytes, paragraph, 300, "etaoin shrdlu_E(1);\t\n");
        for (uint32_t i = 0; i < 4 * paragraph; i++)
            g_string_append(bytes, paragraph % 2 ? " " : "\xc3\xa9-");
        for (uint32_t byte = 1; paragraph == 0 && byte < 256; byte++)
            g_string_append_c(bytes, (char)byte);
    }
}

static void fill_edited_text(GString *bytes)
{
    fill_text(bytes);
    g_string_insert(bytes, 70000, "an edit");
}

static void fill_genome(GString *bytes)
{
    append_drawn(bytes, 2, 12000, "ACGT");
}

/* Stored bytes, a hole, a root, and a hole at the end. */
static void fill_mixture(GString *bytes)
{
    append_drawn(bytes, 3, 8192, NULL);
    for (size_t i = 0; i < 2; i++) {
        for (size_t zeros = 0; zeros < 65536; zeros++)
            g_string_append_c(bytes, '\0');
        append_drawn(bytes, 4, i == 0 ? 4096 : 0, "01");
    }
}

static void fill_byte(GString *bytes)
{
    g_string_append_c(bytes, 'x');
}

static void fill_nothing(GString *bytes G_GNUC_UNUSED)
{
}

static const EspfsXattr xattrs[] = {{"trusted.empty", (const uint8_t *)"", 0},
                                    {"user.note", (const uint8_t *)"a\0b", 3}};

/* In the order of a walk, which here is also that of hits. */
static const Entry entries[] = {
    {"block", .metadata = {.mode = S_IFBLK | 0660, .gid = 6, .device_major = 8, .device_minor = 1}},
    {"byte", {.mode = S_IFREG | 04755, .mtime = -1, .mtime_nsec = 999999999}, .fill = fill_byte},
    {"char", .metadata = {.mode = S_IFCHR | 0666, .device_major = 1, .device_minor = 300}},
    {"empty", {.mode = S_IFREG, .mtime = INT64_C(1) << 33}, .fill = fill_nothing},
    {"fifo", .metadata = {.mode = S_IFIFO | 0600, .xattrs = xattrs, .xattr_count = 2}},
    {"genome", {.mode = S_IFREG | 0444, .uid = 4000000000}, .fill = fill_genome},
    {"link", .metadata = {.mode = S_IFLNK | 0777, .target = "v1/text"}},
    {"mixture", {.mode = S_IFREG | 0600}, .fill = fill_mixture},
    {"other\nname\xff", {.mode = S_IFREG | 0600}, fill_mixture, "mixture"},
    {"socket", .metadata = {.mode = S_IFSOCK | 0755}},
    {"v1", .metadata = {.mode = S_IFDIR | 01777, .mtime = 1600000000}},
    {"v1/text", {.mode = S_IFREG | 0644, .mtime = 1600000000}, .fill = fill_text},
    {"v2", .metadata = {.mode = S_IFDIR | 0755, .mtime = 1700000000}},
    {"v2/text", {.mode = S_IFREG | 0644, .mtime = 1700000000}, .fill = fill_edited_text},
    {"v3", .metadata = {.mode = S_IFDIR | 0755, .mtime = 1800000000}},
    {"v3/text", {.mode = S_IFREG | 0644, .mtime = 1700000000}, .fill = fill_edited_text},
};

static GPtrArray *make_contents(void)
{
    GPtrArray *contents = text_list_new();
    for (size_t i = 0; i < G_N_ELEMENTS(entries); i++) {
        g_ptr_array_add(contents, g_string_new(NULL));
        if (entries[i].fill)
            entries[i].fill(contents->pdata[i]);
    }
    return contents;
}

static const char *const late_paths[] = {"genome", "v3", NULL};

static EspfsPackerOptions options_for(unsigned threads)
{
    return (EspfsPackerOptions){threads, 32 << 20, .segment_rules = 1000};
}

/* Puts the entries at and below `late_paths`, or else the others, and commits. */
static void put_entries(EspfsBuilder *builder, bool late)
{
    g_autoptr(GPtrArray) contents = make_contents();
    EspfsDraft *draft = espfs_builder_draft(builder);

    for (size_t i = 0; i < G_N_ELEMENTS(entries); i++) {
        Entry entry = entries[i];
        const GString *bytes = contents->pdata[i];
        if (late != (g_str_has_prefix(entry.path, late_paths[0]) ||
                     g_str_has_prefix(entry.path, late_paths[1])))
            continue;
        if (entry.original) {
            const EspfsNode original = espfs_draft_find(draft, ESPFS_ROOT_NODE, entry.original);
            g_assert_true(espfs_draft_link(draft, ESPFS_ROOT_NODE, entry.path, original, NULL));
            continue;
        }
        if (entry.fill)
            g_assert_true(espfs_packer_add_bytes(espfs_builder_packer(builder), bytes->str,
                                                 bytes->len, &entry.metadata.content, NULL));
        g_assert_true(
            espfs_draft_put(draft, ESPFS_ROOT_NODE, entry.path, &entry.metadata, NULL, NULL));
        if (S_ISDIR(entry.metadata.mode))
            espfs_builder_record(builder, &(EspfsSnapshot){.path = entry.path,
                                                           .kind = ESPFS_SNAPSHOT_ADDED,
                                                           .dated = true,
                                                           .time = entry.metadata.mtime});
    }
    sample_commit(builder);
}

typedef enum {
    KEEP,
    ADD,     /* the late entries, for the first time */
    REPLACE, /* or again */
    COMPACT,
} Change;

static void change_archive(const char *path, Change change, unsigned threads)
{
    const EspfsPackerOptions options = options_for(threads);
    EspfsBuilder *builder = espfs_builder_extend(path, &options, NULL);
    g_autoptr(EspfsArchive) base = sample_open(path);

    if (change == COMPACT)
        espfs_builder_compact(builder);
    g_assert_true(espfs_builder_load(builder, base,
                                     change == COMPACT ? (const char *const[]){NULL} : late_paths,
                                     change == REPLACE, NULL));
    if (change == COMPACT)
        sample_commit(builder);
    else
        put_entries(builder, true);
}

static void write_archive(const char *path, unsigned threads)
{
    const EspfsPackerOptions options = options_for(threads);
    put_entries(espfs_builder_create(path, true, &options, NULL), false);
    change_archive(path, ADD, threads);
}

typedef struct {
    const char *name;
    const char *file;
    Change change;
    uint32_t version; /* after it */
} Case;

static const Case cases[] = {
    {"format-1", FORMAT_1, KEEP, 1},
    {"format-1-added-to", FORMAT_1, REPLACE, 2},
    {"format-1-compacted", FORMAT_1, COMPACT, 2},
    {"format-2", FORMAT_2, KEEP, 2},
    {"format-2-added-to", FORMAT_2, REPLACE, 2},
};

typedef struct {
    ScratchDirectory *directory;
    char *path;
    struct espfs *archive;
    GPtrArray *contents;
    size_t visited;
} Golden;

static void set_up(Golden *golden, const void *data)
{
    const Case *given = data;
    g_autofree char *bytes = NULL;
    size_t size;

    *golden = (Golden){scratch_directory_new(), .contents = make_contents()};
    golden->path = g_build_filename(golden->directory, "copy.esp", NULL);
    g_assert_true(g_file_get_contents(given->file, &bytes, &size, NULL) &&
                  g_file_set_contents(golden->path, bytes, (gssize)size, NULL));
    if (given->change != KEEP)
        change_archive(golden->path, given->change, 2);
    g_assert_cmpint(espfs_open(golden->path, 1 << 20, &golden->archive, NULL), ==, 0);
}

static void tear_down(Golden *golden, const void *unused G_GNUC_UNUSED)
{
    espfs_close(golden->archive);
    g_ptr_array_unref(golden->contents);
    g_free(golden->path);
    scratch_directory_free(golden->directory);
}

static enum espfs_step check_file(void *data, const char *path, const struct espfs_file *file)
{
    Golden *golden = data;
    g_assert_cmpuint(golden->visited, <, G_N_ELEMENTS(entries));
    const GString *content = golden->contents->pdata[golden->visited];
    const Entry *entry = &entries[golden->visited++];
    const EspfsMetadata *stored = &entry->metadata;

    g_assert_cmpstr(path, ==, entry->path);
    g_assert_cmpuint(file->mode, ==, stored->mode);
    g_assert_true(file->uid == stored->uid && file->gid == stored->gid);
    g_assert_true(file->mtime == stored->mtime && file->mtime_nsec == stored->mtime_nsec);
    g_assert_true(file->device_major == stored->device_major &&
                  file->device_minor == stored->device_minor);
    g_assert_cmpuint(file->nlink, ==, S_ISDIR(file->mode) || entry->fill == fill_mixture ? 2 : 1);
    if (!entry->fill && !stored->target)
        return ESPFS_CONTINUE;

    const char *expected = stored->target ? stored->target : content->str;
    const size_t size = stored->target ? strlen(expected) : content->len;
    g_autofree char *bytes = g_malloc(size + 1);
    size_t done;
    g_assert_cmpint(espfs_read(golden->archive, file->inode, 0, bytes, size + 1, &done, NULL), ==,
                    0);
    assert_bytes(bytes, done, expected, size);
    return ESPFS_CONTINUE;
}

static void check_files(Golden *golden)
{
    g_assert_cmpint(espfs_walk(golden->archive, "", check_file, golden, NULL), ==, 0);
    g_assert_cmpuint(golden->visited, ==, G_N_ELEMENTS(entries));
}

static enum espfs_step note_hit(void *hits, const char *path, uint64_t offset)
{
    g_string_append_printf(hits, "%s:%" G_GUINT64_FORMAT "\n", path, offset);
    return ESPFS_CONTINUE;
}

/* A long pattern is found only if it is parsed today as the texts were then. */
static void check_searches(Golden *golden, size_t patterns)
{
    uint64_t state = 5;
    for (size_t drawn = 0; drawn < patterns;) {
        const GString *source = golden->contents->pdata[draw(&state, G_N_ELEMENTS(entries))];
        const uint32_t length = 4 + draw(&state, 4U << draw(&state, 8));
        if (source->len < length)
            continue;
        const char *pattern = source->str + draw(&state, (uint32_t)source->len - length + 1);
        if (pattern[0] == '\0' && pattern[length - 1] == '\0')
            continue;
        drawn++;

        const EspfsNeedle needle = {.length = length, .bytes = (const uint8_t *)pattern};
        g_autoptr(GString) expected = g_string_new(NULL);
        g_autoptr(GString) hits = g_string_new(NULL);
        for (size_t i = 0; i < G_N_ELEMENTS(entries); i++) {
            g_autoptr(GArray) offsets = naive_search(golden->contents->pdata[i], &needle);
            for (size_t hit = 0; hit < offsets->len; hit++)
                note_hit(expected, entries[i].path, g_array_index(offsets, uint64_t, hit));
        }
        g_assert_cmpint(espfs_locate(golden->archive, "", pattern, length, 0, note_hit, hits, NULL),
                        ==, 0);
        g_assert_cmpstr(hits->str, ==, expected->str);
    }
}

/* Verifying covers what the public functions do not show: hashes, sieves, line marks. */
static void check_inside(const char *path, uint32_t version)
{
    g_autoptr(EspfsArchive) archive = sample_open(path);
    EspfsStoreSummary summary;
    g_assert_cmpuint(archive->container->version, ==, version);
    g_assert_true(is_sound(archive));
    g_assert_true(espfs_store_summarise(archive->store, &summary, NULL));
    g_assert_true(summary.segments > 1 && summary.stored_bytes > 0 && summary.hole_bytes > 0);

    EspfsProbe probe = espfs_tree_probe(archive->tree);
    const uint64_t fifo = espfs_tree_lookup(archive->tree, &probe, ESPFS_ROOT, "fifo");
    size_t count;
    g_autofree EspfsXattr *stored = espfs_tree_xattrs(archive->tree, &probe, fifo, &count);
    g_assert_cmpuint(count, ==, G_N_ELEMENTS(xattrs));
    for (size_t i = 0; i < G_N_ELEMENTS(xattrs); i++) {
        g_assert_cmpstr(stored[i].name, ==, xattrs[i].name);
        assert_bytes(stored[i].value, stored[i].size, xattrs[i].value, xattrs[i].size);
    }
}

static void test_case(Golden *golden, const void *data)
{
    const Case *given = data;
    check_files(golden);
    check_searches(golden, given->change == KEEP ? DRAWN_PATTERNS : DRAWN_PATTERNS / 10);
    check_inside(golden->path, given->version);
}

static void test_format_2_has_all_its_parts(void)
{
    g_autoptr(EspfsArchive) archive = sample_open(FORMAT_2);
    g_autoptr(EspfsSnapshots) snapshots = espfs_snapshots_read(archive, NULL);
    const EspfsContents *table = &archive->store->table;

    g_assert_cmpuint(archive->container->commit_count, ==, 2);
    g_assert_cmpuint(table->part_count, ==, 2);
    g_assert_cmpuint(table->parts[0].columns[ESPFS_CHUNK_EXTENT].count, >, 2);
    for (uint32_t i = 0; i < archive->container->section_count; i++)
        if (archive->container->sections[i].tag == ESPFS_TAG_GRAMMAR)
            g_assert_cmpuint(
                espfs_store_section(archive->store, i, NULL)->sieve[ESPFS_SIEVE_BITS].count, >, 0);
    g_assert_cmpuint(snapshots->count, ==, 3);
    g_assert_cmpstr(snapshots->list[2].path, ==, "v3");
    g_assert_true(snapshots->list[2].predecessor == 1 && snapshots->list[2].time == 1800000000);
}

static void test_same_input_same_bytes(void)
{
    g_autoptr(ScratchDirectory) directory = scratch_directory_new();
    g_autofree char *path = g_build_filename(directory, "again.esp", NULL);
    g_autoptr(GMappedFile) golden = g_mapped_file_new(FORMAT_2, false, NULL);

    for (unsigned threads = 1; threads <= 2; threads++) {
        write_archive(path, threads);
        g_autoptr(GMappedFile) again = g_mapped_file_new(path, false, NULL);
        assert_bytes(g_mapped_file_get_contents(again), g_mapped_file_get_length(again),
                     g_mapped_file_get_contents(golden), g_mapped_file_get_length(golden));
    }
}

int main(int argc, char **argv)
{
    if (argc == 3 && strcmp(argv[1], "--write") == 0) {
        write_archive(argv[2], 1);
        return 0;
    }
    g_test_init(&argc, &argv, NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autofree char *name = g_strconcat("/golden/", cases[i].name, NULL);
        g_test_add(name, Golden, &cases[i], set_up, test_case, tear_down);
    }
    g_test_add_func("/golden/format-2-has-all-its-parts", test_format_2_has_all_its_parts);
    g_test_add_func("/golden/same-input-same-bytes", test_same_input_same_bytes);
    return g_test_run();
}
