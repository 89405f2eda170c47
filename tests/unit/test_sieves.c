/* No sieve and no border hides a hit: searches with every flag in an archive of tiny segments,
 * stored blocks and holes, against a naive search. ESPFS_ROUNDS makes a longer run. */
#include "core/present/view.h"
#include "core/store/sections.h"
#include "tests/support/sample.h"
#include "tests/support/texts.h"

#include <zlib.h>

enum {
    SMALL_FILES = 30,
    APPENDED_FILES = 4, /* the last of those */
    LINES = SMALL_FILES,
    ONE_LINE,
    NOISE,
    SPARSE,
    FILES,
    ANY = 0x110000, /* in a pattern: an expression's dot */
};

/* How a file is saved. A search that decodes finds the same in each. */
typedef enum {
    PLAIN,
    MARKED_UTF8,
    UTF16_LE,
    UTF16_BE,
    GZIP,
    FORMS,
} Form;

typedef struct {
    Form form;
    GString *bytes;
    GArray *characters; /* of gunichar */
    GArray *offsets;    /* of size_t: for each character, and for the end */
    char path[8];
} File;

typedef struct {
    size_t file;
    size_t character;
} Place;

/* Each row is one letter. Some of its cases differ in length, and some are ASCII and some not. */
static const gunichar letters[][3] = {
    {'a', 'A', 'a'},    {'b', 'B', 'b'},       {'e', 'E', 'e'},       {'z', 'Z', 'z'},
    {'n', 'N', 'n'},    {'t', 'T', 't'},       {'o', 'O', 'o'},       {'r', 'R', 'r'},
    {'7', '7', '7'},    {'_', '_', '_'},       {'k', 'K', 0x212a},    {'s', 'S', 0x17f},
    {0xe9, 0xc9, 0xe9}, {0x3c3, 0x3a3, 0x3c2}, {0x440, 0x420, 0x440}, {0x2c65, 0x23a, 0x2c65},
};

enum {
    ASCII_LETTERS = 10
};

static const gunichar *cases_of(gunichar character)
{
    for (size_t i = 0; i < G_N_ELEMENTS(letters); i++)
        if (character == letters[i][0] || character == letters[i][1] || character == letters[i][2])
            return letters[i];
    return NULL;
}

static void put(File *file, gunichar character)
{
    g_string_append_unichar(file->bytes, character);
    g_array_append_val(file->characters, character);
    g_array_append_val(file->offsets, file->bytes->len);
}

static gunichar at(const File *file, size_t index)
{
    return index < file->characters->len ? g_array_index(file->characters, gunichar, index) : '\n';
}

/* Careless folding would take the gaps '@' and '`' for one another. */
static void put_words(File *file, GRand *random, size_t end, const char *gaps)
{
    while (file->bytes->len < end) {
        const size_t choice = g_rand_boolean(random) ? ASCII_LETTERS : G_N_ELEMENTS(letters);
        for (size_t left = 1 + random_below(random, 11); left > 0; left--)
            put(file, letters[random_below(random, choice)][random_below(random, 3)]);
        put(file, (gunichar)gaps[random_below(random, strlen(gaps))]);
    }
}

/* Random ideographs and Hangul are stored, and leave the sieves to the words among them. */
static void put_noise(File *file, GRand *random, size_t end)
{
    while (file->bytes->len < end) {
        for (size_t i = 0; i < 300; i++)
            put(file, (i % 2 ? 0x4e00 : 0xac00) +
                          (gunichar)random_below(random, i % 2 ? 0x5100 : 0x2ba0));
        put_words(file, random, file->bytes->len + 1, " \n");
    }
}

/* Holes with text, stored bytes and a crumb between them. Each reaches up to its neighbours. */
static void put_sparse(File *file, GRand *random)
{
    for (size_t round = 1; round <= 3; round++) {
        while (file->bytes->len < round * (40 << 10))
            put(file, 0);
        const size_t end = file->bytes->len + 4096;
        if (round == 1)
            put_words(file, random, end - 40, " ");
        if (round == 2)
            put_noise(file, random, end - 1000);
        do
            put(file, letters[random_below(random, ASCII_LETTERS)][0]);
        while (round < 3 && file->bytes->len < end);
    }
}

static Form form_of(size_t file)
{
    if (file < SMALL_FILES)
        return (Form)(file / 2 % FORMS);
    return file == SPARSE ? PLAIN : file == ONE_LINE ? UTF16_BE : UTF16_LE;
}

