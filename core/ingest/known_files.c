/* A cache is a header and a log of records, in this machine's byte order. A later record of an
 * inode overrides an earlier one. Only an index of 8 bytes a record is held in memory. */
#include "core/ingest/known_files.h"

#include "core/base/dir_names.h"
#include "core/base/sort.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/vfs.h>
#include <unistd.h>
#include <xxhash.h>

#define SECOND INT64_C(1000000000)
#define DAY INT64_C(86400)
#define CACHE_TAG "Signature: 8a477f597d28d172789f06886806bc55\n# espfs remakes what is here.\n"

enum {
    LAYOUT = 1, /* seeds the checksums, so that records of another layout pass for damaged */
    BATCH = 1024,
    UNUSED_DAYS = 180, /* after which a cache is deleted */
};

/* That of a blob has its id in place of the first four, and a ctime of all ones. */
typedef struct {
    uint64_t device;
    uint64_t inode;
    uint64_t size;
    uint64_t mtime;
    uint64_t ctime;
} Key;

typedef struct {
    Key key;
    EspfsHash hash;
    uint64_t checksum;
} Record;

typedef struct {
    uint64_t weeded; /* how many records were left when those of no use were last dropped */
} Header;

struct EspfsKnownFiles {
    int fd;
    struct stat status;
    uint32_t count; /* of records in the file */
    GArray *index;  /* of uint64_t: a hash of the inode above a record's number; sorted */
    GArray *unwritten;
    dev_t device; /* the last that was asked about, and whether its times can be trusted */
    bool trusted;
};

static uint64_t nanoseconds(struct timespec time)
{
    return (uint64_t)time.tv_sec * SECOND + (uint64_t)time.tv_nsec;
}

static Key key_of(const struct stat *status)
{
    return (Key){status->st_dev, status->st_ino, (uint64_t)status->st_size,
                 nanoseconds(status->st_mtim), nanoseconds(status->st_ctim)};
}

static Key key_of_blob(const uint8_t *id, size_t size)
{
    Key key = {.ctime = UINT64_MAX};
    memcpy(&key, id, MIN(size, offsetof(Key, ctime)));
    return key;
}

static uint64_t index_key(const Key *key)
{
    return XXH3_64bits(key, offsetof(Key, size)) << 32;
}

static uint64_t checksum_of(const Record *record)
{
    return XXH3_64bits_withSeed(record, offsetof(Record, checksum), LAYOUT);
}

static off_t offset_of(uint64_t record)
{
    return (off_t)(sizeof(Header) + record * sizeof(Record));
}

/* Returns how many of the records from `first` on were read. */
static size_t read_records(const EspfsKnownFiles *known, uint64_t first, Record *records,
                           size_t count)
{
    const ssize_t got = pread(known->fd, records, count * sizeof *records, offset_of(first));
    return got < 0 ? 0 : (size_t)got / sizeof *records;
}

static void build_index(EspfsKnownFiles *known)
{
    g_autofree Record *records = g_new(Record, BATCH);
    g_array_set_size(known->index, 0);
    known->count = 0;
    for (size_t got; known->count < INT32_MAX &&
                     (got = read_records(known, known->count, records, BATCH)) > 0;) {
        for (size_t i = 0; i < got; i++) {
            const uint64_t key = index_key(&records[i].key) | known->count++;
            if (records[i].checksum == checksum_of(&records[i]))
                g_array_append_val(known->index, key);
        }
    }
    espfs_sort((uint64_t *)known->index->data, known->index->len, 32);
}

/* The number of the last record of an inode, or -1. */
static int64_t find_record(const EspfsKnownFiles *known, const Key *key, Record *record)
{
    const uint64_t *index = (const void *)known->index->data;
    const uint64_t wanted = index_key(key);
    for (size_t i = espfs_lower_bound(index, known->index->len, wanted | UINT32_MAX);
         i > 0 && index[i - 1] >= wanted; i--)
        if (read_records(known, index[i - 1] & UINT32_MAX, record, 1) == 1 &&
            record->checksum == checksum_of(record) &&
            memcmp(&record->key, key, offsetof(Key, size)) == 0)
            return (int64_t)(index[i - 1] & UINT32_MAX);
    return -1;
}

