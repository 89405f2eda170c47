/* libespfs reads and searches espfs archives. libespfs(3) has an example.
 *
 * A function that can fail returns 0 or an errno value, and describes a failure in *error unless
 * that is NULL. EBADMSG means that the archive is damaged, and ESTALE that its file has changed
 * since it was opened; no function gives a wrong answer instead.
 *
 * Any number of threads may use one archive at once. Paths are byte strings, relative to the
 * archive's root, which is "" or "/". Symlinks on the way are followed while they stay inside. */
#ifndef ESPFS_H
#define ESPFS_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

struct espfs;

struct espfs_error {
    int code;          /* what the function returned */
    char message[508]; /* "<object>: <cause>"; a very long one loses its beginning */
};

struct espfs_file {
    uint64_t inode; /* the same for hard links, and otherwise unique in the archive */
    uint64_t size;  /* of a regular file, or of a symlink's target; otherwise 0 */
    int64_t mtime;
    uint32_t mtime_nsec;
    uint32_t mode; /* type and permissions, as in st_mode */
    uint32_t nlink;
    uint32_t uid;
    uint32_t gid;
    uint32_t device_major;
    uint32_t device_minor;
    uint32_t reserved[7]; /* zeros */
};

/* Takes constant time. Up to `cache_size` bytes, which may be 0, are later spent on speeding up
 * reads. Sets *archive to NULL on failure. */
int espfs_open(const char *path, size_t cache_size, struct espfs **archive,
               struct espfs_error *error);

/* `archive` may be NULL. */
void espfs_close(struct espfs *archive);

enum {
    ESPFS_FOLLOW = 1 << 0 /* follow a symlink in the last component too */
};

int espfs_lookup(struct espfs *archive, const char *path, unsigned flags, struct espfs_file *file,
                 struct espfs_error *error);

/* What a callback returns. Stopping is no failure. */
enum espfs_step {
    ESPFS_CONTINUE,
    ESPFS_SKIP, /* pass over what is in this directory, or the other hits in this file */
    ESPFS_STOP
};

/* The arguments of a callback last until it returns. It may use the archive. */
typedef enum espfs_step espfs_file_fn(void *data, const char *path, const struct espfs_file *file);
typedef enum espfs_step espfs_hit_fn(void *data, const char *path, uint64_t offset);

/* Calls `visit` for everything below the directory `path`, with paths relative to it. A directory
 * comes before its content, which is in bytewise order of name. No symlink below is followed. */
int espfs_walk(struct espfs *archive, const char *path, espfs_file_fn *visit, void *data,
               struct espfs_error *error);

/* Reads from a regular file, or from a symlink's target. *done is less than `size` only at the end,
 * and is 0 after a failure. */
int espfs_read(struct espfs *archive, uint64_t inode, uint64_t offset, void *buffer, size_t size,
               size_t *done, struct espfs_error *error);

/* Without flags a pattern is any bytes, at least one, and its occurrences may overlap. */
enum {
    ESPFS_IGNORE_CASE = 1 << 0, /* of UTF-8, by simple case folding */
    ESPFS_WHOLE_WORDS = 1 << 1,
    ESPFS_SKIP_BINARY = 1 << 2, /* leave out the files that hold a NUL byte */
    ESPFS_REGEX = 1 << 3        /* a PCRE2 expression, matched line by line */
};

/* Counts the occurrences in the file `path`, or in the files below the directory `path`. */
int espfs_count(struct espfs *archive, const char *path, const void *pattern, size_t size,
                unsigned flags, uint64_t *count, struct espfs_error *error);

/* Calls `hit` for each of them, in bytewise order of path and then by offset. The paths are
 * relative to the directory; of a single file, it is the name. */
int espfs_locate(struct espfs *archive, const char *path, const void *pattern, size_t size,
                 unsigned flags, espfs_hit_fn *hit, void *data, struct espfs_error *error);

/* An archive is mapped into memory, so if its file is cut or its disk fails, the process gets
 * SIGBUS. A handler may pass si_addr to this function, which is safe there. If it returns 1, the
 * fault was this archive's: the handler can return, and further calls fail with ESTALE. */
int espfs_absorb_fault(struct espfs *archive, const void *address);

#ifdef __cplusplus
}
#endif

#endif
