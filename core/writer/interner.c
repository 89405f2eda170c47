#include "core/writer/interner.h"

#include <string.h>
#include <xxhash.h>

enum {
    FIRST_TABLE_SIZE = 64
};

struct EspfsInterner {
    size_t record_size;
    uint32_t count;
    GString *bytes;
    GArray *ends; /* of size_t; empty for records */
    /* Open addressing, at most two thirds full. A cell is 0, or has 1 + a number below the table's
     * size and a tag above: more bits of the hash, which spare a look at most other strings. */
    uint32_t *table;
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

static uint32_t number_in(const EspfsInterner *interner, uint32_t cell)
{
    return (uint32_t)(cell & (interner->table_size - 1)) - 1;
}

/* The cell that holds the string, or the empty one where it belongs. Sets the string's tag. */
static uint32_t *find_cell(const EspfsInterner *interner, const void *bytes, size_t size,
                           uint32_t *tag)
{
    const size_t mask = interner->table_size - 1;
    const uint64_t hash = XXH3_64bits_withSeed(bytes, size, interner->seed);
    *tag = (uint32_t)(hash & ~mask);
    for (size_t i = hash & mask;; i = (i + 1) & mask) {
        uint32_t *cell = &interner->table[i];
        if (*cell == 0 || ((*cell & ~mask) == *tag &&
                           is_string(interner, number_in(interner, *cell), bytes, size)))
            return cell;
    }
}

static void grow_table(EspfsInterner *interner)
{
    g_free(interner->table);
    interner->table_size *= 2;
    interner->table = g_new0(uint32_t, interner->table_size);
    for (uint32_t number = 0; number < interner->count; number++) {
        size_t size;
        const void *bytes = espfs_interner_get(interner, number, &size);
        uint32_t tag;
        uint32_t *cell = find_cell(interner, bytes, size, &tag);
        *cell = tag | (number + 1);
    }
}

uint32_t espfs_interner_add(EspfsInterner *interner, const void *bytes, size_t size)
{
    uint32_t tag;
    uint32_t *cell = find_cell(interner, bytes, size, &tag);
    if (*cell)
        return number_in(interner, *cell);

    g_string_append_len(interner->bytes, bytes, (gssize)size);
    if (interner->record_size == 0)
        g_array_append_val(interner->ends, interner->bytes->len);
    *cell = tag | ++interner->count;
    if (interner->count > interner->table_size / 3 * 2)
        grow_table(interner);
    return interner->count - 1;
}

uint32_t espfs_interner_find(const EspfsInterner *interner, const void *bytes, size_t size)
{
    uint32_t tag;
    const uint32_t cell = *find_cell(interner, bytes, size, &tag);
    return cell ? number_in(interner, cell) : ESPFS_NOT_INTERNED;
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
