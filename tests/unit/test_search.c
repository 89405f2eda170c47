/* espfs_search() against naive searches. ESPFS_ROUNDS makes a longer run. */
#include "core/present/view.h"
#include "core/search/text.h"
#include "core/writer/builder.h"
#include "tests/support/expressions.h"

#include <glib/gstdio.h>

typedef struct {
    const char *path;
    const char *bytes; /* NULL for a directory */
    size_t size;       /* or 0 for the length of `bytes` */
    uint32_t mode;     /* or 0 for the usual */
} File;

static EspfsArchive *build_archive(const File *files, size_t count)
{
    g_autoptr(GError) error = NULL;
    g_autofree char *directory = g_dir_make_tmp(NULL, &error);
    g_autofree char *path = g_build_filename(directory, "search.esp", NULL);
    const EspfsPackerOptions options = {.threads = 2, .memory = 256 << 20};
    g_autoptr(EspfsBuilder) builder = espfs_builder_create(path, false, &options, &error);
    g_assert_no_error(error);
    for (const File *file = files; file < files + count; file++) {
        EspfsMetadata metadata = {.mode = file->bytes ? S_IFREG : S_IFDIR};
        metadata.mode |= file->mode ? file->mode : 0755;
        if (file->bytes)
            espfs_packer_add_bytes(espfs_builder_packer(builder), file->bytes,
                                   file->size ? file->size : strlen(file->bytes), &metadata.content,
                                   &error);
        g_assert_no_error(error);
        espfs_draft_put(espfs_builder_draft(builder), ESPFS_ROOT_NODE, file->path, &metadata, NULL,
                        &error);
        g_assert_no_error(error);
    }
    espfs_builder_commit(builder, NULL, &error);
    g_assert_no_error(error);
    EspfsArchive *archive = espfs_archive_open(path, 1 << 20, &error);
    g_assert_no_error(error);
    g_assert_no_errno(g_unlink(path));
    g_assert_no_errno(g_rmdir(directory));
    return archive;
}

static EspfsArchive *archive_of_text(const GString *text)
{
    return build_archive(&(File){"d/text", text->str, text->len, 0}, 1);
}

static EspfsScope scope_at(const EspfsArchive *archive, const char *path)
{
    EspfsScope scope = {0};
    g_assert_true(espfs_tree_resolve(archive->tree, ESPFS_ROOT, path, ESPFS_RESOLVE_EXACT,
                                     &scope.entry, NULL));
    return scope;
}

static EspfsResult *try_search(EspfsArchive *archive, const char *pattern, EspfsQueryFlags flags,
                               EspfsScope scope, const EspfsCancel *cancel, GError **error)
{
    g_autoptr(EspfsQuery) query = espfs_query_new(pattern, strlen(pattern), flags, error);
    return query ? espfs_search(archive, query, &scope, cancel, error) : NULL;
}

static EspfsResult *search(EspfsArchive *archive, const char *pattern, EspfsQueryFlags flags,
                           EspfsScope scope)
{
    g_autoptr(GError) error = NULL;
    EspfsResult *result = try_search(archive, pattern, flags, scope, NULL, &error);
    g_assert_no_error(error);
    return result;
}

static bool append_bytes(void *data, const void *bytes, size_t size, GError **error G_GNUC_UNUSED)
{
    g_string_append_len(data, bytes, (gssize)size);
    return true;
}

static char *view_of(const EspfsResult *result, EspfsView view)
{
    GString *text = g_string_new(NULL);
    g_assert_true(espfs_view_write(result, view, &(EspfsSink){append_bytes, text}, NULL, NULL));
    return g_string_free(text, FALSE);
}

static void assert_view(EspfsArchive *archive, const char *pattern, EspfsQueryFlags flags,
                        EspfsScope scope, EspfsView view, const char *expected)
{
    g_autoptr(EspfsResult) result = search(archive, pattern, flags, scope);
    g_autofree char *text = view_of(result, view);
    if (strcmp(text, expected) != 0)
        g_test_message("pattern %s, flags %#x", pattern, flags);
    g_assert_cmpstr(text, ==, expected);
}

