/* The output of `espfs diff -u`: git's headers around the hunks of diff(1), for `patch -p1`. */
#pragma once

#include "core/archive/archive.h"
#include "core/history/comparison.h"

typedef struct {
    EspfsArchive *archive;
    uint64_t context;  /* lines */
    bool text;         /* binary files get hunks too */
    bool after_header; /* the last thing printed was a header with no hunks */
} PatchOptions;

/* What a patch cannot hold, such as a device, gets one line that patch(1) passes over. */
bool patch_print(PatchOptions *options, const EspfsChange *change, GError **error);
