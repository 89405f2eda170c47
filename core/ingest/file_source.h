/* The content of an open regular file, which may be changing. */
#pragma once

#include "core/base/reporter.h"
#include "core/pack/packer.h"

#include <sys/stat.h>

/* Gives the file's bytes up to the size that it had when opened, or up to its end if that comes
 * first. Holes are not read. */
typedef struct {
    EspfsSource source;
    const EspfsReporter *reporter;
    const struct stat *status;
    int fd;
    uint64_t offset;
    uint64_t data_end; /* from `offset` to here there is no hole */
    bool ended_early;
    int failure; /* the errno of a read that failed, or 0 */
} EspfsFileSource;

/* `status` is the file's, and must outlive the source. */
EspfsFileSource espfs_file_source(int fd, const struct stat *status, const EspfsReporter *reporter);

/* After reading: "shrank", "grew" or "changed" if the file did so meanwhile, otherwise NULL. */
const char *espfs_file_source_change(const EspfsFileSource *file);
