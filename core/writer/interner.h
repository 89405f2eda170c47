/* Numbers distinct byte strings from 0, in order of first appearance. It holds fewer than 2^32. */
#pragma once

#include "core/base/error.h"

#include <stdint.h>

#define ESPFS_NOT_INTERNED UINT32_MAX

typedef struct EspfsInterner EspfsInterner;

/* If `record_size` is not 0, every string has that size, which saves storing where each ends. */
EspfsInterner *espfs_interner_new(size_t record_size);
void espfs_interner_free(EspfsInterner *interner);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsInterner, espfs_interner_free)

uint32_t espfs_interner_add(EspfsInterner *interner, const void *bytes, size_t size);

/* The number of a string, or ESPFS_NOT_INTERNED. */
uint32_t espfs_interner_find(const EspfsInterner *interner, const void *bytes, size_t size);

/* A string, until the next is added. The strings lie end to end, from an address that is aligned as
 * by malloc(). `size` may be NULL. */
const void *espfs_interner_get(const EspfsInterner *interner, uint32_t number, size_t *size);

uint32_t espfs_interner_count(const EspfsInterner *interner);

/* The bytes in use, which follow from the strings alone. */
uint64_t espfs_interner_memory(const EspfsInterner *interner);
