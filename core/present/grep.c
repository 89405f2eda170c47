#include "core/present/grep.h"

#include "core/base/parallel.h"
#include "core/present/excerpts.h"
#include "core/search/region.h"

enum {
    FEW_LINES = 16
};

/* The files to search at or below one root. */
typedef struct {
    const EspfsGrep *grep;
    const EspfsGrepRoot *root;
} Choice;

struct EspfsGrep {
    EspfsArchive *archive;
    EspfsGrepOptions options;
    bool text_only;
    EspfsDecoding *decoding;
    size_t root_count;
    Choice *choices;
    EspfsRegion *regions; /* of those */
    GString *path;        /* scratch for those */
    EspfsPlan *plan;
    EspfsFileList list;
    EspfsExcerpts *excerpts;
    unsigned threads;
    EspfsMatcher **matchers; /* by worker, made on first need */
};

/* One file whose lines are being picked. */
typedef struct {
    const EspfsGrep *grep;
    EspfsMatcher *matcher;
    const EspfsPieceSink *sink;
} Picking;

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

static bool end_document(const EspfsPieceSink *sink, uint64_t count, bool withheld, GError **error)
{
    const EspfsPiece end = {.kind = ESPFS_PIECE_END, .count = count, .withheld = withheld};
    return sink->take(sink->data, &end, error);
}

static bool pick_document(void *data, const EspfsDocument *document, GError **error)
{
    const Picking *picking = data;
    const EspfsGrep *grep = picking->grep;
    const EspfsPieceSink *sink = picking->sink;
    if (document->member && !espfs_emit_note(ESPFS_PIECE_MEMBER, document->member, sink, error))
        return false;
    if (document->failure)
        return espfs_emit_note(ESPFS_PIECE_FAILURE, document->failure, sink, error);
    if (document->binary && grep->text_only)
        return end_document(sink, 0, false, error);

    EspfsLineChoice selection = grep->options.selection;
    const bool binary = document->binary && !grep->options.binary_as_text;
    if (binary && selection.show != ESPFS_SHOW_NOTHING) {
        selection.show = ESPFS_SHOW_NOTHING;
        selection.max_count = MIN(selection.max_count, 1);
    }
    const bool spans_lines = grep->plan->query->spans_lines;
    const bool nul_ends_line = binary && !spans_lines;
    const bool as_stored = !document->spool && document->skipped == 0;
    if (selection.show == ESPFS_SHOW_NOTHING && selection.max_count == 1 && !selection.invert &&
        !selection.count_matches && as_stored &&
        surely_matches(grep, document->content, nul_ends_line))
        return end_document(sink, 1, binary, error);
    EspfsText *text = espfs_matcher_open(picking->matcher, document, nul_ends_line);
    const uint64_t count = espfs_pick_lines(picking->matcher, text, spans_lines, &selection, sink);
    return espfs_text_finish(text, error) && end_document(sink, count, binary, error);
}

static bool pick_lines(void *data, unsigned worker, const EspfsResultFile *file,
                       const EspfsPieceSink *sink, GError **error)
{
    EspfsGrep *grep = data;
    const EspfsLineChoice *selection = &grep->options.selection;
    if (!selection->invert && !espfs_plan_may_match(grep->plan, file->content))
        return end_document(sink, 0, false, error);
    if (!grep->matchers[worker]) {
        const bool any_end = selection->show <= ESPFS_SHOW_LINES && !selection->count_matches &&
                             !grep->plan->query->spans_lines;
        grep->matchers[worker] = espfs_matcher_new(grep->plan, any_end, NULL);
    }
    Picking picking = {grep, grep->matchers[worker], sink};
    const EspfsDocument stored = {
        .content = file->content, .size = file->size, .binary = file->binary};
    return espfs_decoding_read(grep->decoding, &stored,
                               &(EspfsDocumentSink){pick_document, &picking}, NULL, error) ||
           espfs_blame_file(file->path, error);
}

/* Tells the index which files are of no use, so that it need not read them. */
static bool is_chosen(const void *data, EspfsProbe *probe, uint64_t file)
{
    const Choice *choice = data;
    const EspfsGrep *grep = choice->grep;
    const EspfsTree *tree = grep->archive->tree;
    if (grep->options.wants && file != choice->root->entry) {
        espfs_tree_path(tree, probe, choice->root->entry, file, g_string_truncate(grep->path, 0));
        if (!grep->options.wants(grep->options.data, choice->root, grep->path->str))
            return false;
    }
    if (!grep->text_only)
        return true;
    const EspfsStat stat = espfs_tree_stat(tree, probe, file);
    return !stat.binary || espfs_decoding_converts(grep->decoding, stat.content);
}

