#include "core/ingest/git_revisions.h"

#include "core/base/path.h"
#include "core/ingest/git_log.h"

#include <errno.h>
#include <fnmatch.h>
#include <string.h>
#include <time.h>

#define TAGS "refs/tags/"
#define BRANCHES "refs/heads/"

enum {
    MAX_TEXT = 1 << 20, /* that is looked at in a commit or a tag */
    NAME_DIGITS = 12,
    MAX_GIT_MEMORY = 192 << 20,
};

EspfsRepository *espfs_repository_open(const char *path, uint64_t memory, GError **error)
{
    const EspfsGit git = {path, MIN(memory / 8, MAX_GIT_MEMORY)};
    if (!espfs_git_check(&git, error))
        return NULL;
    EspfsRepository *repository = g_new(EspfsRepository, 1);
    repository->git = git;
    repository->objects = espfs_git_objects_new(&repository->git);
    return repository;
}

void espfs_repository_free(EspfsRepository *repository)
{
    espfs_git_objects_free(repository->objects);
    g_free(repository);
}

static void free_revision(EspfsRevision *revision)
{
    g_free(revision->name);
    g_free(revision->subject);
    g_strfreev(revision->parents);
    g_free(revision);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsRevision, free_revision)

static GPtrArray *new_revisions(void)
{
    return g_ptr_array_new_with_free_func((GDestroyNotify)free_revision);
}

/* The value of a header of a commit or a tag, or "". `key` ends with a blank. */
static char *header_of(const char *text, const char *key)
{
    for (const char *line = text; *line && *line != '\n';) {
        const char *end = strchrnul(line, '\n');
        if (g_str_has_prefix(line, key))
            return g_strndup(line + strlen(key), (size_t)(end - line) - strlen(key));
        line = end + (*end != '\0');
    }
    return g_strdup("");
}

static int64_t time_of(const char *text, const char *role)
{
    g_autofree char *person = header_of(text, role);
    const char *after = strrchr(person, '>');
    return after ? g_ascii_strtoll(after + 1, NULL, 10) : 0;
}

/* As git's %s: the first paragraph on one line, in UTF-8 if its encoding is known. */
static char *subject_of(const char *commit)
{
    g_autoptr(GString) subject = g_string_new(NULL);
    for (const char *line = strstr(commit, "\n\n"); line && *line;) {
        const char *end = strchrnul(++line, '\n'), *last = end;
        while (last > line && strchr(" \t\r", last[-1]))
            last--;
        if (last == line && subject->len > 0)
            break;
        if (subject->len > 0)
            g_string_append_c(subject, ' ');
        g_string_append_len(subject, line, last - line);
        line = end;
    }
    g_autofree char *encoding = header_of(commit, "encoding ");
    char *utf8 =
        *encoding ? g_convert(subject->str, -1, "UTF-8", encoding, NULL, NULL, NULL) : NULL;
    return utf8 ? utf8 : g_strdup(subject->str);
}

/* Copies a header that names an object. */
static bool read_id(const char *text, const char *key, const char *label,
                    char id[ESPFS_GIT_HEX_SIZE], GError **error)
{
    g_autofree char *value = header_of(text, key);
    g_strlcpy(id, value, ESPFS_GIT_HEX_SIZE);
    return (*id && !id[strspn(id, "0123456789abcdef")]) ||
           espfs_fail(error, EIO, "%s: has no valid '%s' line", label, key);
}

static GString *read_object(EspfsRepository *repository, const char *name, const char *label,
                            EspfsGitType type, EspfsGitObject *object, GError **error)
{
    espfs_git_ask(repository->objects, name);
    return espfs_git_answer(repository->objects, label, type, object, error)
               ? espfs_git_content(object, MAX_TEXT, error)
               : NULL;
}

/* In a shallow clone rev-list hides some, which the archive may have all the same. */
static GStrv parents_of(const char *commit)
{
    static const char key[] = "\nparent ";
    g_autoptr(GStrvBuilder) parents = g_strv_builder_new();
    for (const char *at = strchrnul(commit, '\n'); g_str_has_prefix(at, key);) {
        g_autofree char *id = header_of(at + 1, key + 1);
        g_strv_builder_add(parents, id);
        at = strchrnul(at + 1, '\n');
    }
    return g_strv_builder_end(parents);
}

