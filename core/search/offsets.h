/* Ascending offsets, packed into a byte or two each. */
#pragma once

#include <glib.h>
#include <stdint.h>

/* Zero it to begin. */
typedef struct {
    uint64_t count;
    uint64_t last;
    GString *gaps;   /* from each offset to the next, as LEB128 */
    GArray *strides; /* where to start decoding, for every so many offsets; NULL for the first */
} EspfsOffsets;

void espfs_offsets_clear(EspfsOffsets *list);
void espfs_offsets_append(EspfsOffsets *list, uint64_t offset);

/* Writes the first offsets at or after `from`, and returns their number. */
size_t espfs_offsets_read(const EspfsOffsets *list, uint64_t from, uint64_t *offsets,
                          size_t capacity);

size_t espfs_offsets_memory(const EspfsOffsets *list);
