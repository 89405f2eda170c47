/* An open archive: its container, its store and its file table. Any number of threads may use one
 * at once. Opening takes constant time and starts no thread, so a process may fork afterwards. */
#pragma once

#include "core/archive/tree.h"

#define ESPFS_DEFAULT_CACHE_SIZE ((size_t)128 << 20)

typedef struct {
    EspfsContainer *container;
    EspfsStore *store;
    EspfsTree *tree;
} EspfsArchive;

/* `cache_size` is the store's. */
EspfsArchive *espfs_archive_open(const char *path, size_t cache_size, GError **error);
void espfs_archive_free(EspfsArchive *archive);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsArchive, espfs_archive_free)

/* For a SIGBUS handler, and safe in one: pass it si_addr. If this returns true, the archive's file
 * has shrunk or cannot be read; the handler may return, and all further use of the archive fails
 * with an error. */
bool espfs_archive_absorb_fault(EspfsArchive *archive, const void *address);
