#include "core/search/offsets.h"

enum {
    STRIDE = 256
};

typedef struct {
    uint64_t previous; /* the offset before the gap at `position` */
    size_t position;
} Stride;

void espfs_offsets_clear(EspfsOffsets *list)
{
    if (list->gaps)
        g_string_free(list->gaps, TRUE);
    g_clear_pointer(&list->strides, g_array_unref);
    *list = (EspfsOffsets){0};
}

void espfs_offsets_append(EspfsOffsets *list, uint64_t offset)
{
    if (list->count == 0) {
        list->gaps = g_string_new(NULL);
    } else if (list->count % STRIDE == 0) {
        if (!list->strides)
            list->strides = g_array_new(FALSE, FALSE, sizeof(Stride));
        const Stride stride = {list->last, list->gaps->len};
        g_array_append_val(list->strides, stride);
    }
    uint64_t gap = offset - list->last;
    for (; gap >= 0x80; gap >>= 7)
        g_string_append_c(list->gaps, (char)(gap | 0x80));
    g_string_append_c(list->gaps, (char)gap);
    list->last = offset;
    list->count++;
}

/* The last stride before which all offsets are less than `from`. */
static Stride stride_for(const EspfsOffsets *list, uint64_t from)
{
    size_t low = 0;
    for (size_t high = list->strides ? list->strides->len : 0; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (g_array_index(list->strides, Stride, middle).previous < from)
            low = middle + 1;
        else
            high = middle;
    }
    return low > 0 ? g_array_index(list->strides, Stride, low - 1) : (Stride){0};
}

size_t espfs_offsets_read(const EspfsOffsets *list, uint64_t from, uint64_t *offsets,
                          size_t capacity)
{
    size_t count = 0;
    Stride at = stride_for(list, from);
    while (list->gaps && at.position < list->gaps->len && count < capacity) {
        uint8_t byte = 0x80;
        for (unsigned shift = 0; byte & 0x80; shift += 7) {
            byte = (uint8_t)list->gaps->str[at.position++];
            at.previous += (uint64_t)(byte & 0x7F) << shift;
        }
        if (at.previous >= from)
            offsets[count++] = at.previous;
    }
    return count;
}

size_t espfs_offsets_memory(const EspfsOffsets *list)
{
    return (list->gaps ? sizeof *list->gaps + list->gaps->allocated_len : 0) +
           (list->strides ? 2 * sizeof(Stride) * list->strides->len : 0);
}