static bool list_root(EspfsGrep *grep, const EspfsGrepRoot *root, GError **error)
{
    const EspfsGrepOptions *options = &grep->options;
    const bool all = options->every_file || options->selection.invert;
    g_auto(EspfsFileList) found = {0};
    espfs_file_list_init(&found);
    if (!espfs_region_list(grep->archive, &(EspfsRegion){.entry = root->entry},
                           all ? NULL : grep->plan, NULL, &found, error))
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
        else if (!options->wants || options->wants(options->data, root, file.path))
            file.path = g_string_append(g_string_truncate(path, prefix), file.path)->str;
        else
            continue;
        espfs_file_list_add(&grep->list, file);
    }
    return true;
}

static void keep_last_holders(GArray *files)
{
    g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
    guint first = files->len;
    for (guint i = files->len; i-- > 0;) {
        const EspfsResultFile file = g_array_index(files, EspfsResultFile, i);
        if (g_hash_table_add(seen, GUINT_TO_POINTER(file.content)))
            g_array_index(files, EspfsResultFile, --first) = file;
    }
    g_array_remove_range(files, 0, first);
}

EspfsGrep *espfs_grep_new(EspfsArchive *archive, EspfsQuery *query, const EspfsGrepRoot *roots,
                          size_t count, const EspfsGrepOptions *options, GError **error)
{
    g_autoptr(EspfsGrep) grep = g_new0(EspfsGrep, 1);
    grep->archive = archive;
    grep->options = *options;
    grep->text_only = query->flags & ESPFS_QUERY_TEXT_ONLY;
    grep->decoding = espfs_decoding_new(archive, query->flags, options->encoding);
    grep->threads = espfs_processors();
    grep->matchers = g_new0(EspfsMatcher *, grep->threads);
    espfs_file_list_init(&grep->list);

    grep->root_count = count;
    grep->choices = g_new(Choice, count);
    grep->regions = g_new(EspfsRegion, count);
    grep->path = g_string_new(NULL);
    for (size_t i = 0; i < count; i++) {
        grep->choices[i] = (Choice){grep, &roots[i]};
        grep->regions[i] =
            (EspfsRegion){roots[i].entry, options->wants || grep->text_only ? is_chosen : NULL,
                          &grep->choices[i]};
    }
    const EspfsPurpose purpose =
        options->selection.max_count <= FEW_LINES ? ESPFS_FOR_FIRST : ESPFS_FOR_LINES;
    grep->plan = espfs_regions_plan(archive, query, purpose, grep->decoding, grep->regions, count,
                                    NULL, NULL);
    /* Damage fails a search of the index as a whole. A scan fails only in the files it reaches. */
    if (!grep->plan)
        grep->plan =
            espfs_plan_new(archive->store, query, purpose, 0, &(EspfsFindOptions){0}, error);
    if (!grep->plan)
        return NULL;
    for (size_t i = 0; i < count; i++)
        if (!list_root(grep, &roots[i], error))
            return NULL;
    if (options->distinct)
        keep_last_holders(grep->list.files);

    size_t file_count;
    const EspfsResultFile *files = espfs_grep_files(grep, &file_count);
    grep->excerpts = espfs_excerpts_new(archive->store, grep->plan, files, file_count,
                                        grep->threads, pick_lines, grep);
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
    espfs_decoding_free(grep->decoding);
    g_string_free(grep->path, TRUE);
    g_free(grep->regions);
    g_free(grep->choices);
    g_free(grep);
}

const EspfsResultFile *espfs_grep_files(const EspfsGrep *grep, size_t *count)
{
    *count = grep->list.files->len;
    return (const EspfsResultFile *)grep->list.files->data;
}

bool espfs_grep_file(EspfsGrep *grep, size_t index, const EspfsPieceSink *sink, GError **error)
{
    return espfs_excerpts_play(grep->excerpts, index, sink, error);
}

bool espfs_grep_meets_compressed(const EspfsGrep *grep)
{
    return espfs_regions_hold_compressed(grep->archive, grep->regions, grep->root_count);
}
