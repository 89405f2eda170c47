#include "core/archive/interner.h"

#include <string.h>
#include <xxhash.h>

enum {
    FIRST_TABLE_SIZE = 64
};

struct EspfsInterner {
    size_t record_size;
    uint32_t count;
    GString *bytes;
    GArray *ends;    /* of size_t; empty for records */
    uint32_t *table; /* open addressing, at most two thirds full: 1 + a number, or 0 */
    size_t table_size;
    uint64_t seed; /* random, so that no choice of names makes the table slow */
};

EspfsInterner *espfs_interner_new(size_t record_size)
{
    EspfsInterner *interner = g_new(EspfsInterner, 1);
    *interner = (EspfsInterner){
        .record_size = record_size,
        .bytes = g_string_new(NULL),
        .ends = g_array_new(false, false, sizeof(size_t)),
        .table = g_new0(uint32_t, FIRST_TABLE_SIZE),
        .table_size = FIRST_TABLE_SIZE,
        .seed = g_random_int(),
    };
    return interner;
}

void espfs_interner_free(EspfsInterner *interner)
{
    if (!interner)
        return;
    g_string_free(interner->bytes, true);
    g_array_unref(interner->ends);
    g_free(interner->table);
    g_free(interner);
}

const void *espfs_interner_get(const EspfsInterner *interner, uint32_t number, size_t *size)
{
    size_t start = number * interner->record_size;
    size_t end = start + interner->record_size;
    if (interner->record_size == 0) {
        start = number == 0 ? 0 : g_array_index(interner->ends, size_t, number - 1);
        end = g_array_index(interner->ends, size_t, number);
    }
    if (size)
        *size = end - start;
    return interner->bytes->str + start;
}

static bool is_string(const EspfsInterner *interner, uint32_t number, const void *bytes,
                      size_t size)
{
    size_t known_size;
    const void *known = espfs_interner_get(interner, number, &known_size);
    return known_size == size && (size == 0 || memcmp(known, bytes, size) == 0);
}

/* The cell that holds the string, or the empty one where it belongs. */
static uint32_t *find_cell(const EspfsInterner *interner, const void *bytes, size_t size)
{
    const size_t mask = interner->table_size - 1;
    size_t i = XXH3_64bits_withSeed(bytes, size, interner->seed) & mask;
    while (interner->table[i] && !is_string(interner, interner->table[i] - 1, bytes, size))
        i = (i + 1) & mask;
    return &interner->table[i];
}

static void grow_table(EspfsInterner *interner)
{
    g_free(interner->table);
    interner->table_size *= 2;
    interner->table = g_new0(uint32_t, interner->table_size);
    for (uint32_t number = 0; number < interner->count; number++) {
        size_t size;
        const void *bytes = espfs_interner_get(interner, number, &size);
        *find_cell(interner, bytes, size) = number + 1;
    }
}

uint32_t espfs_interner_add(EspfsInterner *interner, const void *bytes, size_t size)
{
    uint32_t *cell = find_cell(interner, bytes, size);
    if (*cell)
        return *cell - 1;

    g_string_append_len(interner->bytes, bytes, (gssize)size);
    if (interner->record_size == 0)
        g_array_append_val(interner->ends, interner->bytes->len);
    *cell = ++interner->count;
    if (interner->count > interner->table_size / 3 * 2)
        grow_table(interner);
    return interner->count - 1;
}

uint32_t espfs_interner_find(const EspfsInterner *interner, const void *bytes, size_t size)
{
    const uint32_t cell = *find_cell(interner, bytes, size);
    return cell ? cell - 1 : ESPFS_NOT_INTERNED;
}

uint32_t espfs_interner_count(const EspfsInterner *interner)
{
    return interner->count;
}

uint64_t espfs_interner_memory(const EspfsInterner *interner)
{
    return interner->bytes->len + (uint64_t)interner->ends->len * sizeof(uint64_t) +
           interner->table_size * sizeof *interner->table;
}
