/* Gathers one layer of the file table; core/archive/tree_format.h has the design. This part gives
 * directories their listings and clocks, and writes each only if no layer is known to have it.
 *
 * Strings, kinds, times and listings are numbered as they are first used. So a first layer follows
 * from the tree alone, and holds no trace of what has been removed. */
#pragma once

#include "core/writer/draft_private.h"

typedef struct EspfsLayerWriter EspfsLayerWriter;

/* The layer follows the first `kept` layers of the draft's base. */
EspfsLayerWriter *espfs_layer_writer_new(EspfsDraft *draft, uint32_t kept,
                                         const DraftContents *contents);
void espfs_layer_writer_free(EspfsLayerWriter *writer);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsLayerWriter, espfs_layer_writer_free)

/* An array of uint32_t. The caller fills the columns of the directories and of the links. */
GArray *espfs_layer_column(const EspfsLayerWriter *writer, EspfsTreeColumn column);

/* Takes note of what the kept layers have of a directory of the base. */
void espfs_layer_learn(EspfsLayerWriter *writer, const EspfsDirectory *directory);

/* The listing of children that are sorted by name. */
uint32_t espfs_layer_listing(EspfsLayerWriter *writer, const DraftChild *children, uint32_t count);

/* The clock of children with these times of the draft. One time serves any number of children. */
uint32_t espfs_layer_clock(EspfsLayerWriter *writer, const uint32_t *times, uint32_t count);

/* The same two for a directory of the base. Its children are read only for the first of a kind. */
uint32_t espfs_layer_copy_listing(EspfsLayerWriter *writer, const EspfsDirectory *directory);
uint32_t espfs_layer_copy_clock(EspfsLayerWriter *writer, const EspfsDirectory *directory);

/* The columns of the section. Afterwards the writer can only be freed. */
GPtrArray *espfs_layer_finish(EspfsLayerWriter *writer);

static inline GArray *numbers_new(void)
{
    return g_array_new(false, true, sizeof(uint32_t));
}

static inline uint32_t *numbers_at(const GArray *numbers, size_t i)
{
    return &g_array_index(numbers, uint32_t, i);
}

static inline void numbers_append(GArray *numbers, uint64_t value)
{
    const uint32_t narrow = (uint32_t)value;
    g_array_append_val(numbers, narrow);
}

/* A counting sort. Given the sizes of the groups in starts[1...], makes starts[i + 1] the start of
 * group i; placing each item at starts[i + 1]++ then leaves a (+1) column. */
static inline void prepare_groups(uint32_t *starts, size_t groups)
{
    uint32_t total = 0;
    for (size_t i = 1; i <= groups; i++) {
        const uint32_t size = starts[i];
        starts[i] = total;
        total += size;
    }
}
