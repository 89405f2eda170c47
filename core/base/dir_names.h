/* The names in a directory, in bytewise order. */
#pragma once

#include "core/base/error.h"

typedef struct {
    GString *records; /* for each name: its d_type, its bytes and a NUL */
    GPtrArray *names; /* into `records` */
} EspfsDirNames;

/* Lists the newly opened directory `fd`. Returns 0, or an errno if the listing is incomplete. */
int espfs_dir_names_read(EspfsDirNames *listing, int fd);
void espfs_dir_names_clear(EspfsDirNames *listing);

size_t espfs_dir_names_memory(const EspfsDirNames *listing);

/* The d_type of one of a listing's names. */
static inline unsigned char espfs_listed_type(const char *name)
{
    return (unsigned char)name[-1];
}