/* A whole archive is searched through the index, and a small directory by a scan. */
static void assert_hits(EspfsArchive *archive, const GString *text, const char *pattern,
                        EspfsQueryFlags flags, const GArray *matches)
{
    for (int scanned = 0; scanned < 2; scanned++) {
        const char *path = scanned ? "text" : "d/text";
        g_autoptr(GString) offsets = g_string_new(NULL);
        g_autoptr(GString) lines = g_string_new(NULL);
        size_t number = 1;
        const char *line = text->str;
        const char *shown = NULL;
        for (guint i = 0; i < matches->len; i++) {
            const size_t start = g_array_index(matches, EspfsSpan, i).start;
            g_string_append_printf(offsets, "%s:%zu\n", path, start);
            for (; strchrnul(line, '\n') < text->str + start; number++)
                line = strchr(line, '\n') + 1;
            if (line != shown)
                g_string_append_printf(lines, "%s:%zu:%.*s\n", path, number,
                                       (int)strcspn(line, "\n"), line);
            shown = line;
        }
        const EspfsScope scope = scope_at(archive, scanned ? "d" : "");
        assert_view(archive, pattern, flags, scope, ESPFS_VIEW_OFFSETS, offsets->str);
        assert_view(archive, pattern, flags, scope, ESPFS_VIEW_LINES, lines->str);
    }
}

static uint64_t rounds(uint64_t usual)
{
    const char *setting = g_getenv("ESPFS_ROUNDS");
    return setting ? g_ascii_strtoull(setting, NULL, 10) : usual;
}

/* A stray byte comes back negated. */
static int32_t take_character(const char **at)
{
    const gunichar character = g_utf8_get_char_validated(*at, -1);
    if (character > 0x10FFFF)
        return -(uint8_t) * (*at)++;
    *at = g_utf8_offset_to_pointer(*at, 1);
    return (int32_t)character;
}

static gunichar fold(int32_t character)
{
    return g_unichar_tolower(g_unichar_toupper((gunichar)character));
}

static bool is_word(int32_t character)
{
    return character == '_' || (character > 0 && g_unichar_isalnum((gunichar)character));
}

/* Returns the end of the match, or NULL. */
static const char *naive_match(const char *text, const char *pattern, bool caseless)
{
    while (*pattern) {
        const int32_t wanted = take_character(&pattern);
        const bool same = wanted < 0 ? (uint8_t)*text++ == -wanted
                          : caseless ? fold(take_character(&text)) == fold(wanted)
                                     : take_character(&text) == wanted;
        if (!same)
            return NULL;
    }
    return text;
}

static GArray *naive_literal(const GString *text, const char *pattern, EspfsQueryFlags flags)
{
    g_autofree bool *after_word = g_new0(bool, text->len + 1);
    for (const char *at = text->str; *at;) {
        const bool word = is_word(take_character(&at));
        after_word[at - text->str] = word;
    }
    GArray *matches = g_array_new(FALSE, FALSE, sizeof(EspfsSpan));
    for (size_t start = 0; start < text->len; start++) {
        const char *end = naive_match(text->str + start, pattern, flags & ESPFS_QUERY_CASELESS);
        if (end &&
            !(flags & ESPFS_QUERY_WORDS && (after_word[start] || is_word(take_character(&end)))))
            g_array_append_val(matches, (EspfsSpan){.start = start});
    }
    return matches;
}

static void test_literals(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(2);
    g_autoptr(GString) text = g_string_new(NULL);
    append_random_text(random, text, 20000, true);
    g_autoptr(EspfsArchive) archive = archive_of_text(text);
    for (uint64_t round = 0; round < rounds(200); round++) {
        const size_t size = (size_t)g_rand_int_range(random, 1, round % 3 ? 7 : 60);
        const size_t last = text->len - size;
        const size_t starts[] = {0, last, g_rand_int(random) % last};
        g_autofree char *pattern = g_strndup(text->str + starts[MIN(round % 23, 2)], size);
        const EspfsQueryFlags flags =
            (round & 1 ? ESPFS_QUERY_CASELESS : 0) | (round & 2 ? ESPFS_QUERY_WORDS : 0);
        g_autoptr(GArray) matches = naive_literal(text, pattern, flags);
        assert_hits(archive, text, pattern, flags, matches);
    }
}

