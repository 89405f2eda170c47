#include "core/base/path.h"

#include <string.h>

static void push_bytes(GString *path, const char *name, size_t length)
{
    if (path->len > 0)
        g_string_append_c(path, '/');
    g_string_append_len(path, name, (gssize)length);
}

void espfs_path_push(GString *path, const char *name)
{
    push_bytes(path, name, strlen(name));
}

bool espfs_path_join(GString *path, const char *tail)
{
    while (*tail) {
        const size_t length = strcspn(tail, "/");
        if (length == 2 && tail[0] == '.' && tail[1] == '.')
            return false;
        if (length > 1 || (length == 1 && tail[0] != '.'))
            push_bytes(path, tail, length);
        tail += length + (tail[length] == '/');
    }
    return true;
}

bool espfs_path_within(const char *path, const char *ancestor)
{
    const size_t length = strlen(ancestor);
    return length == 0 ||
           (strncmp(path, ancestor, length) == 0 && (path[length] == '/' || path[length] == '\0'));
}
