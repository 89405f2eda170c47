#include "core/store/contents.h"

void espfs_store_fault(const EspfsStore *store, EspfsProbe *probe, const char *cause)
{
    espfs_probe_fault(probe, store->columns[0].offset, cause);
}

EspfsRange espfs_store_extents(const EspfsStore *store, EspfsProbe *probe, uint32_t content)
{
    const uint64_t first = espfs_store_get(store, probe, ESPFS_CONTENT_FIRST_EXTENT, content);
    const uint64_t end =
        espfs_store_get(store, probe, ESPFS_CONTENT_FIRST_EXTENT, (uint64_t)content + 1);
    if (first <= end && end <= store->extents)
        return (EspfsRange){(uint32_t)first, (uint32_t)end};
    espfs_store_fault(store, probe, "extents out of range");
    return (EspfsRange){0, 0};
}

static bool kind_of_section(const EspfsContainer *container, uint64_t section,
                            EspfsExtentKind *kind)
{
    const uint32_t tag = section < container->section_count ? container->sections[section].tag : 0;
    *kind = tag == ESPFS_TAG_GRAMMAR ? ESPFS_PARSED : ESPFS_STORED;
    return tag == ESPFS_TAG_GRAMMAR || tag == ESPFS_TAG_STORED;
}

EspfsExtent espfs_store_extent(const EspfsStore *store, EspfsProbe *probe, EspfsRange extents,
                               uint32_t index)
{
    const uint64_t section = espfs_store_get(store, probe, ESPFS_EXTENT_SECTION, index);
    EspfsExtent extent = {
        .start =
            index > extents.first ? espfs_store_get(store, probe, ESPFS_EXTENT_END, index - 1) : 0,
        .end = espfs_store_get(store, probe, ESPFS_EXTENT_END, index),
        .place = espfs_store_get(store, probe, ESPFS_EXTENT_PLACE, index),
        .first_mark = espfs_store_get(store, probe, ESPFS_EXTENT_FIRST_MARK, index),
        .section = (uint32_t)section - 1,
        .kind = ESPFS_HOLE,
    };
    const uint64_t marks = store->columns[ESPFS_LINE_MARKS].count;

    if (index < extents.end && extent.start < extent.end && extent.end <= ESPFS_MAX_CONTENT_SIZE &&
        (section == 0 || kind_of_section(store->container, section - 1, &extent.kind)) &&
        (extent.kind != ESPFS_PARSED || extent.end - extent.start <= ESPFS_MAX_TEXT) &&
        (extent.kind != ESPFS_STORED || extent.place <= ESPFS_MAX_CONTENT_SIZE) &&
        extent.first_mark <= marks && espfs_extent_marks(&extent) <= marks - extent.first_mark)
        return extent;
    espfs_store_fault(store, probe, "impossible extent");
    return (EspfsExtent){.end = 1, .kind = ESPFS_HOLE};
}

EspfsHash espfs_store_hash(const EspfsStore *store, EspfsProbe *probe, uint32_t content)
{
    const uint8_t *bytes = espfs_column_bytes(probe, &store->columns[ESPFS_CONTENT_HASH],
                                              (uint64_t)content * ESPFS_HASH_SIZE, ESPFS_HASH_SIZE);
    EspfsHash hash = {{0}};
    if (bytes)
        memcpy(hash.bytes, bytes, sizeof hash.bytes);
    return hash;
}

/* What ESPFS_EXTENTS_BY_ROOT is sorted by. */
static uint64_t root_of_entry(const EspfsStore *store, EspfsProbe *probe, uint32_t entry)
{
    const uint64_t extent = espfs_store_get(store, probe, ESPFS_EXTENTS_BY_ROOT, entry);
    return espfs_store_get(store, probe, ESPFS_EXTENT_SECTION, extent) << 32 |
           espfs_store_get(store, probe, ESPFS_EXTENT_PLACE, extent);
}

EspfsRange espfs_store_root_users(const EspfsStore *store, EspfsProbe *probe, uint32_t section,
                                  uint32_t root)
{
    const uint64_t key = ((uint64_t)section + 1) << 32 | root;
    const uint32_t count = (uint32_t)store->columns[ESPFS_EXTENTS_BY_ROOT].count;
    EspfsRange users = {0, count};

    while (users.first < users.end) {
        const uint32_t middle = users.first + (users.end - users.first) / 2;
        if (root_of_entry(store, probe, middle) < key)
            users.first = middle + 1;
        else
            users.end = middle;
    }
    while (users.end < count && root_of_entry(store, probe, users.end) == key)
        users.end++;
    return users;
}

EspfsExtent espfs_store_root_user(const EspfsStore *store, EspfsProbe *probe, uint32_t entry,
                                  uint32_t *content)
{
    const uint32_t index = (uint32_t)espfs_store_get(store, probe, ESPFS_EXTENTS_BY_ROOT, entry);
    *content =
        (uint32_t)espfs_column_lower_bound(probe, &store->columns[ESPFS_CONTENT_FIRST_EXTENT], 1,
                                           (uint64_t)store->contents + 1, (uint64_t)index + 1) -
        1;
    const EspfsExtent extent =
        espfs_store_extent(store, probe, espfs_store_extents(store, probe, *content), index);
    if (extent.kind != ESPFS_PARSED)
        espfs_store_fault(store, probe, "root of an extent that has none");
    return extent;
}
