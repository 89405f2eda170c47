#include "core/search/region.h"

#include "core/search/packed.h"

enum {
    /* Regions of up to this many entries are measured, as a scan of them may beat the index. */
    MEASURED_ENTRIES = 2048,
    ITEMS_PER_POLL = 4096,
};

/* One operation on the file table. */
typedef struct {
    EspfsArchive *archive;
    EspfsProbe probe;
    const EspfsRegion *regions;
    size_t region_count;
    GArray *entries;   /* of uint64_t */
    uint8_t *verdicts; /* by content, if not NULL: 0, or 1 + whether the regions hold it */
    EspfsFileList *list;
    const EspfsCancel *cancel;
    GError *error;
    unsigned items;
} Survey;

void espfs_file_list_init(EspfsFileList *list)
{
    *list = (EspfsFileList){
        .files = g_array_new(FALSE, FALSE, sizeof(EspfsResultFile)),
        .paths = g_string_chunk_new(4096),
    };
}

void espfs_file_list_clear(EspfsFileList *list)
{
    g_clear_pointer(&list->files, g_array_unref);
    g_clear_pointer(&list->paths, g_string_chunk_free);
}

void espfs_file_list_add(EspfsFileList *list, EspfsResultFile file)
{
    const size_t length = strlen(file.path);
    file.path = g_string_chunk_insert_len(list->paths, file.path, (gssize)length);
    list->path_bytes += length + 1;
    g_array_append_val(list->files, file);
}

static Survey survey_begin(EspfsArchive *archive, const EspfsRegion *regions, size_t count,
                           const EspfsCancel *cancel)
{
    return (Survey){
        .archive = archive,
        .probe = espfs_tree_probe(archive->tree),
        .regions = regions,
        .region_count = count,
        .entries = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
        .cancel = cancel,
    };
}

static bool survey_goes_on(Survey *survey)
{
    if (++survey->items % ITEMS_PER_POLL == 0 && !survey->error)
        espfs_cancelled(survey->cancel, &survey->error);
    return !survey->error && !survey->probe.fault;
}

static bool survey_end(Survey *survey, GError **error)
{
    g_array_unref(survey->entries);
    if (!survey->error)
        return espfs_probe_end(&survey->probe, error);
    g_propagate_error(error, survey->error);
    return false;
}

static bool is_directory(Survey *survey, uint64_t entry)
{
    return S_ISDIR(espfs_tree_mode(survey->archive->tree, &survey->probe, entry, NULL));
}

static EspfsEntryRange range_of(Survey *survey, const EspfsRegion *region)
{
    if (!is_directory(survey, region->entry))
        return (EspfsEntryRange){region->entry, region->entry + 1};
    return espfs_tree_below(survey->archive->tree, &survey->probe, region->entry);
}

static bool accepts(Survey *survey, const EspfsRegion *region, uint64_t file)
{
    return !region->accepts || region->accepts(region->data, &survey->probe, file);
}

static void gather_all(Survey *survey, const EspfsRegion *region)
{
    const EspfsEntryRange range = range_of(survey, region);
    for (uint64_t entry = range.first; entry < range.end && survey_goes_on(survey); entry++)
        if (S_ISREG(espfs_tree_mode(survey->archive->tree, &survey->probe, entry, NULL)) &&
            accepts(survey, region, entry))
            g_array_append_val(survey->entries, entry);
}

static void gather_holders(Survey *survey, const EspfsRegion *region, uint32_t content)
{
    guint kept = survey->entries->len;
    espfs_tree_holders(survey->archive->tree, &survey->probe, content, range_of(survey, region),
                       survey->entries);
    uint64_t *entries = (uint64_t *)survey->entries->data;
    for (guint i = kept; i < survey->entries->len; i++)
        if (accepts(survey, region, entries[i]))
            entries[kept++] = entries[i];
    g_array_set_size(survey->entries, kept);
}

static bool holds_content(void *data, uint32_t content)
{
    Survey *survey = data;
    if (survey->verdicts && survey->verdicts[content])
        return survey->verdicts[content] - 1;
    g_array_set_size(survey->entries, 0);
    for (size_t i = 0; i < survey->region_count && survey->entries->len == 0; i++)
        gather_holders(survey, &survey->regions[i], content);
    if (survey->verdicts)
        survey->verdicts[content] = (uint8_t)(1 + (survey->entries->len > 0));
    return survey->entries->len > 0;
}

static bool is_listed(void *contents, uint32_t content)
{
    return espfs_contents_have(contents, content);
}

static EspfsResultFile describe(Survey *survey, uint64_t entry, const char *path)
{
    EspfsResultFile file = {.path = path, .entry = entry};
    espfs_tree_mode(survey->archive->tree, &survey->probe, entry, &file.content);
    const EspfsContentInfo info =
        espfs_store_info(survey->archive->store, &survey->probe, file.content);
    file.binary = info.binary;
    file.size = info.size;
    return file;
}

/* The bytes in the regions, or UINT64_MAX for a whole archive or a large part of one. Otherwise
 * their contents are put in `contents`. */
