/* Files without a name, for what is too large to keep in memory. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* $TMPDIR, or else /var/tmp. */
const char *espfs_scratch_directory(void);

/* Opens one for reading and writing. Returns -1 and errno on failure. */
int espfs_scratch_open(const char *directory);

/* Writes all the bytes, at the file's position. Returns false and errno on failure. */
bool espfs_scratch_write(int fd, const void *bytes, size_t size);