/* Whoever can write a cache decides what goes into the archive. */
static bool is_ours(int fd, struct stat *status)
{
    return fd >= 0 && fstat(fd, status) == 0 && status->st_uid == geteuid() &&
           (status->st_mode & (S_IWGRP | S_IWOTH)) == 0;
}

/* Makes nothing in another user's home, which sudo may have left in the environment. */
static int open_directory(void)
{
    g_autofree char *path = g_build_filename(g_get_user_cache_dir(), "espfs", NULL);
    g_autofree char *existing = g_strdup(path);
    struct stat status;
    if (!g_path_is_absolute(path))
        return -1;
    while (stat(existing, &status) != 0) {
        if (strcmp(existing, "/") == 0)
            return -1;
        g_autofree char *missing = existing;
        existing = g_path_get_dirname(missing);
    }
    if ((status.st_uid != geteuid() && !(status.st_mode & S_ISVTX)) ||
        g_mkdir_with_parents(path, S_IRWXU) != 0)
        return -1;
    return open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
}

/* Marks the directory as a cache, and deletes the caches of archives that seem to be gone. */
static void tidy(int directory)
{
    const int tag = openat(directory, "CACHEDIR.TAG", O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC,
                           S_IRUSR | S_IWUSR);
    if (tag >= 0 && write(tag, CACHE_TAG, strlen(CACHE_TAG)) < 0)
        unlinkat(directory, "CACHEDIR.TAG", 0);
    if (tag >= 0)
        close(tag);

    EspfsDirNames listing = {0};
    espfs_dir_names_read(&listing, directory);
    for (guint i = 0; i < listing.names->len; i++) {
        const char *name = listing.names->pdata[i];
        struct stat status;
        if (g_str_has_suffix(name, ".files") &&
            fstatat(directory, name, &status, AT_SYMLINK_NOFOLLOW) == 0 &&
            status.st_mtime < time(NULL) - UNUSED_DAYS * DAY)
            unlinkat(directory, name, 0);
    }
    espfs_dir_names_clear(&listing);
}

static char *name_for(const char *archive)
{
    g_autofree char *parent = g_path_get_dirname(archive);
    g_autofree char *real_parent = realpath(parent, NULL);
    g_autofree char *name = g_path_get_basename(archive);
    g_autofree char *path = g_build_filename(real_parent ? real_parent : parent, name, NULL);
    return g_strdup_printf("%016" G_GINT64_MODIFIER "x.files",
                           (guint64)XXH3_64bits(path, strlen(path)));
}

EspfsKnownFiles *espfs_known_files_open(const char *path)
{
    g_autoptr(EspfsKnownFiles) known = g_new0(EspfsKnownFiles, 1);
    g_autofree char *name = name_for(path);
    const int directory = open_directory();

    known->index = g_array_new(false, false, sizeof(uint64_t));
    known->unwritten = g_array_new(false, false, sizeof(Record));
    known->fd =
        is_ours(directory, &known->status)
            ? openat(directory, name, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, S_IRUSR | S_IWUSR)
            : -1;
    const bool usable = is_ours(known->fd, &known->status) && S_ISREG(known->status.st_mode) &&
                        flock(known->fd, LOCK_EX | LOCK_NB) == 0;
    if (usable && known->status.st_size == 0)
        tidy(directory);
    if (directory >= 0)
        close(directory);
    if (!usable)
        return NULL;
    if (known->status.st_mtime < time(NULL) - DAY * UNUSED_DAYS / 10)
        futimens(known->fd, NULL);
    build_index(known);
    return g_steal_pointer(&known);
}

void espfs_known_files_free(EspfsKnownFiles *known)
{
    if (!known)
        return;
    if (known->fd >= 0)
        close(known->fd);
    g_array_unref(known->index);
    g_array_unref(known->unwritten);
    g_free(known);
}

static bool find(EspfsKnownFiles *known, Key key, EspfsPacker *packer, uint32_t *content)
{
    Record record;
    return known && find_record(known, &key, &record) >= 0 &&
           memcmp(&record.key, &key, sizeof key) == 0 &&
           espfs_packer_find(packer, &record.hash, content);
}

bool espfs_known_files_find(EspfsKnownFiles *known, const struct stat *status, EspfsPacker *packer,
                            uint32_t *content)
{
    return find(known, key_of(status), packer, content);
}

bool espfs_known_files_find_blob(EspfsKnownFiles *known, const uint8_t *id, size_t size,
                                 EspfsPacker *packer, uint32_t *content)
{
    return find(known, key_of_blob(id, size), packer, content);
}