static void make_files(File *files, GRand *random, bool decoded)
{
    for (size_t i = 0; i < FILES; i++) {
        files[i] = (File){decoded ? form_of(i) : PLAIN, g_string_new(NULL),
                          g_array_new(false, false, sizeof(gunichar)),
                          g_array_new(false, true, sizeof(size_t)), ""};
        g_array_set_size(files[i].offsets, 1);
        g_snprintf(files[i].path, sizeof files[i].path, "%02zu", i);
        if (i < SMALL_FILES)
            put_words(&files[i], random, i % 5 ? 900 : i, "  @`\n");
    }
    put_words(&files[LINES], random, 135 << 10, "  @`\n");
    put_words(&files[ONE_LINE], random, 200 << 10, "  @`"); /* so it is cut within characters */
    put_noise(&files[NOISE], random, 400 << 10);
    put_sparse(&files[SPARSE], random);
}

static void append_unit(GString *out, gunichar unit, Form form)
{
    g_string_append_c(out, (char)(form == UTF16_LE ? unit : unit >> 8));
    g_string_append_c(out, (char)(form == UTF16_LE ? unit >> 8 : unit));
}

static void gzip(GString *out, const GString *text)
{
    z_stream stream = {.next_in = (Bytef *)text->str, .avail_in = (uInt)text->len};
    g_assert_cmpint(deflateInit2(&stream, 6, Z_DEFLATED, 16 + MAX_WBITS, 8, 0), ==, Z_OK);
    g_string_set_size(out, deflateBound(&stream, text->len));
    stream.next_out = (Bytef *)out->str;
    stream.avail_out = (uInt)out->len;
    g_assert_cmpint(deflate(&stream, Z_FINISH), ==, Z_STREAM_END);
    g_string_truncate(out, stream.total_out);
    deflateEnd(&stream);
}

static void save(EspfsBuilder *builder, const File *file)
{
    g_autoptr(GString) out = g_string_new(file->form == MARKED_UTF8 ? "\xEF\xBB\xBF" : "");
    if (file->form == GZIP) {
        gzip(out, file->bytes);
    } else if (file->form == UTF16_LE || file->form == UTF16_BE) {
        append_unit(out, 0xfeff, file->form);
        for (size_t i = 0; i < file->characters->len; i++)
            append_unit(out, at(file, i), file->form);
    } else {
        g_string_append_len(out, file->bytes->str, (gssize)file->bytes->len);
    }
    sample_put(builder, file->path, out->str, out->len);
}

/* Where a character of a large file is saved. Those are plain or in UTF-16. */
static size_t saved_offset(const File *file, size_t index)
{
    return file->form == PLAIN ? g_array_index(file->offsets, size_t, index) : 2 + 2 * index;
}

static EspfsArchive *make_archive(const File *files, const char *path)
{
    const EspfsPackerOptions options = {2, 256 << 20, .segment_rules = 400};
    const size_t first_appended = SMALL_FILES - APPENDED_FILES;
    EspfsBuilder *builder = espfs_builder_create(path, false, &options, NULL);
    for (size_t i = 0; i < FILES; i++)
        if (i < first_appended || i >= SMALL_FILES)
            save(builder, &files[i]);
    sample_commit(builder);

    builder = espfs_builder_extend(path, &options, NULL);
    g_autoptr(EspfsArchive) base = sample_open(path);
    g_assert_true(espfs_builder_load(builder, base, (const char *[]){NULL}, false, NULL));
    for (size_t i = first_appended; i < SMALL_FILES; i++)
        save(builder, &files[i]);
    sample_commit(builder);
    return sample_open(path);
}

/* The first character that starts in each extent but a file's first. */
static GArray *list_seams(const EspfsArchive *archive, const File *files)
{
    GArray *seams = g_array_new(false, false, sizeof(Place));
    EspfsProbe probe = espfs_tree_probe(archive->tree);
    for (size_t i = SMALL_FILES; i < FILES; i++) {
        const uint64_t entry = espfs_tree_lookup(archive->tree, &probe, ESPFS_ROOT, files[i].path);
        const EspfsContents *table = &archive->store->table;
        const EspfsExtents extents =
            espfs_extents_of(table, &probe, espfs_tree_stat(archive->tree, &probe, entry).content);
        Place seam = {i, 0};
        g_assert_cmpuint(extents.end - extents.first, >, 1);
        for (uint32_t e = extents.first + 1; e < extents.end; e++) {
            const uint64_t start = espfs_extent_get(table, &probe, extents, e).start;
            while (saved_offset(&files[i], seam.character) < start)
                seam.character++;
            g_array_append_val(seams, seam);
        }
    }
    return seams;
}

