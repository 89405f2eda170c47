#include "core/present/grep.h"

#include "core/base/parallel.h"
#include "core/present/excerpts.h"
#include "core/search/region.h"

struct EspfsGrep {
    EspfsGrepOptions options;
    EspfsPlan *plan;
    EspfsFileList list;
    EspfsExcerpts *excerpts;
    unsigned threads;
    EspfsMatcher **matchers; /* by worker, made on first need */
};

/* Whether the index alone shows that some line matches. */
static bool surely_matches(const EspfsGrep *grep, uint32_t content, bool nul_ends_line)
{
    size_t count;
    const EspfsLead *leads = espfs_plan_leads(grep->plan, content, &count);
    for (size_t i = 0; i < count; i++) {
        const EspfsLiteral *literal = grep->plan->query->patterns[leads[i].pattern].literal;
        if (leads[i].sure_length > 0 && !(nul_ends_line && espfs_literal_nul_count(literal) > 0))
            return true;
    }
    return false;
}

static bool pick_lines(void *data, unsigned worker, const EspfsResultFile *file,
                       const EspfsPieceSink *sink, uint64_t *count, GError **error)
{
    EspfsGrep *grep = data;
    *count = 0;
    if (file->binary && grep->plan->query->flags & ESPFS_QUERY_TEXT_ONLY)
        return true;

    EspfsLineChoice selection = grep->options.selection;
    if (!grep->matchers[worker])
        grep->matchers[worker] =
            espfs_matcher_new(grep->plan, selection.show <= ESPFS_SHOW_LINES, NULL);
    const bool binary = file->binary && !grep->options.binary_as_text;
    if (binary && selection.show != ESPFS_SHOW_NOTHING) {
        selection.show = ESPFS_SHOW_NOTHING;
        selection.max_count = MIN(selection.max_count, 1);
    }
    if (selection.show == ESPFS_SHOW_NOTHING && selection.max_count == 1 && !selection.invert &&
        surely_matches(grep, file->content, binary)) {
        *count = 1;
        return true;
    }
    EspfsText *text = espfs_matcher_open(grep->matchers[worker], file->content, file->size, binary);
    *count = espfs_pick_lines(grep->matchers[worker], text, &selection, sink);
    return espfs_text_finish(text, file->path, error);
}

static bool list_root(EspfsGrep *grep, EspfsArchive *archive, const EspfsGrepRoot *root,
                      GError **error)
{
    const EspfsGrepOptions *options = &grep->options;
    const bool all = options->every_file || options->selection.invert;
    g_auto(EspfsFileList) found = {0};
    espfs_file_list_init(&found);
    if (!espfs_region_list(archive, &(EspfsRegion){.entry = root->entry}, all ? NULL : grep->plan,
                           NULL, &found, error))
        return false;

    g_autoptr(GString) path = g_string_new(root->path);
    while (path->len > 1 && g_str_has_suffix(path->str, "//"))
        g_string_truncate(path, path->len - 1);
    if (path->len > 0 && !g_str_has_suffix(path->str, "/"))
        g_string_append_c(path, '/');
    const size_t prefix = path->len;
    for (guint i = 0; i < found.files->len; i++) {
        EspfsResultFile file = g_array_index(found.files, EspfsResultFile, i);
        if (file.entry == root->entry)
            file.path = root->path;
        else if (!options->wants || options->wants(options->data, file.path))
            file.path = g_string_append(g_string_truncate(path, prefix), file.path)->str;
        else
            continue;
        espfs_file_list_add(&grep->list, file);
    }
    return true;
}

EspfsGrep *espfs_grep_new(EspfsArchive *archive, EspfsQuery *query, const EspfsGrepRoot *roots,
                          size_t count, const EspfsGrepOptions *options, GError **error)
{
    g_autoptr(EspfsGrep) grep = g_new0(EspfsGrep, 1);
    grep->options = *options;
    grep->threads = espfs_processors();
    grep->matchers = g_new0(EspfsMatcher *, grep->threads);
    espfs_file_list_init(&grep->list);

    g_autofree EspfsRegion *regions = g_new0(EspfsRegion, count);
    for (size_t i = 0; i < count; i++)
        regions[i].entry = roots[i].entry;
    grep->plan = espfs_regions_plan(archive, query, regions, count, NULL, NULL);
    /* Damage fails a search of the index as a whole. A scan fails only in the files it reaches. */
    if (!grep->plan)
        grep->plan = espfs_plan_new(archive->store, query, 0, &(EspfsFindOptions){0}, error);
    if (!grep->plan)
        return NULL;
    for (size_t i = 0; i < count; i++)
        if (!list_root(grep, archive, &roots[i], error))
            return NULL;

    size_t file_count;
    const EspfsResultFile *files = espfs_grep_files(grep, &file_count);
    grep->excerpts = espfs_excerpts_new(files, file_count, grep->threads, pick_lines, grep);
    return g_steal_pointer(&grep);
}

void espfs_grep_free(EspfsGrep *grep)
{
    if (!grep)
        return;
    espfs_excerpts_free(grep->excerpts);
    for (unsigned i = 0; i < grep->threads; i++)
        espfs_matcher_free(grep->matchers[i]);
    g_free(grep->matchers);
    espfs_file_list_clear(&grep->list);
    espfs_plan_free(grep->plan);
    g_free(grep);
}

const EspfsResultFile *espfs_grep_files(const EspfsGrep *grep, size_t *count)
{
    *count = grep->list.files->len;
    return (const EspfsResultFile *)grep->list.files->data;
}

bool espfs_grep_file(EspfsGrep *grep, size_t index, const EspfsPieceSink *sink, uint64_t *count,
                     GError **error)
{
    return espfs_excerpts_play(grep->excerpts, index, sink, count, error);
}
