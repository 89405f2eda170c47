#include "core/ingest/descent.h"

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

struct EspfsDescent {
    GArray *levels;
};

static Level *level_at(const EspfsDescent *descent, size_t depth)
{
    return &g_array_index(descent->levels, Level, depth);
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

EspfsDescent *espfs_descent_new(int top)
{
    EspfsDescent *descent = g_new(EspfsDescent, 1);
    descent->levels = g_array_new(FALSE, FALSE, sizeof(Level));
    g_array_set_clear_func(descent->levels, clear_level);
    espfs_descent_push(descent, "", top);
    return descent;
}

void espfs_descent_free(EspfsDescent *descent)
{
    g_array_unref(descent->levels);
    g_free(descent);
}

/* Called when the level at `depth` has been opened. */
static void close_far_ancestor(EspfsDescent *descent, size_t depth)
{
    if (depth > OPEN_LEVELS)
        close_level(level_at(descent, depth - OPEN_LEVELS));
}

void espfs_descent_push(EspfsDescent *descent, const char *name, int fd)
{
    const Level level = {g_strdup(name), fd};
    g_array_append_val(descent->levels, level);
    close_far_ancestor(descent, descent->levels->len - 1);
}

void espfs_descent_pop(EspfsDescent *descent)
{
    g_array_set_size(descent->levels, descent->levels->len - 1);
}

int espfs_descent_fd(EspfsDescent *descent)
{
    const size_t current = descent->levels->len - 1;
    size_t depth = current;
    while (level_at(descent, depth)->fd < 0)
        depth--;
    for (; depth < current; depth++) {
        Level *child = level_at(descent, depth + 1);
        child->fd = espfs_open_directory(level_at(descent, depth)->fd, child->name);
        if (child->fd < 0)
            return -1;
        close_far_ancestor(descent, depth + 1);
    }
    return level_at(descent, current)->fd;
}

int espfs_descent_open_parent(const EspfsDescent *descent, const char *path, const char **name)
{
    const int flags = O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC;
    Level parent = {.fd = openat(level_at(descent, 0)->fd, ".", flags)};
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
