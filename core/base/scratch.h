/* Files without a name, for what is too large to keep in memory. */
#pragma once

/* $TMPDIR, or else /var/tmp. */
const char *espfs_scratch_directory(void);

/* Opens one for reading and writing. Returns -1 and errno on failure. */
int espfs_scratch_open(const char *directory);