static bool parse_commit(EspfsRevision *revision, const char *text, GError **error)
{
    revision->subject = subject_of(text);
    revision->parents = parents_of(text);
    return read_id(text, "tree ", revision->name, revision->tree, error);
}

bool espfs_revision_load(EspfsRepository *repository, EspfsRevision *revision, GError **error)
{
    if (revision->tree[0])
        return true;
    EspfsGitObject object;
    g_autoptr(GString) text =
        read_object(repository, revision->id, revision->name, ESPFS_GIT_COMMIT, &object, error);
    return text && parse_commit(revision, text->str, error);
}

/* Follows `start` through any tags. Fails with ENOTDIR if they lead to a blob. */
static EspfsRevision *resolve(EspfsRepository *repository, const char *start, const char *name,
                              GError **error)
{
    g_autoptr(EspfsRevision) revision = g_new0(EspfsRevision, 1);
    revision->name = g_strdup(name);
    revision->kind = ESPFS_SNAPSHOT_NAMED;
    for (const char *next = start;; next = revision->id) {
        EspfsGitObject object;
        g_autoptr(GString) text =
            read_object(repository, next, name, ESPFS_GIT_ANY, &object, error);
        if (!text)
            return NULL;
        memcpy(revision->id, object.id, sizeof object.id);
        switch (object.type) {
        case ESPFS_GIT_COMMIT:
            revision->time = time_of(text->str, "committer ");
            return parse_commit(revision, text->str, error) ? g_steal_pointer(&revision) : NULL;
        case ESPFS_GIT_TREE:
            memcpy(revision->tree, object.id, sizeof object.id);
            return g_steal_pointer(&revision);
        case ESPFS_GIT_TAG:
            if (next == start)
                revision->time = time_of(text->str, "tagger ");
            if (!read_id(text->str, "object ", name, revision->id, error))
                return NULL;
            break;
        default:
            espfs_fail(error, ENOTDIR, "%s: is neither a commit nor a tree", name);
            return NULL;
        }
    }
}

static bool is_commit(const EspfsRevision *revision)
{
    return strcmp(revision->id, revision->tree) != 0;
}

typedef struct {
    EspfsRepository *repository;
    const EspfsRevisionChoice *choice;
    const EspfsReporter *reporter;
    GPtrArray *named;
    GPtrArray *ranges;   /* of operands */
    GString *exclusions; /* the operands "^A", a line each */
} Chooser;

static bool looks_like_range(const char *operand)
{
    return strstr(operand, "..") || strstr(operand, "^-") || g_str_has_suffix(operand, "^!") ||
           g_str_has_suffix(operand, "^@");
}

static bool choose_operand(Chooser *chooser, const char *operand, GError **error)
{
    if (!*operand || *operand == '-' || strpbrk(operand, "\r\n"))
        return espfs_fail(error, EINVAL, "%s: is not a revision", operand);
    if (*operand == '^') {
        g_string_append_printf(chooser->exclusions, "%s\n", operand);
        return true;
    }
    /* What looks like a range can also be a path or a search, as "HEAD:a..b" is. */
    g_autoptr(GError) cause = NULL;
    EspfsRevision *revision = NULL;
    if (!looks_like_range(operand) || strpbrk(operand, ":{"))
        revision = resolve(chooser->repository, operand, operand, &cause);
    if (revision) {
        g_ptr_array_add(chooser->named, revision);
    } else if (looks_like_range(operand)) {
        g_ptr_array_add(chooser->ranges, g_strdup(operand));
    } else {
        g_propagate_error(error, g_steal_pointer(&cause));
        return false;
    }
    return true;
}

static bool has_tree(EspfsRepository *repository, const EspfsRevision *revision, GError **error)
{
    EspfsGitObject tree;
    g_autoptr(GString) entries =
        read_object(repository, revision->tree, revision->name, ESPFS_GIT_TREE, &tree, error);
    return entries != NULL;
}

/* Adds the reference to `found`, or reports why not. If history is wanted, one that leads to a tree
 * or a blob has nothing to lose. */
