#include "core/base/dir_stack.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

enum {
    OPEN_LEVELS = 16
};

typedef struct {
    char *name;
    int fd; /* or -1 */
} Level;

struct EspfsDirStack {
    GArray *levels;
};

static Level *level_at(const EspfsDirStack *stack, size_t depth)
{
    return &g_array_index(stack->levels, Level, depth);
}

/* Keeps errno. */
static void close_level(Level *level)
{
    const int code = errno;
    if (level->fd >= 0)
        close(level->fd);
    level->fd = -1;
    errno = code;
}

static void clear_level(void *level)
{
    close_level(level);
    g_free(((Level *)level)->name);
}

EspfsDirStack *espfs_dir_stack_new(int top)
{
    EspfsDirStack *stack = g_new(EspfsDirStack, 1);
    stack->levels = g_array_new(FALSE, FALSE, sizeof(Level));
    g_array_set_clear_func(stack->levels, clear_level);
    espfs_dir_stack_push(stack, "", top);
    return stack;
}

void espfs_dir_stack_free(EspfsDirStack *stack)
{
    g_array_unref(stack->levels);
    g_free(stack);
}

/* Called when the level at `depth` has been opened. */
static void close_far_ancestor(EspfsDirStack *stack, size_t depth)
{
    if (depth > OPEN_LEVELS)
        close_level(level_at(stack, depth - OPEN_LEVELS));
}

void espfs_dir_stack_push(EspfsDirStack *stack, const char *name, int fd)
{
    const Level level = {g_strdup(name), fd};
    g_array_append_val(stack->levels, level);
    close_far_ancestor(stack, stack->levels->len - 1);
}

void espfs_dir_stack_pop(EspfsDirStack *stack)
{
    g_array_set_size(stack->levels, stack->levels->len - 1);
}

int espfs_dir_stack_fd(EspfsDirStack *stack)
{
    const size_t current = stack->levels->len - 1;
    size_t depth = current;
    while (level_at(stack, depth)->fd < 0)
        depth--;
    for (; depth < current; depth++) {
        Level *child = level_at(stack, depth + 1);
        child->fd = espfs_open_directory(level_at(stack, depth)->fd, child->name);
        if (child->fd < 0)
            return -1;
        close_far_ancestor(stack, depth + 1);
    }
    return level_at(stack, current)->fd;
}

int espfs_dir_stack_open_parent(const EspfsDirStack *stack, const char *path, const char **name)
{
    const int flags = O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC;
    Level parent = {.fd = openat(level_at(stack, 0)->fd, ".", flags)};
    for (const char *slash; parent.fd >= 0 && (slash = strchr(path, '/')); path = slash + 1) {
        g_autofree char *component = g_strndup(path, (size_t)(slash - path));
        const int child = openat(parent.fd, component, flags);
        close_level(&parent);
        parent.fd = child;
    }
    *name = path;
    return parent.fd;
}

int espfs_open_directory(int parent, const char *name)
{
    return openat(parent, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
}

char *espfs_path_through_fd(int parent, const char *name)
{
    return g_strdup_printf("/proc/self/fd/%d/%s", parent, name);
}
