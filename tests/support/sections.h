/* Containers in files without a name, for the layers below the file table. Failures abort. */
#pragma once

#include "core/container/output.h"

typedef struct {
    int fd;
    EspfsOutput *output;
} TestFile;

TestFile test_file_begin(void);

/* Goes on with the file of `base`, which must stay open until test_file_open(). */
TestFile test_file_append(const EspfsContainer *base);

/* Finishes the file and opens it. */
EspfsContainer *test_file_open(TestFile *file);

/* A container with one section, whose columns are written to `columns`. */
EspfsContainer *container_of(const GPtrArray *vectors, EspfsColumn *columns);

/* Sets a value that need not be 0. */
void vector_replace(EspfsVector *vector, uint64_t index, uint64_t value);