static void choose_reference(const Chooser *chooser, const char *id, const char *name,
                             GPtrArray *found)
{
    const bool history = chooser->choice->commits;
    g_autoptr(GError) cause = NULL;
    g_autoptr(EspfsRevision) revision = resolve(chooser->repository, id, name, &cause);
    if (revision &&
        (history ? is_commit(revision) : has_tree(chooser->repository, revision, &cause)))
        g_ptr_array_add(found, g_steal_pointer(&revision));
    if (!cause || (history && cause->code == ENOTDIR))
        return;

    if (cause->code == ENOTDIR)
        espfs_warn(chooser->reporter, "%s: left out, as it is neither a commit nor a tree", name);
    else if (cause->code == ENOENT)
        espfs_warn(chooser->reporter, "%s: left out, as it leads to a missing object", name);
    else
        espfs_warn(chooser->reporter, "%s; left out", cause->message);
}

static bool glob_matches(const char *glob, const char *name)
{
    return fnmatch(glob, name, 0) == 0 || espfs_path_within(name, glob) ||
           (g_str_has_suffix(glob, "/") && g_str_has_prefix(name, glob));
}

/* Sets used[i] for each glob that matches. */
static bool is_selected(const char *const *globs, const char *name, bool *used)
{
    bool selected = false;
    for (size_t i = 0; globs[i]; i++)
        if (glob_matches(globs[i], name))
            selected = used[i] = true;
    return selected;
}

/* Adds to `found` the references below `prefix` that match. One that has the name of another
 * revision is told from it as git would, as "heads/NAME". */
static bool choose_references(const Chooser *chooser, const char *prefix, const char *const *globs,
                              GPtrArray *found, GError **error)
{
    if (!globs[0])
        return true;
    const EspfsGit *git = &chooser->repository->git;
    const char *const arguments[] = {"for-each-ref", "--format=%(objectname) %(refname)", prefix,
                                     NULL};
    g_auto(GStrv) complaints = NULL;
    g_auto(GStrv) lines = espfs_git_run(git, arguments, "", git->path, &complaints, error);
    if (!lines)
        return false;

    g_autoptr(GHashTable) tags = g_hash_table_new(g_str_hash, g_str_equal);
    for (guint i = 0; i < found->len; i++)
        g_hash_table_add(tags, ((EspfsRevision *)found->pdata[i])->name);
    size_t count = 0;
    while (globs[count])
        count++;
    g_autofree bool *used = g_new0(bool, count);
    for (char **line = complaints; *line; line++) {
        const char *broken = g_str_has_prefix(*line, "warning: ") ? strstr(*line, prefix) : NULL;
        if (broken && is_selected(globs, broken + strlen(prefix), used))
            espfs_warn(chooser->reporter, "%s: left out, as it is a broken reference",
                       broken + strlen(prefix));
    }
    for (char **line = lines; *line; line++) {
        char *blank = strchr(*line, ' ');
        if (!blank || !g_str_has_prefix(blank + 1, prefix))
            continue;
        *blank = '\0';
        const char *name = blank + 1 + strlen(prefix);
        if (is_selected(globs, name, used))
            choose_reference(chooser, *line,
                             g_hash_table_contains(tags, name) ? blank + 1 + strlen("refs/") : name,
                             found);
    }
    for (size_t i = 0; i < count; i++) {
        g_autofree char *note = g_strdup_printf("%s: matches nothing in %s", globs[i], prefix);
        if (!used[i] && strcmp(globs[i], "*") != 0)
            espfs_note(chooser->reporter, note);
    }
    return true;
}

/* A HEAD whose branch has no commit yet is passed over in silence. */
static void choose_head(const Chooser *chooser)
{
    const EspfsGit *git = &chooser->repository->git;
    const char *const arguments[] = {"rev-parse", "--quiet", "--verify", "HEAD", NULL};
    g_auto(GStrv) complaints = NULL;
    g_auto(GStrv) id = espfs_git_run(git, arguments, "", "HEAD", &complaints, NULL);
    if (id && id[0])
        choose_reference(chooser, id[0], "HEAD", chooser->named);
    else if (complaints && complaints[0])
        espfs_warn(chooser->reporter, "HEAD: left out, as it is a broken reference");
}