/* The bytes of Р and р, mixed, make Ѐ and Ѡ, which the index cannot tell from them. */
static void test_mixed_cases(void)
{
    g_autoptr(GString) text = g_string_new("Ѐ Ѡ Р р");
    g_autoptr(EspfsArchive) archive = archive_of_text(text);
    assert_view(archive, "р", ESPFS_QUERY_CASELESS, (EspfsScope){0}, ESPFS_VIEW_OFFSETS,
                "d/text:6\nd/text:9\n");
}

static void test_expressions(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(3);
    g_autoptr(GString) text = g_string_new(NULL);
    append_random_text(random, text, 4000, false);
    g_autoptr(EspfsArchive) archive = archive_of_text(text);
    uint64_t checked = 0;
    for (uint64_t round = 0; round < rounds(400); round++) {
        g_autofree char *expression = random_expression(random);
        /* PCRE2's JIT and its interpreter do not always agree on these. */
        if (strstr(expression, "(*") || strstr(expression, "(?1)"))
            continue;
        const bool caseless = round % 4 == 0;
        g_autoptr(GArray) matches = plain_matches(expression, caseless, text);
        if (matches)
            assert_hits(archive, text, expression,
                        ESPFS_QUERY_PERL | (caseless ? ESPFS_QUERY_CASELESS : 0), matches);
        checked += matches && matches->len > 0;
    }
    g_assert_cmpuint(checked, >, rounds(400) / 4);
}

static void append_copies(GString *text, const char *bytes, size_t size, size_t total)
{
    const size_t start = text->len;
    g_string_append_len(text, bytes, (gssize)size);
    while (text->len - start < total)
        g_string_append_len(text, text->str + start,
                            (gssize)MIN(text->len - start, total - (text->len - start)));
}

static void assert_offsets(EspfsArchive *archive, const char *expression, const char *expected)
{
    assert_view(archive, expression, ESPFS_QUERY_PERL, scope_at(archive, "d"), ESPFS_VIEW_OFFSETS,
                expected);
}

/* The line is matched in pieces of 4 MiB, and the first cut falls inside a match and a character.
 */
static void test_long_line(void)
{
    g_autoptr(GString) text = g_string_new("<");
    append_copies(text, "x", 1, (4 << 20) - 5);
    g_string_append(text, " abéé12 ");
    append_copies(text, "y", 1, 1 << 20);
    g_string_append(text, "\xFF>");
    g_autoptr(EspfsArchive) archive = archive_of_text(text);
    assert_offsets(archive, "abé+\\d", "text:4194301\n");
    assert_offsets(archive, "(?<=é)\\d+", "text:4194307\n");
    assert_offsets(archive, "^<x+ .* y", "text:0\n");
    assert_offsets(archive, "^.|.$", "text:0\ntext:5242887\n");
    assert_offsets(archive, "\\w+[%&]", "");
}

static void test_holes(void)
{
    g_autoptr(GString) text = g_string_new("first\nab");
    append_copies(text, "", 1, (16 << 20) - 8);
    g_string_append(text, "ab\nend");
    g_autoptr(EspfsArchive) archive = archive_of_text(text);
    const EspfsScope root = {0};
    assert_offsets(archive, "a.", "text:6\ntext:16777216\n");
    assert_offsets(archive, "\\x00{2}[a-z]", "text:16777214\n");
    assert_offsets(archive, "^ab\\x00+ab$", "text:6\n");
    assert_view(archive, "000041", ESPFS_QUERY_HEX | ESPFS_QUERY_CASELESS, root, ESPFS_VIEW_OFFSETS,
                "d/text:16777214\n");
    assert_view(archive, "B", ESPFS_QUERY_CASELESS, root, ESPFS_VIEW_OFFSETS,
                "d/text:7\nd/text:16777217\n");
    assert_view(archive, "0000", ESPFS_QUERY_HEX, root, ESPFS_VIEW_COUNT, "16777207\n");
    assert_view(archive, "end", 0, root, ESPFS_VIEW_LINES, "Binary file d/text matches\n");
    assert_view(archive, "end", ESPFS_QUERY_TEXT_ONLY, root, ESPFS_VIEW_COUNT, "0\n");
}

