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

/* A snapshot is a directory that stands for one state of a tree. Its name is its path. */
struct espfs_snapshot {
    const char *name;
    const char *predecessor; /* a name, or NULL */
    const char *commit;      /* in hex; empty if it is of no commit */
    const char *subject;     /* the commit's, or empty */
    int64_t time;            /* the commit's, or else the newest mtime in it */
};

/* A status is 'A'dded, 'D'eleted, 'M'odified or, from espfs_diff() alone, of another 'T'ype. To
 * these callbacks ESPFS_SKIP is ESPFS_CONTINUE. */
typedef enum espfs_step espfs_snapshot_fn(void *data, const struct espfs_snapshot *snapshot);
typedef enum espfs_step espfs_change_fn(void *data, const char *name, char status);
typedef enum espfs_step espfs_count_fn(void *data, const char *name, uint64_t before,
                                       uint64_t after);

enum {
    ESPFS_METADATA = 1 << 4 /* times, owners and extended attributes make a difference too */
};

/* Calls `visit` for each snapshot, oldest first. There may be none. */
int espfs_log(struct espfs *archive, espfs_snapshot_fn *visit, void *data,
              struct espfs_error *error);

/* In these two, `path` lies within the snapshots, and no symlink in it is followed. They fail with
 * ENOENT if no snapshot has it. The first calls `changed` with the name of each snapshot in which
 * `path` differs from the predecessor's, and takes ESPFS_METADATA. The second calls it for each in
 * which the number of occurrences does, and takes the flags of espfs_count(). */
int espfs_log_path(struct espfs *archive, const char *path, unsigned flags,
                   espfs_change_fn *changed, void *data, struct espfs_error *error);
int espfs_log_pattern(struct espfs *archive, const char *path, const void *pattern, size_t size,
                      unsigned flags, espfs_count_fn *changed, void *data,
                      struct espfs_error *error);

/* Calls `changed` with each path that differs between two directories, in bytewise order. Takes
 * ESPFS_METADATA. */
int espfs_diff(struct espfs *archive, const char *before, const char *after, unsigned flags,
               espfs_change_fn *changed, void *data, struct espfs_error *error);

/* An archive is mapped into memory, so if its file is cut or its disk fails, the process gets
 * SIGBUS. A handler may pass si_addr to this function, which is safe there. If it returns 1, the
 * fault was this archive's: the handler can return, and further calls fail with ESTALE. */
int espfs_absorb_fault(struct espfs *archive, const void *address);

#ifdef __cplusplus
}
#endif

#endif
