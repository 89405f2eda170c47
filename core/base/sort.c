#include "core/base/sort.h"

#include <glib.h>
#include <string.h>

enum {
    INSERTION_LIMIT = 48,
    DIGIT_BITS = 8,
    DIGITS = 1 << DIGIT_BITS,
};

static void insertion_sort(uint64_t *keys, size_t count, unsigned low_bit)
{
    for (size_t i = 1; i < count; i++) {
        const uint64_t key = keys[i];
        size_t hole = i;
        for (; hole > 0 && keys[hole - 1] >> low_bit > key >> low_bit; hole--)
            keys[hole] = keys[hole - 1];
        keys[hole] = key;
    }
}

static void sort_by_digit(const uint64_t *from, uint64_t *to, size_t count, unsigned shift)
{
    size_t starts[DIGITS] = {0};
    for (size_t i = 0; i < count; i++)
        starts[(from[i] >> shift) % DIGITS]++;
    for (size_t digit = 0, total = 0; digit < DIGITS; digit++) {
        total += starts[digit];
        starts[digit] = total - starts[digit];
    }
    for (size_t i = 0; i < count; i++)
        to[starts[(from[i] >> shift) % DIGITS]++] = from[i];
}

void espfs_sort(uint64_t *keys, size_t count, unsigned low_bit)
{
    if (count <= INSERTION_LIMIT) {
        insertion_sort(keys, count, low_bit);
        return;
    }
    uint64_t varying = 0;
    for (size_t i = 1; i < count; i++)
        varying |= keys[i] ^ keys[0];

    g_autofree uint64_t *spare = g_new(uint64_t, count);
    uint64_t *from = keys;
    for (unsigned shift = low_bit; shift < 64; shift += DIGIT_BITS) {
        if ((varying >> shift) % DIGITS == 0)
            continue;
        uint64_t *to = from == keys ? spare : keys;
        sort_by_digit(from, to, count, shift);
        from = to;
    }
    if (from != keys)
        memcpy(keys, from, count * sizeof *keys);
}

size_t espfs_lower_bound(const uint64_t *keys, size_t count, uint64_t key)
{
    size_t first = 0;
    while (first < count) {
        const size_t middle = first + (count - first) / 2;
        if (keys[middle] < key)
            first = middle + 1;
        else
            count = middle;
    }
    return first;
}

size_t espfs_sort_distinct(uint64_t *keys, size_t count)
{
    size_t distinct = 0;
    espfs_sort(keys, count, 0);
    for (size_t i = 0; i < count; i++)
        if (i == 0 || keys[i] != keys[distinct - 1])
            keys[distinct++] = keys[i];
    return distinct;
}