static uint64_t measure(Survey *survey, GArray *contents)
{
    uint64_t entries = 0;
    for (size_t i = 0; i < survey->region_count; i++) {
        const EspfsEntryRange range = range_of(survey, &survey->regions[i]);
        entries += range.end - range.first;
        if (entries > MEASURED_ENTRIES || survey->regions[i].entry == ESPFS_ROOT)
            return UINT64_MAX;
        gather_all(survey, &survey->regions[i]);
    }
    uint64_t bytes = 0;
    for (guint i = 0; i < survey->entries->len; i++) {
        const uint64_t entry = g_array_index(survey->entries, uint64_t, i);
        const EspfsResultFile file = describe(survey, entry, NULL);
        if (!g_uint64_checked_add(&bytes, bytes, file.size))
            return UINT64_MAX;
        g_array_append_val(contents, file.content);
    }
    espfs_contents_sort(contents);
    return bytes;
}

EspfsPlan *espfs_regions_plan(EspfsArchive *archive, EspfsQuery *query, EspfsPurpose purpose,
                              const EspfsDecoding *decoding, const EspfsRegion *regions,
                              size_t count, const EspfsCancel *cancel, GError **error)
{
    Survey survey = survey_begin(archive, regions, count, cancel);
    const bool everything = count == 1 && regions->entry == ESPFS_ROOT && !regions->accepts;
    g_autoptr(GArray) contents = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    g_autofree uint8_t *verdicts =
        everything ? NULL : g_new0(uint8_t, espfs_store_count(archive->store));
    survey.verdicts = verdicts;
    const uint64_t bytes = measure(&survey, contents);
    EspfsFindOptions options = {
        .wanted = everything ? NULL : holds_content, .data = &survey, .cancel = cancel};
    if (bytes != UINT64_MAX)
        options = (EspfsFindOptions){is_listed, contents, cancel, .within = contents};

    g_autoptr(EspfsPlan) plan =
        survey.error || survey.probe.fault
            ? NULL
            : espfs_decoding_plan(decoding, query, purpose, bytes, &options, &survey.error);
    return survey_end(&survey, error) ? g_steal_pointer(&plan) : NULL;
}

static bool is_compressed(Survey *survey, uint32_t content)
{
    EspfsStore *store = survey->archive->store;
    return espfs_store_info(store, &survey->probe, content).binary &&
           espfs_head_is_compressed(espfs_store_head(store, &survey->probe, content));
}

static bool holds_compressed(Survey *survey, const EspfsRegion *region)
{
    const EspfsEntryRange range = range_of(survey, region);
    const uint32_t contents = espfs_store_count(survey->archive->store);
    if (range.end - range.first > contents) {
        for (uint32_t content = 0; content < contents && survey_goes_on(survey); content++)
            if (is_compressed(survey, content) && holds_content(survey, content))
                return true;
        return false;
    }
    for (uint64_t entry = range.first; entry < range.end && survey_goes_on(survey); entry++) {
        uint32_t content;
        if (S_ISREG(espfs_tree_mode(survey->archive->tree, &survey->probe, entry, &content)) &&
            is_compressed(survey, content) && accepts(survey, region, entry))
            return true;
    }
    return false;
}

bool espfs_regions_hold_compressed(EspfsArchive *archive, const EspfsRegion *regions, size_t count)
{
    Survey survey = survey_begin(archive, regions, count, NULL);
    bool found = false;
    for (size_t i = 0; i < count && !found; i++)
        found = holds_compressed(&survey, &regions[i]);
    return survey_end(&survey, NULL) && found;
}

static bool list_file(void *data, uint64_t entry, const char *path, size_t length G_GNUC_UNUSED)
{
    Survey *survey = data;
    espfs_file_list_add(survey->list, describe(survey, entry, path));
    return survey_goes_on(survey);
}

bool espfs_region_list(EspfsArchive *archive, const EspfsRegion *region, const EspfsPlan *plan,
                       const EspfsCancel *cancel, EspfsFileList *list, GError **error)
{
    Survey survey = survey_begin(archive, region, 1, cancel);
    survey.list = list;
    g_autoptr(GArray) contents = plan ? espfs_plan_contents(plan) : NULL;
    if (!contents)
        gather_all(&survey, region);
    for (guint i = 0; contents && i < contents->len && survey_goes_on(&survey); i++)
        gather_holders(&survey, region, g_array_index(contents, uint32_t, i));

    if (survey.entries->len > 0 && survey_goes_on(&survey)) {
        const uint64_t directory =
            is_directory(&survey, region->entry)
                ? region->entry
                : espfs_tree_parent(archive->tree, &survey.probe, region->entry);
        espfs_tree_sorted_paths(archive->tree, &survey.probe, directory,
                                (uint64_t *)survey.entries->data, survey.entries->len, list_file,
                                &survey);
    }
    return survey_end(&survey, error);
}

size_t espfs_number_contents(const EspfsResultFile *files, size_t count, guint *numbers)
{
    g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
    for (size_t i = 0; i < count; i++) {
        void *key = GUINT_TO_POINTER(files[i].content);
        void *number = GUINT_TO_POINTER(g_hash_table_size(seen));
        void *known;
        if (g_hash_table_lookup_extended(seen, key, NULL, &known))
            number = known;
        else
            g_hash_table_insert(seen, key, number);
        numbers[i] = GPOINTER_TO_UINT(number);
    }
    return g_hash_table_size(seen);
}
