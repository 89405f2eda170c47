/* The handlers. Each finds what a request is about, passes it on, and replies exactly once. */
#pragma once

#include "fs/fuse.h"

/* Their user data is an Fs. Causes of failure go to fuse_log(). */
extern const struct fuse_lowlevel_ops fs_operations;
