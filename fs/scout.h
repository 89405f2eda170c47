/* A thread that runs ahead of a program that reads file after file, and fills the store's cache.
 * The kernel reads ahead too, but only by a request or two, and never into the next file. */
#pragma once

#include "core/archive/archive.h"

enum {
    FS_LONG_READ = 64 << 10 /* if not cached, takes much longer than waking a thread */
};

typedef struct FsScout FsScout;

/* A route within the directory `root` ends with it. The thread is started when it is first needed,
 * so the process may fork until then. */
FsScout *fs_scout_new(EspfsArchive *archive, uint64_t root);
void fs_scout_free(FsScout *scout);

/* Tells the scout of a long read that is about to be made, within a regular file that has
 * `content`. Returns true if it has been there, so that the read should be quick. `scout` may be
 * NULL. */
bool fs_scout_note(FsScout *scout, uint64_t file, uint32_t content, uint64_t offset, size_t size);
