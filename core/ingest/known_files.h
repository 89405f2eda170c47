/* The cache of unchanged files: the hashes that files had when they were last read, by device,
 * inode, size, mtime and ctime. No edit can keep all of those. git's blobs are known by their ids.
 *
 * It says nothing about an archive, so it cannot go out of date. It never fails: a cache that is
 * missing, damaged, full or in use by another process just knows less. */
#pragma once

#include "core/pack/packer.h"

#include <sys/stat.h>
#include <time.h>

typedef struct EspfsKnownFiles EspfsKnownFiles;

/* The user's cache for the archive at `path`, which need not exist; or NULL. The other functions
 * take NULL for a cache that knows nothing. */
EspfsKnownFiles *espfs_known_files_open(const char *path);
void espfs_known_files_free(EspfsKnownFiles *known);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsKnownFiles, espfs_known_files_free)

/* Whether the file is known, and `packer` has its content. */
bool espfs_known_files_find(EspfsKnownFiles *known, const struct stat *status, EspfsPacker *packer,
                            uint32_t *content);

/* Takes note of the open file `fd`, which had `status` all the while that it was read. `began` is
 * CLOCK_REALTIME_COARSE before the first read. */
void espfs_known_files_note(EspfsKnownFiles *known, int fd, const struct stat *status,
                            struct timespec began, const EspfsHash *hash);

bool espfs_known_files_find_blob(EspfsKnownFiles *known, const uint8_t *id, size_t size,
                                 EspfsPacker *packer, uint32_t *content);
void espfs_known_files_note_blob(EspfsKnownFiles *known, const uint8_t *id, size_t size,
                                 const EspfsHash *hash);

/* Writes what is left to write. Now and then forgets the files that have changed since, and those
 * whose contents `packer` does not have. */
void espfs_known_files_save(EspfsKnownFiles *known, EspfsPacker *packer);
