#include "tests/support/sample.h"

#include <glib/gstdio.h>

const EspfsPackerOptions sample_options = {.threads = 1, .memory = UINT64_C(1) << 30};

ScratchDirectory *scratch_directory_new(void)
{
    char *directory = g_dir_make_tmp("espfs-XXXXXX", NULL);
    g_assert_nonnull(directory);
    return directory;
}

void scratch_directory_free(ScratchDirectory *directory)
{
    g_autoptr(GDir) listing = g_dir_open(directory, 0, NULL);
    for (const char *name; (name = g_dir_read_name(listing));) {
        g_autofree char *path = g_build_filename(directory, name, NULL);
        g_remove(path);
    }
    g_rmdir(directory);
    g_free(directory);
}

static EspfsBuilder *begin_with(const char *path, const EspfsPackerOptions *options)
{
    GError *error = NULL;
    EspfsBuilder *builder = espfs_builder_create(path, true, options, &error);
    g_assert_no_error(error);
    return builder;
}

EspfsBuilder *sample_begin(const char *path)
{
    return begin_with(path, &sample_options);
}

static void put(EspfsBuilder *builder, const char *path, const EspfsMetadata *metadata)
{
    GError *error = NULL;
    espfs_draft_put(espfs_builder_draft(builder), ESPFS_ROOT_NODE, path, metadata, NULL, &error);
    g_assert_no_error(error);
}

void sample_put(EspfsBuilder *builder, const char *path, const void *bytes, size_t size)
{
    EspfsMetadata metadata = {.mode = S_IFREG | 0644, .mtime = 1700000000};
    GError *error = NULL;
    espfs_packer_add_bytes(espfs_builder_packer(builder), bytes, size, &metadata.content, &error);
    g_assert_no_error(error);
    put(builder, path, &metadata);
}

void sample_commit(EspfsBuilder *builder)
{
    GError *error = NULL;
    espfs_builder_commit(builder, NULL, &error);
    g_assert_no_error(error);
    espfs_builder_free(builder);
}

EspfsArchive *sample_open(const char *path)
{
    GError *error = NULL;
    EspfsArchive *archive = espfs_archive_open(path, 1 << 20, &error);
    g_assert_no_error(error);
    return archive;
}

static void put_special_files(EspfsBuilder *builder)
{
    const EspfsXattr xattrs[] = {{"user.a", (const uint8_t *)"1", 1}, {"user.b", NULL, 0}};
    EspfsDraft *draft = espfs_builder_draft(builder);

    put(builder, "link", &(EspfsMetadata){.mode = S_IFLNK | 0777, .target = "v0/text0"});
    put(builder, "pipe",
        &(EspfsMetadata){.mode = S_IFIFO | 0600, .mtime = -1, .xattrs = xattrs, .xattr_count = 2});
    put(builder, "tty",
        &(EspfsMetadata){.mode = S_IFCHR | 0620, .gid = 5, .mtime_nsec = 9, .device_major = 4});
    sample_put(builder, "original", "needle", strlen("needle"));
    g_assert_true(espfs_draft_link(draft, ESPFS_ROOT_NODE, "other-name",
                                   espfs_draft_find(draft, ESPFS_ROOT_NODE, "original"), NULL));
}

static void append_words(GString *text, GRand *random, size_t size)
{
    static const char *const words[] = {
        "needle",  "Needle ", "hay ", "stack\n", "the quick brown fox jumps over the lazy dog\n",
        "aaaaaaa", "é",       " ",
    };
    for (const size_t end = text->len + size; text->len < end;) {
        if (g_rand_int_range(random, 0, 4) == 0)
            g_string_append_printf(text, "%x", g_rand_int(random));
        g_string_append(text, words[g_rand_int_range(random, 0, G_N_ELEMENTS(words))]);
    }
}

/* The texts of a snapshot are the same each time, but for a line in the first. */
static void put_snapshot(EspfsBuilder *builder, unsigned version, unsigned files, size_t size)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (unsigned i = 0; i < files; i++) {
        g_autoptr(GString) text = g_string_new(NULL);
        append_words(text, random, size / (i * i + 1));
        if (i == 0)
            g_string_append_printf(text, "version %u", version);
        g_autofree char *path = g_strdup_printf(
            i % 2 ? "v%u/a-rather-long-name/of-the-file-with-number-%u" : "v%u/text%u", version, i);
        sample_put(builder, path, text->str, text->len);
    }
    g_autofree char *name = g_strdup_printf("v%u", version);
    espfs_builder_record(builder, &(EspfsSnapshot){.path = name, .kind = ESPFS_SNAPSHOT_ADDED});
}

static void put_other_extents(EspfsBuilder *builder, size_t noise)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(2);
    g_autoptr(GString) bytes = g_string_new(NULL);
    while (bytes->len < noise)
        g_string_append_c(bytes, (char)g_rand_int(random));
    g_string_insert(bytes, 100, "needle");
    sample_put(builder, "noise", bytes->str, bytes->len);

    const size_t hole = 64 << 10;
    memset(g_string_set_size(bytes, hole)->str, 0, hole);
    append_words(bytes, random, 100);
    sample_put(builder, "sparse", bytes->str, bytes->len);
    sample_put(builder, "empty", "", 0);
}

void sample_write(const char *path, SampleSize size)
{
    static const struct {
        unsigned versions, files;
        size_t text, noise;
        uint64_t segment_rules;
    } shapes[SAMPLE_SIZES] = {
        [SAMPLE_TINY] = {1, 2, 150, 0, 0},
        [SAMPLE_SMALL] = {2, 3, 500, 4200, 150},
        [SAMPLE_MEDIUM] = {2, 200, 24000, 20000, 5000},
    };
    EspfsPackerOptions options = sample_options;
    options.segment_rules = shapes[size].segment_rules;
    EspfsBuilder *builder = begin_with(path, &options);

    put_special_files(builder);
    for (unsigned version = 0; version < shapes[size].versions; version++)
        put_snapshot(builder, version, shapes[size].files, shapes[size].text);
    if (shapes[size].noise > 0)
        put_other_extents(builder, shapes[size].noise);
    sample_commit(builder);
}

void sample_append(const char *path)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(3);
    g_autoptr(GString) bytes = g_string_new(NULL);
    EspfsBuilder *builder = espfs_builder_extend(path, &sample_options, NULL);
    g_autoptr(EspfsArchive) base = sample_open(path);

    g_assert_true(espfs_builder_load(builder, base, (const char *[]){"later", NULL}, false, NULL));
    append_words(bytes, random, 150);
    sample_put(builder, "later/text", bytes->str, bytes->len);
    for (g_string_assign(bytes, "needle"); bytes->len < 300;)
        g_string_append_c(bytes, (char)g_rand_int(random));
    sample_put(builder, "later/noise", bytes->str, bytes->len);
    espfs_builder_record(builder, &(EspfsSnapshot){.path = "later", .kind = ESPFS_SNAPSHOT_ADDED});
    sample_commit(builder);
}
