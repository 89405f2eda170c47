#pragma once

#include <stdint.h>

/* The bytes from `start` up to, and without, `end`. */
typedef struct {
    uint64_t start;
    uint64_t end;
} EspfsSpan;

/* An offset past the end of every content. */
#define ESPFS_NOWHERE UINT64_MAX

/* `offset` less `distance`, but not less than `floor`. */
static inline uint64_t espfs_step_back(uint64_t offset, uint64_t distance, uint64_t floor)
{
    return offset > floor && offset - floor > distance ? offset - distance : floor;
}
