#include "tests/support/exercise.h"

#include "core/archive/verify.h"
#include "core/history/counts.h"
#include "core/history/versions.h"
#include "core/present/view.h"

#include <inttypes.h>

enum {
    MAX_ENTRIES = 2000,
    MAX_BYTES = 1 << 20,
};

typedef bool Question(EspfsArchive *archive, uint64_t subject, GString *answer, GError **error);

static bool ask_metadata(EspfsArchive *archive, uint64_t entry, GString *answer, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(archive->tree);
    const EspfsStat stat = espfs_tree_stat(archive->tree, &probe, entry);
    const uint64_t fields[] = {
        stat.inode, stat.size, stat.data_size, (uint64_t)stat.mtime, stat.mtime_nsec,   stat.mode,
        stat.nlink, stat.uid,  stat.gid,       stat.device_major,    stat.device_minor, stat.binary,
    };
    g_string_append_len(answer, (const char *)fields, sizeof fields);

    char target[ESPFS_MAX_TARGET + 1];
    if (S_ISLNK(stat.mode) && espfs_tree_target(archive->tree, &probe, entry, target))
        g_string_append(answer, target);

    size_t count;
    g_autofree EspfsXattr *xattrs = espfs_tree_xattrs(archive->tree, &probe, entry, &count);
    for (size_t i = 0; i < count; i++)
        g_string_append_len(g_string_append(answer, xattrs[i].name), (const char *)xattrs[i].value,
                            (gssize)xattrs[i].size);
    return espfs_probe_end(&probe, error);
}

static bool ask_place(EspfsArchive *archive, uint64_t entry, GString *answer, GError **error)
{
    const EspfsTree *tree = archive->tree;
    EspfsProbe probe = espfs_tree_probe(tree);
    char name[ESPFS_MAX_NAME + 1];
    espfs_tree_name(tree, &probe, entry, name);
    espfs_tree_path(tree, &probe, ESPFS_ROOT, entry, answer);
    const uint64_t parent = espfs_tree_parent(tree, &probe, entry);
    const EspfsEntryRange children = espfs_tree_children(tree, &probe, entry);
    const EspfsEntryRange below = espfs_tree_below(tree, &probe, entry);
    if (!espfs_probe_end(&probe, error))
        return false;

    g_assert_true(entry == ESPFS_ROOT || (parent < entry && name[0] && !strchr(name, '/')));
    g_assert_true(children.first == children.end || children.first > entry);
    g_assert_cmpuint(below.end, <=, espfs_tree_count(tree));

    uint64_t found = ESPFS_NO_ENTRY;
    g_autoptr(GError) cause = NULL;
    if (!espfs_tree_resolve(tree, ESPFS_ROOT, answer->str, ESPFS_RESOLVE_FOLLOW, &found, &cause) &&
        cause->code == EBADMSG) {
        g_propagate_error(error, g_steal_pointer(&cause));
        return false;
    }
    const uint64_t fields[] = {parent, children.first, children.end, below.end, found};
    g_string_append_len(answer, (const char *)fields, sizeof fields);
    return true;
}

static bool ask_bytes(EspfsArchive *archive, uint64_t entry, GString *answer, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(archive->tree);
    const EspfsStat stat = espfs_tree_stat(archive->tree, &probe, entry);
    if (!espfs_probe_end(&probe, error))
        return false;
    if (!S_ISREG(stat.mode) || stat.size == 0)
        return true;

    const size_t size = MIN(stat.size, MAX_BYTES);
    const size_t cut = size / 3;
    char *bytes = g_string_set_size(answer, size)->str;
    bool hole;
    uint64_t end;
    const EspfsLineMark mark =
        espfs_store_line_mark(archive->store, &probe, stat.content, size - 1);
    if (!espfs_store_read(archive->store, stat.content, cut, bytes + cut, size - cut, error) ||
        !espfs_store_read(archive->store, stat.content, 0, bytes, cut, error) ||
        !espfs_store_span(archive->store, stat.content, cut, &hole, &end, error) ||
        !espfs_probe_end(&probe, error))
        return false;
    g_assert_true(cut < end && end <= stat.size && mark.offset < size);
    g_string_append_printf(answer, "%d %" PRIu64 " %" PRIu64, hole, end, mark.newlines);
    return true;
}

static EspfsWalkStep note_visit(void *answer, const EspfsVisit *visit, GError **error G_GNUC_UNUSED)
{
    g_string_append_printf(answer, "%s %" PRIu64 "\n", visit->path, visit->stat.size);
    return ESPFS_WALK_CONTINUE;
}

static bool ask_walk(EspfsArchive *archive, uint64_t entry, GString *answer, GError **error)
{
    const EspfsVisitor visitor = {.visit = note_visit, .data = answer};
    return espfs_tree_walk(archive->tree, entry, &visitor, error);
}

