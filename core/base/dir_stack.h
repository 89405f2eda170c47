/* The chain of directories from a top one down to the current one, for walks of any depth.
 *
 * Only the top and the deepest few are kept open. The others are opened again when the walk comes
 * back to them, by name from the top, never through a symlink. */
#pragma once

#include "core/base/error.h"

typedef struct EspfsDirStack EspfsDirStack;

/* Takes over the descriptor `top`. */
EspfsDirStack *espfs_dir_stack_new(int top);
void espfs_dir_stack_free(EspfsDirStack *stack);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsDirStack, espfs_dir_stack_free)

/* Takes over `fd`, the directory called `name` in the current one, and makes it current. */
void espfs_dir_stack_push(EspfsDirStack *stack, const char *name, int fd);
void espfs_dir_stack_pop(EspfsDirStack *stack);

/* The current directory, or -1 and errno if it is no longer where it was. The descriptor lasts
 * until the next push or pop. */
int espfs_dir_stack_fd(EspfsDirStack *stack);

/* Opens with O_PATH the directory that holds `path`, which is relative to the top and may have any
 * length. Follows no symlink. *name is set to the last component. Returns -1 and errno on failure.
 */
int espfs_dir_stack_open_parent(const EspfsDirStack *stack, const char *path, const char **name);

/* Opens the directory `name` in `parent` for reading, unless it is a symlink. */
int espfs_open_directory(int parent, const char *name);

/* A short path to `name` in `parent`, for the system calls that take no descriptor. Needs /proc. */
char *espfs_path_through_fd(int parent, const char *name);