static bool after_some_polls(void *data)
{
    return atomic_fetch_sub((atomic_int *)data, 1) <= 0;
}

static void test_runaway(void)
{
    g_autoptr(GString) text = g_string_new(NULL);
    append_copies(text, "a", 1, 60);
    g_string_append(text, "!b\n");
    g_autoptr(EspfsArchive) archive = archive_of_text(text);
    g_autoptr(GError) error = NULL;
    g_assert_null(
        try_search(archive, "^(a|aa)+b", ESPFS_QUERY_PERL, (EspfsScope){0}, NULL, &error));
    g_assert_error(error, ESPFS_ERROR, E2BIG);
    g_clear_error(&error);

    atomic_int polls = 20;
    const EspfsCancel cancel = {after_some_polls, &polls};
    g_assert_null(
        try_search(archive, "^(a|aa)+b", ESPFS_QUERY_PERL, (EspfsScope){0}, &cancel, &error));
    g_assert_error(error, ESPFS_ERROR, EINTR);
    assert_view(archive, "(a|aa)+b", ESPFS_QUERY_EXTENDED, (EspfsScope){0}, ESPFS_VIEW_COUNT,
                "0\n");
}

static bool count_poll(void *polls)
{
    ++*(atomic_uint *)polls;
    return false;
}

/* Each read of the text polls for cancellation, so the polls of a search and of its lines tell how
 * often it was read. */
static unsigned work_of(const File *files, size_t count, const char *pattern, EspfsQueryFlags flags)
{
    g_autoptr(EspfsArchive) archive = build_archive(files, count);
    atomic_uint polls = 0;
    const EspfsCancel cancel = {count_poll, &polls};
    g_autoptr(EspfsResult) result =
        try_search(archive, pattern, flags, (EspfsScope){0}, &cancel, NULL);
    g_autoptr(GString) lines = g_string_new(NULL);
    g_assert_true(espfs_view_write(result, ESPFS_VIEW_LINES, &(EspfsSink){append_bytes, lines},
                                   &cancel, NULL));
    g_assert_true(g_str_has_prefix(lines->str, "a:4097:The needle\n"));
    return polls;
}

static void test_work(void)
{
    g_autoptr(GString) line = g_string_new(NULL);
    append_copies(line, "hay ", 4, 1023);
    g_autoptr(GString) text = g_string_new(NULL);
    append_copies(text, g_string_append_c(line, '\n')->str, 1024, 4 << 20);
    g_string_append(text, "The needle\n");
    const File files[] = {{"a", text->str, 0, 0}, {"b", text->str, 0, 0}};

    const unsigned scan = work_of(files, 1, "^[^h]", ESPFS_QUERY_PERL);
    g_assert_cmpuint(work_of(files, 2, "^[^h]", ESPFS_QUERY_PERL), <, scan + 4);
    const unsigned reads = (4 << 20) / (256 << 10); /* the fewest that cover the text */
    g_assert_cmpuint(work_of(files, 1, "needle", 0), <, reads);
    g_assert_cmpuint(work_of(files, 1, "NEEDLE", ESPFS_QUERY_CASELESS | ESPFS_QUERY_WORDS), <,
                     reads);
    g_assert_cmpuint(work_of(files, 1, "\\w+ needle$", ESPFS_QUERY_PERL), <, reads);
}

static void test_line_number_reads_little(void)
{
    g_autoptr(GString) lines = g_string_new(NULL);
    append_copies(lines, "a line.\n", 8, 4 << 20);
    g_autoptr(EspfsArchive) archive = archive_of_text(lines);
    g_autoptr(EspfsResult) result = search(archive, "line", 0, (EspfsScope){0});
    size_t count;
    const EspfsResultFile *file = espfs_result_files(result, &count);
    g_auto(EspfsText) text = {.store = archive->store};
    espfs_text_open(&text, &(EspfsDocument){.content = file->content, .size = file->size}, false);
    g_assert_cmpuint(espfs_text_line_number(&text, 3000001), ==, 3000001 / 8 + 1);
    g_assert_cmpuint(text.window.end - text.window.start, <=, 16 << 10);
}

