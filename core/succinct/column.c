#include "core/succinct/column.h"

const uint8_t *espfs_column_bytes(EspfsProbe *probe, const EspfsColumn *column, uint64_t first,
                                  uint64_t count)
{
    if (column->width != 8 || first > column->count || count > column->count - first) {
        espfs_probe_fault(probe, column->offset, "bytes out of range");
        return NULL;
    }
    return espfs_probe_range(probe, column->offset + first, count);
}

void espfs_column_gather(EspfsProbe *probe, const EspfsColumn *column, const uint32_t *indexes,
                         unsigned shift, size_t count, uint32_t *restrict values)
{
    const uint8_t *bytes = probe->bytes;
    const atomic_uchar *sound = probe->sound;
    const EspfsColumn local = *column;

    /* The inner loop makes no call, so all that it needs stays in registers. */
    for (size_t i = 0; i < count; i++) {
        for (; i < count && indexes[i] >> shift < local.count; i++) {
            const uint64_t bit = (uint64_t)(indexes[i] >> shift) * local.width;
            const uint64_t offset = local.offset + bit / 8;
            if (!espfs_is_sound(sound, offset))
                break;
            values[i] = (uint32_t)(espfs_load64(bytes + offset) >> bit % 8 & local.mask);
        }
        if (i < count)
            values[i] = (uint32_t)espfs_column_get(probe, column, indexes[i] >> shift);
    }
}

uint64_t espfs_column_lower_bound(EspfsProbe *probe, const EspfsColumn *column, uint64_t first,
                                  uint64_t end, uint64_t value)
{
    while (first < end) {
        const uint64_t middle = first + (end - first) / 2;
        if (espfs_column_get(probe, column, middle) < value)
            first = middle + 1;
        else
            end = middle;
    }
    return first;
}

EspfsVector *espfs_vector_new(uint64_t count, unsigned width)
{
    EspfsVector *vector = g_new(EspfsVector, 1);
    /* The spare word lets espfs_vector_set() store 64 bits at the last value. */
    *vector = (EspfsVector){g_malloc0(espfs_packed_size(count, width) + 8), count, width};
    return vector;
}

void espfs_vector_free(EspfsVector *vector)
{
    if (vector)
        g_free(vector->bytes);
    g_free(vector);
}

EspfsVector *espfs_vector_pack32(const uint32_t *values, uint64_t count)
{
    uint32_t used_bits = 0;
    for (uint64_t i = 0; i < count; i++)
        used_bits |= values[i];

    /* Whole words at a time: this is the one that packs grammars. */
    EspfsVector *vector = espfs_vector_new(count, espfs_width_for(used_bits));
    const unsigned width = vector->width;
    uint8_t *out = vector->bytes;
    uint64_t word = 0;
    unsigned filled = 0;
    for (uint64_t i = 0; i < count; i++) {
        word |= (uint64_t)values[i] << filled;
        filled += width;
        espfs_store64(out, word);
        out += filled / 8;
        word >>= filled & ~7U;
        filled %= 8;
    }
    return vector;
}

EspfsVector *espfs_vector_pack64(const uint64_t *values, uint64_t count)
{
    uint64_t used_bits = 0;
    for (uint64_t i = 0; i < count; i++)
        used_bits |= values[i];

    EspfsVector *vector = espfs_vector_new(count, espfs_width_for(used_bits));
    for (uint64_t i = 0; i < count; i++)
        espfs_vector_set(vector, i, values[i]);
    return vector;
}

EspfsVector *espfs_vector_of_bytes(const void *bytes, uint64_t count)
{
    EspfsVector *vector = espfs_vector_new(count, 8);
    if (count > 0)
        memcpy(vector->bytes, bytes, count);
    return vector;
}

static void free_member(void *vector)
{
    espfs_vector_free(vector);
}

GPtrArray *espfs_vector_list_new(void)
{
    return g_ptr_array_new_with_free_func(free_member);
}
