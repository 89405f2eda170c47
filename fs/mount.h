/* The life of a mount: check, attach, serve, free. No thread starts before fs_mount_serve(), so the
 * process may daemonise until then. The daemon's messages, like libfuse's, go to fuse_log(). */
#pragma once

#include "core/archive/archive.h"
#include "fs/options.h"

typedef struct FsMount FsMount;

/* Checks all that can be checked without mounting. `archive` and `options` must outlive this. */
FsMount *fs_mount_new(EspfsArchive *archive, const FsOptions *options, const char *directory,
                      GError **error);

/* Mounts. From now on callers wait until they are served. */
bool fs_mount_attach(FsMount *mount, GError **error);

/* Returns once the directory is unmounted, or on SIGHUP, SIGINT or SIGTERM. */
bool fs_mount_serve(FsMount *mount, GError **error);

/* Unmounts if need be. */
void fs_mount_free(FsMount *mount);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(FsMount, fs_mount_free)