static void test_scopes(void)
{
    static const File files[] = {
        {"", NULL, 0, 0},
        {"a-b", "one two", 0, 0},
        {"a/b", "one two", 0, 0},
        {"a/c", "one", 0, 0},
        {"a/secret", "one two", 0, 0600},
        {"a/not-for-group", "one", 0, 0604},
        {"closed", NULL, 0, 0700},
        {"closed/deep/d", "one", 0, 0},
        {"unlisted", NULL, 0, 0711},
        {"unlisted/e", "two one", 0, 0},
    };
    g_autoptr(EspfsArchive) archive = build_archive(files, G_N_ELEMENTS(files));
    g_autoptr(EspfsResult) two = search(archive, "two", 0, (EspfsScope){0});
    g_assert_cmpuint(espfs_result_lower_bound(two, "a/"), ==, 1);
    g_assert_cmpuint(espfs_result_lower_bound(two, "z"), ==, 4);

    static const EspfsQueryFlags modes[] = {0, ESPFS_QUERY_CASELESS, ESPFS_QUERY_PERL};
    for (size_t i = 0; i < G_N_ELEMENTS(modes); i++) {
        const char *pattern = modes[i] == ESPFS_QUERY_PERL ? "\\w.e" : "one";
        EspfsScope scope = scope_at(archive, "a");
        assert_view(archive, pattern, modes[i], (EspfsScope){.public_only = true}, ESPFS_VIEW_FILES,
                    "a-b\na/b\na/c\n");
        assert_view(archive, pattern, modes[i], scope, ESPFS_VIEW_COUNT, "4\n");
        scope.within = two;
        assert_view(archive, pattern, modes[i], scope, ESPFS_VIEW_FILES, "b\nsecret\n");
        assert_view(archive, pattern, modes[i], scope_at(archive, "unlisted/e"), ESPFS_VIEW_OFFSETS,
                    "e:4\n");
    }

    EspfsScope scope = scope_at(archive, "closed/deep");
    scope.public_only = true;
    assert_view(archive, "one", 0, scope, ESPFS_VIEW_FILES, "");
    scope.public_root = scope.entry;
    assert_view(archive, "one", 0, scope, ESPFS_VIEW_FILES, "d\n");
    scope = scope_at(archive, "unlisted/e");
    scope.public_only = true;
    assert_view(archive, "one", 0, scope, ESPFS_VIEW_FILES, "e\n");
}

static void test_max_hits(void)
{
    g_autoptr(GString) text = g_string_new(NULL);
    append_copies(text, "aA", 2, 20000);
    g_autoptr(EspfsArchive) archive = archive_of_text(text);
    for (uint64_t most = 10; most <= 20000; most += 19990) {
        g_autoptr(EspfsResult) result =
            search(archive, ".", ESPFS_QUERY_PERL, (EspfsScope){.max_hits = most});
        g_assert_cmpuint(espfs_result_count(result), ==, 20000);
        size_t count;
        const EspfsResultFile *file = espfs_result_files(result, &count);
        uint64_t offsets[2];
        g_autoptr(GError) error = NULL;
        if (espfs_result_offsets(result, file, 19999, offsets, 2, &count, NULL, &error))
            g_assert_true(most == 20000 && count == 1 && offsets[0] == 19999);
        else
            g_assert_true(most == 10 && error->code == EFBIG);
    }
}

static void test_quoting(void)
{
    g_autoptr(GString) out = g_string_new(NULL);
    espfs_quote_path(out, "é a:b");
    espfs_quote_path(out, "é\n\"\\\001\177");
    g_assert_cmpstr(out->str, ==, "é a:b\"é\\n\\\"\\\\\\001\\177\"");
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/search/literals", test_literals);
    g_test_add_func("/search/mixed-cases", test_mixed_cases);
    g_test_add_func("/search/expressions", test_expressions);
    g_test_add_func("/search/long-line", test_long_line);
    g_test_add_func("/search/holes", test_holes);
    g_test_add_func("/search/runaway", test_runaway);
    g_test_add_func("/search/work", test_work);
    g_test_add_func("/search/line-number", test_line_number_reads_little);
    g_test_add_func("/search/scopes", test_scopes);
    g_test_add_func("/search/max-hits", test_max_hits);
    g_test_add_func("/search/quoting", test_quoting);
    return g_test_run();
}
