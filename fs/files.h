/* The files of the archive, as the kernel wants them. */
#pragma once

#include "fs/dirents.h"

enum {
    FS_BLOCK_SIZE = 4096,
    FS_SECTOR_SIZE = 512, /* the unit of st_blocks */
};

/* The entry behind an id of the first range. */
uint64_t fs_file_of(const Fs *fs, fuse_ino_t id);

FsEntry fs_file_describe(const Fs *fs, EspfsProbe *probe, uint64_t file);
bool fs_file_stat(const Fs *fs, uint64_t file, FsEntry *entry, GError **error);

/* Leaves *entry alone if there is no such name. */
bool fs_file_lookup(const Fs *fs, uint64_t directory, const char *name, FsEntry *entry,
                    GError **error);

bool fs_file_list(const Fs *fs, uint64_t directory, FsDirents *listing, GError **error);
bool fs_file_readlink(const Fs *fs, uint64_t file, GString *target, GError **error);

/* Reads up to *size bytes, and sets *size to fewer only at the end of the file. */
bool fs_file_read(const Fs *fs, uint64_t file, uint64_t offset, void *buffer, size_t *size,
                  GError **error);

/* Moves *offset to the next byte in a hole, or outside one. Fails with ENXIO as lseek() does. */
bool fs_file_seek(const Fs *fs, uint64_t file, bool to_hole, uint64_t *offset, GError **error);

/* Append one attribute's value, or all names with a NUL after each. A missing one is ENODATA. */
bool fs_file_get_xattr(const Fs *fs, uint64_t file, const char *name, GString *value,
                       GError **error);
bool fs_file_list_xattrs(const Fs *fs, uint64_t file, bool privileged, GString *names,
                         GError **error);
