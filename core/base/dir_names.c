#include "core/base/dir_names.h"

#include <dirent.h>
#include <errno.h>
#include <stdalign.h>
#include <string.h>

/* With 64-bit offsets, struct dirent is the record that the kernel gives. */
G_STATIC_ASSERT(offsetof(struct dirent, d_name) == 19);

/* readdir() would cost an allocation and four more system calls for each directory. */
static int read_records(GString *records, int fd)
{
    alignas(struct dirent) char buffer[1 << 15];
    ssize_t size;
    while ((size = syscall(SYS_getdents64, fd, buffer, sizeof buffer)) > 0) {
        for (const char *next = buffer; next < buffer + size;) {
            const struct dirent *entry = (const void *)next;
            next += entry->d_reclen;
            if (strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0)
                continue;
            g_string_append_c(records, (char)entry->d_type);
            g_string_append_len(records, entry->d_name, (gssize)strlen(entry->d_name) + 1);
        }
    }
    return size < 0 ? errno : 0;
}

static int compare_names(const void *left, const void *right)
{
    return strcmp(*(char *const *)left, *(char *const *)right);
}

int espfs_dir_names_read(EspfsDirNames *listing, int fd)
{
    GString *records = g_string_new(NULL);
    const int failure = read_records(records, fd);
    *listing = (EspfsDirNames){records, g_ptr_array_new()};
    for (size_t at = 1; at < records->len; at += strlen(records->str + at) + 2)
        g_ptr_array_add(listing->names, records->str + at);
    g_ptr_array_sort(listing->names, compare_names);
    return failure;
}

void espfs_dir_names_clear(EspfsDirNames *listing)
{
    g_ptr_array_unref(listing->names);
    g_string_free(listing->records, TRUE);
}

size_t espfs_dir_names_memory(const EspfsDirNames *listing)
{
    /* Sorting takes a second array. */
    return listing->records->len + 2 * sizeof(char *) * listing->names->len;
}
