/* File handles, as an NFS server or open_by_handle_at() uses them. A handle is a node id and a
 * generation. If the kernel no longer has that inode, it looks up "." in it, and then ".." until it
 * reaches a directory that it knows. */
#pragma once

#include "fs/state.h"

/* Entries get other numbers when an archive is changed. The generation changes too, so that an old
 * handle is stale, and does not lead to another file. */
uint32_t fs_handle_generation(const EspfsArchive *archive);

bool fs_is_handle_lookup(const char *name);

/* `id` may be any number. Leaves *entry alone, which makes the handle stale, unless it is that of
 * one of the archive's files on this mount. */
bool fs_handle_lookup(const Fs *fs, fuse_ino_t id, const char *name, FsEntry *entry,
                      GError **error);
