/* Sorting and searching 64-bit keys, without a call for each comparison. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* Sorts by the bits from `low_bit` up. Keys that agree in those keep their order. */
void espfs_sort(uint64_t *keys, size_t count, unsigned low_bit);

/* The index of the first of some sorted keys that is at least `key`, or `count`. */
size_t espfs_lower_bound(const uint64_t *keys, size_t count, uint64_t key);

/* Sorts, and moves one of each key to the front. Returns how many those are. */
size_t espfs_sort_distinct(uint64_t *keys, size_t count);
