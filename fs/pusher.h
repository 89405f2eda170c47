/* Sends small files to the kernel's page cache ahead of a program that reads one after another. The
 * kernel reads ahead only within a file, so each would cost a round trip. */
#pragma once

#include "core/archive/archive.h"
#include "fs/fuse.h"
#include "fs/loop.h"

typedef struct FsPusher FsPusher;

FsPusher *fs_pusher_new(const EspfsArchive *archive, struct fuse_session *session, FsLoop *loop);
void fs_pusher_free(FsPusher *pusher);

/* For the handler of a read at the start of `file`, before it replies. Pushes the files around that
 * one if there is a sweep. `pusher` may be NULL. */
void fs_pusher_note_read(FsPusher *pusher, uint64_t file);

/* Likewise before the reply that ends the listing of a directory, for the files in it. */
void fs_pusher_note_listing(FsPusher *pusher, uint64_t directory);

/* Ends pushing for good, and waits for what is under way. That may take requests to be served. */
void fs_pusher_stop(FsPusher *pusher);
