/* Format 1 has no list of them, and to read the start of every content would take many times as
 * long as a search. So the index tells which texts have a mark anywhere. Binary contents are apt to
 * have one by chance, and to be stored bytes that a search would scan, so their starts are read. */
#include "core/search/bom_list.h"

#include "core/pattern/plan.h"
#include "core/search/encoding.h"

static bool is_text(void *binaries, uint32_t content)
{
    return !espfs_contents_have(binaries, content);
}

static bool add_holders(EspfsStore *store, const EspfsNeedle *needle, GArray *binaries,
                        GArray *holders, GError **error)
{
    const EspfsFindOptions options = {.wanted = is_text, .data = binaries};
    g_autoptr(EspfsFound) found = espfs_find(store, needle, &options, error);
    if (!found)
        return false;
    size_t count;
    const EspfsTally *tallies = espfs_found_tallies(found, &count);
    for (size_t i = 0; i < count; i++)
        g_array_append_val(holders, tallies[i].content);
    return true;
}

bool espfs_list_marked(EspfsArchive *archive, GArray *contents, GError **error)
{
    EspfsStore *store = archive->store;
    if (archive->container->version > 1)
        return espfs_store_marked(store, contents, error);

    EspfsProbe probe = espfs_tree_probe(archive->tree);
    g_autoptr(GArray) binaries = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    for (uint32_t content = 0; content < espfs_store_count(store) && !probe.fault; content++)
        if (espfs_store_info(store, &probe, content).binary)
            g_array_append_val(binaries, content);

    EspfsByteSet either = {0};
    espfs_byte_set_add(&either, 0xFE);
    espfs_byte_set_add(&either, 0xFF);
    const EspfsNeedle utf16 = {.length = 2, .sets = (const EspfsByteSet[]){either, either}};
    const EspfsNeedle utf8 = {.length = 3, .bytes = (const uint8_t *)"\uFEFF"};
    g_autoptr(GArray) suspects = g_array_copy(binaries);
    if (!add_holders(store, &utf8, binaries, suspects, error) ||
        !add_holders(store, &utf16, binaries, suspects, error))
        return false;

    espfs_contents_sort(suspects);
    for (guint i = 0; i < suspects->len && !probe.fault; i++) {
        const uint32_t content = g_array_index(suspects, uint32_t, i);
        if (espfs_mark_of(espfs_store_head(store, &probe, content),
                          espfs_store_info(store, &probe, content).size) != ESPFS_MARK_NONE)
            g_array_append_val(contents, content);
    }
    return espfs_probe_end(&probe, error);
}
