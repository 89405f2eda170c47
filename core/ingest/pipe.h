/* Taking in what a pipe gives, as one regular file. */
#pragma once

#include "core/ingest/ingest.h"

/* The descriptor that `path` stands for, as "-", "/dev/stdin" and "/dev/fd/63" do; or -1. */
int espfs_named_descriptor(const char *path);

/* Reads such a descriptor, or the FIFO at `path`, to its end. The file gets this user, the mode
 * that the umask leaves, and the time of now or of $SOURCE_DATE_EPOCH; but if it comes from a
 * regular file, that one's. A read that fails is an error. */
bool espfs_ingest_pipe(const EspfsIngest *ingest, const char *path, const char *destination,
                       GError **error);

/* The metadata of the file that a stream with this status becomes. */
EspfsMetadata espfs_describe_pipe(const struct stat *status);