static const struct {
    const char *pattern;
    EspfsQueryFlags flags;
    EspfsView view;
} searches[] = {
    {"q", 0, ESPFS_VIEW_COUNT},
    {"aaa", 0, ESPFS_VIEW_FILES},
    {"needle", 0, ESPFS_VIEW_OFFSETS},
    {"the quick brown fox jumps over the lazy dog\nneedle", 0, ESPFS_VIEW_OFFSETS},
    {"00000000", ESPFS_QUERY_HEX, ESPFS_VIEW_COUNT},
    {"NEEDLE", ESPFS_QUERY_CASELESS | ESPFS_QUERY_WORDS, ESPFS_VIEW_COUNT},
    {"version [0-9]", ESPFS_QUERY_PERL, ESPFS_VIEW_LINES},
};

static bool take_text(void *answer, const void *bytes, size_t size, GError **error G_GNUC_UNUSED)
{
    g_string_append_len(answer, bytes, (gssize)size);
    return true;
}

static bool ask_search(EspfsArchive *archive, uint64_t i, GString *answer, GError **error)
{
    const char *pattern = searches[i].pattern;
    g_autoptr(EspfsQuery) query =
        espfs_query_new(pattern, strlen(pattern), searches[i].flags, NULL);
    g_autoptr(EspfsResult) result = espfs_search(archive, query, &(EspfsScope){0}, NULL, error);
    const EspfsSink sink = {take_text, answer};
    return result && espfs_view_write(result, searches[i].view, &sink, NULL, error);
}

static bool ask_history(EspfsArchive *archive, uint64_t public_only, GString *answer,
                        GError **error)
{
    const EspfsAudience audience = {ESPFS_ROOT, public_only, .brief = public_only};
    g_autoptr(EspfsQuery) query = espfs_query_new("version", strlen("version"), 0, NULL);
    g_autoptr(EspfsHistory) history = espfs_history_open(archive, &audience, error);
    g_autoptr(GArray) shifts = history ? espfs_shifts(history, query, "", NULL, error) : NULL;
    g_autoptr(GArray) versions =
        shifts ? espfs_versions_of_path(history, "", !public_only, NULL, error) : NULL;
    if (!versions)
        return false;
    for (guint i = 0; i < shifts->len; i++)
        espfs_append_shift(answer, &g_array_index(shifts, EspfsShift, i));
    for (guint i = 0; i < versions->len; i++)
        g_string_append_c(answer, g_array_index(versions, EspfsVersion, i).status);
    return true;
}

static void ask(EspfsArchive *archive, Question *question, uint64_t subject, GPtrArray *answers)
{
    g_autoptr(GString) answer = g_string_new(NULL);
    g_autoptr(GError) error = NULL;
    const bool answered = question(archive, subject, answer, &error);
    g_assert_true(answered == !error);
    g_ptr_array_add(answers, answered ? g_steal_pointer(&answer) : NULL);
}

static void free_answer(void *answer)
{
    if (answer)
        g_string_free(answer, true);
}

GPtrArray *exercise(EspfsArchive *archive)
{
    GPtrArray *answers = g_ptr_array_new_with_free_func(free_answer);
    for (uint64_t entry = 0; entry < espfs_tree_count(archive->tree); entry++) {
        ask(archive, ask_metadata, entry, answers);
        ask(archive, ask_place, entry, answers);
        ask(archive, ask_bytes, entry, answers);
    }
    ask(archive, ask_walk, ESPFS_ROOT, answers);
    for (size_t i = 0; i < G_N_ELEMENTS(searches); i++)
        ask(archive, ask_search, i, answers);
    ask(archive, ask_history, false, answers);
    ask(archive, ask_history, true, answers);
    return answers;
}

static void count_damage(void *count, const char *path G_GNUC_UNUSED, const GError *cause)
{
    g_assert_nonnull(cause);
    ++*(size_t *)count;
}

bool is_sound(EspfsArchive *archive)
{
    size_t reports = 0;
    const bool sound = espfs_archive_verify(archive, 1, &(EspfsDamageSink){count_damage, &reports});
    g_assert_true(sound == (reports == 0));
    return sound;
}

/* A few bytes of a valid archive can stand for terabytes. */
static bool is_modest(const EspfsArchive *archive)
{
    uint64_t total = 0;
    for (uint32_t content = 0; content < espfs_store_count(archive->store); content++) {
        EspfsProbe probe = espfs_tree_probe(archive->tree);
        const uint64_t size = espfs_store_info(archive->store, &probe, content).size;
        total += MIN(size, MAX_BYTES);
    }
    return total < MAX_BYTES && espfs_tree_count(archive->tree) <= MAX_ENTRIES;
}

bool cross_examine(const char *path)
{
    g_autoptr(EspfsArchive) archive = espfs_archive_open(path, 1 << 20, NULL);
    if (!archive)
        return false;

    EspfsStoreSummary store;
    EspfsTreeSummary tree;
    const bool summarised = espfs_store_summarise(archive->store, &store, NULL) &&
                            espfs_tree_summarise(archive->tree, &tree, NULL);
    if (!is_modest(archive))
        return false;

    g_autoptr(GPtrArray) answers = exercise(archive);
    const bool sound = is_sound(archive);
    g_assert_true(!sound || (summarised && !g_ptr_array_find(answers, NULL, NULL)));
    return sound;
}