static bool is_word(gunichar character, EspfsQueryFlags flags)
{
    return character < 0x80 ? character == '_' || g_ascii_isalnum((char)character)
                            : !(flags & ESPFS_QUERY_BYTES);
}

/* Whether a match may end before `index`, or start after it. */
static bool may_adjoin(const File *file, size_t index, EspfsQueryFlags flags)
{
    if (flags & ESPFS_QUERY_WHOLE_LINE)
        return at(file, index) == '\n';
    return !(flags & ESPFS_QUERY_WORDS && is_word(at(file, index), flags));
}

/* What may stand at one position. */
typedef struct {
    gunichar cases[3];
} Choice;

static Choice choice_for(gunichar character, EspfsQueryFlags flags)
{
    const gunichar *cases = flags & ESPFS_QUERY_CASELESS ? cases_of(character) : NULL;
    Choice choice = {{character, character, character}};
    for (size_t i = 0; cases && i < 3; i++)
        if (!(flags & ESPFS_QUERY_BYTES) || (character < 0x80 && cases[i] < 0x80))
            choice.cases[i] = cases[i];
    return choice;
}

static bool allows(const Choice *choice, gunichar character)
{
    return character == choice->cases[0] || character == choice->cases[1] ||
           character == choice->cases[2] || (choice->cases[0] == ANY && character != '\n');
}

/* The occurrences of a literal may overlap; the matches of an expression do not. */
static void search_naively(const File *file, const GArray *pattern, EspfsQueryFlags flags,
                           GString *hits)
{
    const Choice *choices = (const void *)pattern->data;
    const gunichar *text = (const void *)file->characters->data;
    for (size_t start = 0; start + pattern->len <= file->characters->len; start++) {
        size_t done = 0;
        while (done < pattern->len && allows(&choices[done], text[start + done]))
            done++;
        if (done < pattern->len || !may_adjoin(file, start - 1, flags) ||
            !may_adjoin(file, start + done, flags))
            continue;
        g_string_append_printf(hits, "%s:%zu\n", file->path,
                               g_array_index(file->offsets, size_t, start));
        start += flags & ESPFS_QUERY_SYNTAX ? done - 1 : 0;
    }
}

static EspfsQueryFlags draw_flags(GRand *random)
{
    static const EspfsQueryFlags kinds[] = {
        0, 0, ESPFS_QUERY_HEX, ESPFS_QUERY_PERL, ESPFS_QUERY_EXTENDED, ESPFS_QUERY_BASIC};
    static const EspfsQueryFlags others[] = {
        ESPFS_QUERY_WORDS, ESPFS_QUERY_WHOLE_LINE, ESPFS_QUERY_TEXT_ONLY, ESPFS_QUERY_BYTES,
        ESPFS_QUERY_CRLF,  ESPFS_QUERY_MARKS,      ESPFS_QUERY_PACKED};
    EspfsQueryFlags flags = kinds[random_below(random, G_N_ELEMENTS(kinds))];
    flags |= g_rand_boolean(random) ? ESPFS_QUERY_CASELESS : 0;
    for (size_t i = 0; i < G_N_ELEMENTS(others); i++)
        flags |= random_below(random, 8) == 0 ? others[i] : 0;
    return flags;
}

/* Around a seam, among the words in the noise, or anywhere. */
static Place draw_place(GRand *random, const File *files, const GArray *seams)
{
    const size_t kind = random_below(random, 4);
    if (kind < 2)
        return g_array_index(seams, Place, random_below(random, seams->len));
    Place place = {kind == 2 ? NOISE : random_below(random, NOISE), 0};
    place.character = random_below(random, files[place.file].characters->len + 1);
    while (kind == 2 && at(&files[NOISE], place.character - 4) >= 0x4e00)
        place.character++;
    return place;
}

/* Draws characters around a place, in other cases if the flags allow. Returns false if they make no
 * pattern for those flags. */
