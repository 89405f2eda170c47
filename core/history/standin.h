/* Plain ways to compare directories and to date them. */
#pragma once

#include "core/archive/tree.h"

#define espfs_tree_unequal_children plain_unequal_children
#define espfs_tree_newest plain_newest
#define EspfsEntryPair PlainPair

typedef struct {
    uint64_t a, b;
} EspfsEntryPair;

static inline void plain_unequal_children(const EspfsTree *tree, EspfsProbe *probe, uint64_t before,
                                          uint64_t after, GArray *pairs)
{
    const EspfsEntryRange none = {0};
    EspfsEntryRange a = before == ESPFS_NO_ENTRY ? none : espfs_tree_children(tree, probe, before);
    EspfsEntryRange b = after == ESPFS_NO_ENTRY ? none : espfs_tree_children(tree, probe, after);
    while ((a.first < a.end || b.first < b.end) && !probe->fault) {
        int order = (a.first == a.end) - (b.first == b.end);
        if (order == 0) {
            char first[ESPFS_MAX_NAME + 1], second[ESPFS_MAX_NAME + 1];
            espfs_tree_name(tree, probe, a.first, first);
            espfs_tree_name(tree, probe, b.first, second);
            order = strcmp(first, second);
        }
        const EspfsEntryPair pair = {order <= 0 ? a.first++ : ESPFS_NO_ENTRY,
                                     order >= 0 ? b.first++ : ESPFS_NO_ENTRY};
        g_array_append_val(pairs, pair);
    }
}

static inline int64_t plain_newest(const EspfsTree *tree, EspfsProbe *probe, uint64_t directory)
{
    int64_t newest = espfs_tree_stat(tree, probe, directory).mtime;
    const EspfsEntryRange below = espfs_tree_below(tree, probe, directory);
    for (uint64_t entry = below.first; entry < below.end && !probe->fault; entry++)
        newest = MAX(newest, espfs_tree_stat(tree, probe, entry).mtime);
    return newest;
}
