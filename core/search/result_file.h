/* A file that a search goes through, or has found. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

typedef struct {
    const char *path; /* relative to the scope's directory; of a scope of one file, its name */
    uint64_t entry;
    uint32_t content;
    bool binary;
    uint64_t size;  /* in a result, of the text that was searched */
    uint64_t count; /* of hits; at least 1 */
} EspfsResultFile;