/* Other file systems, such as FAT, proc, images and many behind FUSE, make a ctime up. */
static bool keeps_ctime(EspfsKnownFiles *known, int fd, dev_t device)
{
    static const uint32_t types[] = {
        EXT4_SUPER_MAGIC,     XFS_SUPER_MAGIC, BTRFS_SUPER_MAGIC, F2FS_SUPER_MAGIC,
        NILFS_SUPER_MAGIC,    TMPFS_MAGIC,     RAMFS_MAGIC,       OVERLAYFS_SUPER_MAGIC,
        REISERFS_SUPER_MAGIC, NFS_SUPER_MAGIC, OCFS2_SUPER_MAGIC, 0x00c36400, /* Ceph */
        0x01161970,                                                           /* GFS2 */
        0x0bd00bd0,                                                           /* Lustre */
        0x2fc12fc1,                                                           /* ZFS */
        0x3153464a,                                                           /* JFS */
        0xca451a4e,                                                           /* bcachefs */
        0xfe534d42,                                                           /* SMB 2 and 3 */
    };
    struct statfs system;
    if (device == known->device)
        return known->trusted;
    known->device = device;
    known->trusted = false;
    if (fstatfs(fd, &system) == 0)
        for (size_t i = 0; i < G_N_ELEMENTS(types); i++)
            known->trusted |= (uint32_t)system.f_type == types[i];
    return known->trusted;
}

static void flush(EspfsKnownFiles *known)
{
    const GArray *records = known->unwritten;
    const ssize_t wrote = records->len == 0
                              ? 0
                              : pwrite(known->fd, records->data, records->len * sizeof(Record),
                                       offset_of(known->count));
    known->count += wrote < 0 ? 0 : (uint32_t)((size_t)wrote / sizeof(Record));
    g_array_set_size(known->unwritten, 0);
}

static void put(EspfsKnownFiles *known, Key key, const EspfsHash *hash)
{
    Record record = {key, *hash, 0};
    record.checksum = checksum_of(&record);
    g_array_append_val(known->unwritten, record);
    if (known->unwritten->len == BATCH)
        flush(known);
}

void espfs_known_files_note(EspfsKnownFiles *known, int fd, const struct stat *status,
                            struct timespec began, const EspfsHash *hash)
{
    /* Another write within the same tick of the file system's clock would leave the ctime alone. */
    const uint64_t tick = status->st_ctim.tv_nsec == 0 ? 2 * SECOND : SECOND / 50;
    if (!known || nanoseconds(status->st_ctim) + tick >= nanoseconds(began) ||
        !keeps_ctime(known, fd, status->st_dev) ||
        (status->st_dev == known->status.st_dev && status->st_ino == known->status.st_ino))
        return;
    put(known, key_of(status), hash);
}

void espfs_known_files_note_blob(EspfsKnownFiles *known, const uint8_t *id, size_t size,
                                 const EspfsHash *hash)
{
    if (known)
        put(known, key_of_blob(id, size), hash);
}

/* Moves the records that are of use to the front. Any mixture of old and new is a valid cache. */
static void weed(EspfsKnownFiles *known, EspfsPacker *packer)
{
    g_autofree Record *records = g_new(Record, BATCH);
    build_index(known);
    known->count = 0;
    for (size_t first = 0, got; (got = read_records(known, first, records, BATCH)) > 0;
         first += got) {
        for (size_t i = 0; i < got; i++) {
            Record last;
            uint32_t content;
            if (find_record(known, &records[i].key, &last) == (int64_t)(first + i) &&
                espfs_packer_find(packer, &last.hash, &content))
                put(known, last.key, &last.hash);
        }
    }
    flush(known);
}

void espfs_known_files_save(EspfsKnownFiles *known, EspfsPacker *packer)
{
    Header header = {0};
    if (!known)
        return;
    flush(known);
    if (pread(known->fd, &header, sizeof header, 0) < 0 ||
        (header.weeded <= known->count && known->count <= 2 * header.weeded + BATCH))
        return;
    if (known->index->len > 0)
        weed(known, packer);
    header.weeded = known->count;
    if (ftruncate(known->fd, offset_of(known->count)) != 0 ||
        pwrite(known->fd, &header, sizeof header, 0) < 0)
        return; /* the next run tries again */
}
