/* The threads that take requests from the kernel. */
#pragma once

#include "core/base/error.h"

struct fuse_session;
typedef struct FsLoop FsLoop;

/* Blocks SIGHUP, SIGINT and SIGTERM, to be taken by fs_loop_run(). Starts no thread. */
FsLoop *fs_loop_new(void);
void fs_loop_free(FsLoop *loop);

/* Serves until the file system is unmounted or one of those signals comes. It goes on serving
 * while it calls wind_down(data), and then until every request in hand has its reply. */
bool fs_loop_run(FsLoop *loop, struct fuse_session *session, void (*wind_down)(void *data),
                 void *data, GError **error);

bool fs_loop_is_ending(const FsLoop *loop);

/* A handler puts these around anything slow, so that another thread takes requests meanwhile. The
 * first returns false if none could be started. */
bool fs_loop_step_aside(FsLoop *loop);
void fs_loop_step_back(FsLoop *loop);
