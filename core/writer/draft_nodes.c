/* What the other parts of a draft all rest on. */
#include "core/writer/draft_private.h"

EspfsNode espfs_draft_add_node(EspfsDraft *draft, EspfsNode parent, uint32_t name, DraftNode file)
{
    const EspfsNode node = draft->nodes->len;
    const DraftPlace place = {parent, name};
    size_t length;

    espfs_interner_get(draft->strings, name, &length);
    file.place = espfs_interner_add(draft->places, &place, sizeof place);
    file.prefix = length == 0 ? 0 : draft_node(draft, parent)->prefix + (uint32_t)length + 1;
    if (file.file == ESPFS_NO_NODE)
        file.file = node;
    g_array_append_val(draft->nodes, file);
    draft->directories += S_ISDIR(espfs_draft_mode(draft, node));
    g_array_set_size(draft->occupants, espfs_interner_count(draft->places));
    *draft_occupant(draft, file.place) = node;
    return node;
}

uint32_t espfs_draft_mode(const EspfsDraft *draft, EspfsNode node)
{
    return draft_kind(draft, draft_file(draft, node)->kind)->mode;
}

uint32_t espfs_draft_intern_time(EspfsDraft *draft, int64_t mtime, uint32_t nanoseconds)
{
    const uint64_t seconds = espfs_zigzag(mtime);
    const DraftTime time = {(uint32_t)seconds, (uint32_t)(seconds >> 32), nanoseconds};
    return espfs_interner_add(draft->times, &time, sizeof time);
}

bool *espfs_draft_survivors(const EspfsDraft *draft)
{
    bool *in_tree = g_new(bool, draft->nodes->len);
    in_tree[ESPFS_ROOT_NODE] = true;
    for (EspfsNode node = ESPFS_ROOT_NODE + 1; node < draft->nodes->len; node++)
        in_tree[node] = draft_occupies(draft, node) && in_tree[draft_place(draft, node)->parent];
    return in_tree;
}