static int by_time(const void *left, const void *right)
{
    const EspfsRevision *first = *(EspfsRevision *const *)left;
    const EspfsRevision *second = *(EspfsRevision *const *)right;
    if (first->time != second->time)
        return first->time < second->time ? -1 : 1;
    return strcmp(first->name, second->name);
}

/* Whether an operand has brought this reference already. */
static bool is_operand(const Chooser *chooser, const EspfsRevision *reference, guint operands)
{
    for (guint i = 0; i < operands; i++) {
        const EspfsRevision *other = chooser->named->pdata[i];
        if (strcmp(other->name, reference->name) == 0 && strcmp(other->id, reference->id) == 0)
            return true;
    }
    return false;
}

static bool choose_named(Chooser *chooser, GError **error)
{
    static const char *const all[] = {"*", NULL};
    const EspfsRevisionChoice *choice = chooser->choice;
    for (const char *const *operand = choice->operands; *operand; operand++)
        if (!choose_operand(chooser, *operand, error))
            return false;

    const guint operands = chooser->named->len;
    const bool by_default =
        operands == 0 && chooser->ranges->len == 0 && !choice->tags[0] && !choice->branches[0];
    g_autoptr(GPtrArray) found = new_revisions();
    if (!choose_references(chooser, TAGS, by_default ? all : choice->tags, found, error) ||
        !choose_references(chooser, BRANCHES, choice->branches, found, error))
        return false;
    /* So that revisions that are alike are packed one after another. */
    g_ptr_array_sort(found, by_time);
    g_ptr_array_set_free_func(found, NULL);
    for (guint i = 0; i < found->len; i++) {
        if (is_operand(chooser, found->pdata[i], operands))
            free_revision(found->pdata[i]);
        else
            g_ptr_array_add(chooser->named, found->pdata[i]);
    }
    if (!by_default)
        return true;
    choose_head(chooser);
    return chooser->named->len > 0 ||
           espfs_fail(error, ENOENT, "%s: has no tag, and no commit at HEAD",
                      chooser->repository->git.path);
}

static void add_commit(void *revisions, const char *id, int64_t time)
{
    const time_t seconds = time;
    struct tm fields;
    char date[64] = "00000000-000000";
    if (gmtime_r(&seconds, &fields))
        strftime(date, sizeof date, "%Y%m%d-%H%M%S", &fields);

    EspfsRevision *revision = g_new0(EspfsRevision, 1);
    revision->name = g_strdup_printf("%s-%.*s", date, NAME_DIGITS, id);
    revision->kind = ESPFS_SNAPSHOT_COMMIT;
    revision->time = time;
    g_strlcpy(revision->id, id, sizeof revision->id);
    g_ptr_array_add(revisions, revision);
}

GPtrArray *espfs_revisions_choose(EspfsRepository *repository, const EspfsRevisionChoice *choice,
                                  const EspfsReporter *reporter, GError **error)
{
    g_autoptr(GPtrArray) named = new_revisions();
    g_autoptr(GPtrArray) ranges = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GString) exclusions = g_string_new(NULL);
    Chooser chooser = {repository, choice, reporter, named, ranges, exclusions};
    if (!choose_named(&chooser, error))
        return NULL;

    g_autoptr(EspfsGitLog) log = espfs_git_log_new(&repository->git, exclusions->str);
    g_autoptr(GString) tips = g_string_new(NULL);
    const bool history = choice->commits || (exclusions->len > 0 && ranges->len == 0);
    for (guint i = 0; history && i < named->len; i++) {
        const EspfsRevision *revision = named->pdata[i];
        if (!is_commit(revision)) {
            espfs_fail(error, EINVAL, "%s: is a tree, which has no history", revision->name);
            return NULL;
        }
        g_string_append_printf(tips, "%s\n", revision->id);
    }
    if (tips->len > 0 && !espfs_git_log_add(log, tips->str, repository->git.path, error))
        return NULL;
    for (guint i = 0; i < ranges->len; i++)
        if (!espfs_git_log_add(log, ranges->pdata[i], ranges->pdata[i], error))
            return NULL;
    if (history)
        g_ptr_array_set_size(named, 0);
    espfs_git_log_list(log, add_commit, named);
    return g_steal_pointer(&named);
}