static bool draw_pattern(GRand *random, const File *file, size_t place, EspfsQueryFlags flags,
                         GArray *choices, GString *text)
{
    const EspfsQueryFlags by_line = ESPFS_QUERY_SYNTAX | ESPFS_QUERY_WHOLE_LINE | ESPFS_QUERY_CRLF;
    const size_t length = 1 + random_below(random, g_rand_boolean(random) ? 7 : 16);
    const size_t before = random_below(random, length + 1);
    size_t first = place - MIN(place, before);
    size_t end = MIN(first + length, file->characters->len);
    while (first < end && !may_adjoin(file, first - 1, flags))
        first--;
    while (first < end && !may_adjoin(file, end, flags))
        end++;
    if (first >= end || end - first > 200 || (!at(file, first) && !at(file, end - 1)))
        return false;

    for (size_t i = first; i < end; i++) {
        if (flags & by_line && (at(file, i) == '\n' || !at(file, i)))
            return false;
        const bool dot = flags & ESPFS_QUERY_SYNTAX && !(flags & ESPFS_QUERY_BYTES) && i > first &&
                         i + 1 < end && random_below(random, 12) == 0;
        const Choice choice = choice_for(dot ? ANY : at(file, i), flags);
        g_array_append_val(choices, choice);
        g_string_append_unichar(text, dot ? '.' : choice.cases[random_below(random, 3)]);
    }
    return true;
}

static bool take_text(void *text, const void *bytes, size_t size, GError **error G_GNUC_UNUSED)
{
    g_string_append_len(text, bytes, (gssize)size);
    return true;
}

static void assert_hits(EspfsArchive *archive, const GString *pattern, EspfsQueryFlags flags,
                        const GString *expected)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(GString) hex = g_string_new(NULL);
    g_autoptr(GString) hits = g_string_new(NULL);
    for (size_t i = 0; i < pattern->len; i++)
        g_string_append_printf(hex, "%02x", (uint8_t)pattern->str[i]);

    const GString *given = flags & ESPFS_QUERY_HEX ? hex : pattern;
    g_autoptr(EspfsQuery) query = espfs_query_new(given->str, given->len, flags, &error);
    g_assert_no_error(error);
    g_autoptr(EspfsResult) result = espfs_search(archive, query, &(EspfsScope){0}, NULL, &error);
    g_assert_no_error(error);
    g_assert_true(
        espfs_view_write(result, ESPFS_VIEW_OFFSETS, &(EspfsSink){take_text, hits}, NULL, NULL));
    if (!g_string_equal(hits, expected))
        g_test_message("pattern %s, in hex %s, flags %#x", pattern->str, hex->str, flags);
    g_assert_cmpstr(hits->str, ==, expected->str);
}

static void test_every_flag(const void *data)
{
    const EspfsQueryFlags decoding = GPOINTER_TO_UINT(data);
    const char *setting = g_getenv("ESPFS_ROUNDS");
    const uint64_t rounds = setting ? g_ascii_strtoull(setting, NULL, 10) : 300;
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autoptr(ScratchDirectory) directory = scratch_directory_new();
    g_autofree char *path = g_build_filename(directory, "sieves.esp", NULL);
    File files[FILES];
    make_files(files, random, decoding != 0);
    g_autoptr(EspfsArchive) archive = make_archive(files, path);
    g_autoptr(GArray) seams = list_seams(archive, files);

    EspfsStoreSummary summary;
    g_assert_true(espfs_store_summarise(archive->store, &summary, NULL));
    g_assert_cmpuint(summary.segments, >, 15);
    g_assert_cmpuint(summary.stored_bytes, >,
                     saved_offset(&files[NOISE], files[NOISE].characters->len));
    g_assert_cmpuint(archive->store->table.part_count, ==, 2);

    for (uint64_t round = 0; round < rounds;) {
        const EspfsQueryFlags flags = draw_flags(random) | decoding;
        const Place place = draw_place(random, files, seams);
        g_autoptr(GArray) choices = g_array_new(false, false, sizeof(Choice));
        g_autoptr(GString) pattern = g_string_new(NULL);
        g_autoptr(GString) expected = g_string_new(NULL);
        if (!draw_pattern(random, &files[place.file], place.character, flags, choices, pattern))
            continue;
        for (size_t i = 0; i < FILES; i++)
            if (i != SPARSE || !(flags & ESPFS_QUERY_TEXT_ONLY))
                search_naively(&files[i], choices, flags, expected);
        g_assert_true(expected->len > 0 || place.file == SPARSE);
        assert_hits(archive, pattern, flags, expected);
        round++;
    }
    for (size_t i = 0; i < FILES; i++) {
        g_string_free(files[i].bytes, true);
        g_array_unref(files[i].characters);
        g_array_unref(files[i].offsets);
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_data_func("/sieves/every-flag", NULL, test_every_flag);
    g_test_add_data_func("/sieves/decoded", GUINT_TO_POINTER(ESPFS_QUERY_DECODED), test_every_flag);
    return g_test_run();
}
