#include "fs/dirents.h"

bool fs_dirents_add(FsDirents *listing, uint64_t position, const char *name, const FsEntry *entry)
{
    if (listing->full || position < listing->from)
        return !listing->full;
    const FsEntry bare = {.attr = {.st_ino = entry->attr.st_ino, .st_mode = entry->attr.st_mode}};
    if (listing->names_only)
        entry = &bare;
    char *end = listing->bytes + listing->size;
    const size_t room = listing->capacity - listing->size;
    const off_t next = (off_t)position + 1;
    const size_t size =
        listing->plus ? fuse_add_direntry_plus(listing->request, end, room, name, entry, next)
                      : fuse_add_direntry(listing->request, end, room, name, &entry->attr, next);
    listing->full = size > room;
    if (!listing->full)
        listing->size += size;
    return !listing->full;
}

bool fs_dirents_add_name(FsDirents *listing, uint64_t position, const char *name, uint64_t inode,
                         mode_t type)
{
    const FsEntry entry = {.attr = {.st_ino = inode, .st_mode = type}};
    return fs_dirents_add(listing, position, name, &entry);
}

void fs_dirents_add_dots(FsDirents *listing, uint64_t inode, uint64_t parent_inode)
{
    fs_dirents_add_name(listing, 0, ".", inode, S_IFDIR);
    fs_dirents_add_name(listing, 1, "..", parent_inode, S_IFDIR);
}
