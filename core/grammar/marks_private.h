/* What marks.c makes, and marks_walk.c reads. The marks lie in the order of their symbols. */
#pragma once

#include "core/grammar/marks.h"

typedef struct {
    uint32_t number;
    uint32_t count;
    uint32_t children[2];         /* their marks, or ESPFS_UNMARKED */
    uint32_t covers_end;          /* in right_parts, where they begin at the previous mark's end */
    _Atomic uint32_t left_length; /* 0 until an offset has needed it */
} Mark;

struct EspfsMarks {
    const EspfsGrammar *grammar;
    uint32_t needle_length;
    GArray *marks;
    GArray *right_parts;
    uint32_t level_ends[ESPFS_MAX_LEVEL + 1];
};

static inline Mark *mark_at(const EspfsMarks *marks, uint32_t index)
{
    return &g_array_index(marks->marks, Mark, index);
}

static inline uint32_t first_cover_of(const EspfsMarks *marks, uint32_t index)
{
    return index ? mark_at(marks, index - 1)->covers_end : 0;
}
