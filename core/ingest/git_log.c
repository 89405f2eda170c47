#include "core/ingest/git_log.h"

/* The words of a line of rev-list. */
enum {
    WORD_TIME,
    WORD_ID,
    WORD_PARENTS,
};

struct EspfsGitLog {
    const EspfsGit *git;
    const char *exclusions;
    GPtrArray *commits;   /* the words of each */
    GHashTable *unlisted; /* the same, by id */
};

EspfsGitLog *espfs_git_log_new(const EspfsGit *git, const char *exclusions)
{
    EspfsGitLog *log = g_new(EspfsGitLog, 1);
    *log =
        (EspfsGitLog){git, exclusions, g_ptr_array_new_with_free_func((GDestroyNotify)g_strfreev),
                      g_hash_table_new(g_str_hash, g_str_equal)};
    return log;
}

void espfs_git_log_free(EspfsGitLog *log)
{
    g_hash_table_unref(log->unlisted);
    g_ptr_array_unref(log->commits);
    g_free(log);
}

static int64_t time_of(char *const *words)
{
    return g_ascii_strtoll(words[WORD_TIME], NULL, 10);
}

/* Merges the commits from `middle` on with those before, by time. Each part keeps its order. */
static void merge_by_time(GPtrArray *commits, guint middle)
{
    g_autofree char ***earlier = g_memdup2(commits->pdata, middle * sizeof *earlier);
    for (guint first = 0, second = middle, out = 0; first < middle; out++)
        commits->pdata[out] =
            second < commits->len && time_of(commits->pdata[second]) < time_of(earlier[first])
                ? commits->pdata[second++]
                : earlier[first++];
}

bool espfs_git_log_add(EspfsGitLog *log, const char *range, const char *label, GError **error)
{
    static const char *const arguments[] = {
        "rev-list", "--reverse", "--date-order", "--timestamp", "--parents", "--stdin", NULL};
    g_autofree char *input = g_strconcat(log->exclusions, range, NULL);
    g_auto(GStrv) lines = espfs_git_run(log->git, arguments, input, label, NULL, error);
    const guint known = log->commits->len;
    for (char **line = lines; line && *line; line++) {
        g_auto(GStrv) words = g_strsplit(*line, " ", 0);
        if (!words[WORD_ID] || g_hash_table_contains(log->unlisted, words[WORD_ID]))
            continue;
        g_hash_table_insert(log->unlisted, words[WORD_ID], words);
        g_ptr_array_add(log->commits, g_steal_pointer(&words));
    }
    merge_by_time(log->commits, known);
    return lines != NULL;
}

/* Takes a commit out of the unlisted ones and puts it on the stack, if it is among them. */
static bool push(EspfsGitLog *log, GPtrArray *stack, const char *id)
{
    char **words = g_hash_table_lookup(log->unlisted, id);
    if (words) {
        g_hash_table_remove(log->unlisted, id);
        g_ptr_array_add(stack, words);
    }
    return words != NULL;
}

/* git has put each range in order, but a later range may hold the parents of an earlier one. */
void espfs_git_log_list(EspfsGitLog *log, EspfsGitLogFunc *func, void *data)
{
    g_autoptr(GPtrArray) stack = g_ptr_array_new();
    for (guint i = 0; i < log->commits->len; i++) {
        push(log, stack, ((char **)log->commits->pdata[i])[WORD_ID]);
        while (stack->len > 0) {
            char **words = stack->pdata[stack->len - 1], **parent = words + WORD_PARENTS;
            while (*parent && !push(log, stack, *parent))
                parent++;
            if (*parent)
                continue;
            g_ptr_array_remove_index(stack, stack->len - 1);
            func(data, words[WORD_ID], time_of(words));
        }
    }
}
