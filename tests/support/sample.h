/* Small archives with every type of file and of extent, and help in making others. */
#pragma once

#include "core/writer/builder.h"

/* A temporary directory, which is removed with its files when it goes out of scope. */
typedef char ScratchDirectory;
ScratchDirectory *scratch_directory_new(void);
void scratch_directory_free(ScratchDirectory *directory);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(ScratchDirectory, scratch_directory_free)

extern const EspfsPackerOptions sample_options;

/* These abort the test on failure. */
EspfsBuilder *sample_begin(const char *path);
void sample_put(EspfsBuilder *builder, const char *path, const void *bytes, size_t size);
void sample_commit(EspfsBuilder *builder); /* and frees it */
EspfsArchive *sample_open(const char *path);

typedef enum {
    SAMPLE_TINY,   /* 1 or 2 KB: one grammar and few files */
    SAMPLE_SMALL,  /* several KB: two snapshots, seams, stored bytes and a hole */
    SAMPLE_MEDIUM, /* the same, with sections of many checksum blocks */
    SAMPLE_SIZES,
} SampleSize;

/* Each has the entries link, original, other-name, pipe and tty, and directories v0, v1... */
void sample_write(const char *path, SampleSize size);

/* Appends a commit to such an archive: the snapshot `later`, with new text and stored bytes. */
void sample_append(const char *path);

/* g_assert_cmpmem() takes its sizes as int. */
#define assert_bytes(a, a_size, b, b_size)                                                         \
    g_assert_true((a_size) == (b_size) && memcmp(a, b, a_size) == 0)
