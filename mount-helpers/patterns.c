#include "mount-helpers/patterns.h"

#include <stdio.h>

GPtrArray *patterns_new(void)
{
    return g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
}

void patterns_add_argument(GPtrArray *patterns, const char *argument)
{
    for (;;) {
        const size_t length = strcspn(argument, "\n");
        g_ptr_array_add(patterns, g_bytes_new(argument, length));
        if (!argument[length])
            return;
        argument += length + 1;
    }
}

bool patterns_add_file(GPtrArray *patterns, const char *path, GError **error)
{
    FILE *file = strcmp(path, "-") == 0 ? stdin : fopen(path, "re");
    if (!file)
        return espfs_fail_errno(error, "%s", path);
    char *line = NULL;
    size_t capacity = 0;
    for (ssize_t length; (length = getline(&line, &capacity, file)) > 0;)
        g_ptr_array_add(patterns, g_bytes_new(line, (size_t)length - (line[length - 1] == '\n')));
    const bool whole = feof(file) || espfs_fail_errno(error, "%s", path);
    free(line);
    if (file != stdin)
        fclose(file);
    return whole;
}
