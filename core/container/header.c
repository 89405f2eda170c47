/* These read with pread(), not through a map: nothing may handle SIGBUS yet. */
#include "core/container/header.h"

#include <errno.h>
#include <inttypes.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

static uint64_t checksum_of(const EspfsDiskHeader *disk, EspfsHeaderCopy copy)
{
    const uint64_t checksum = XXH3_64bits(disk, offsetof(EspfsDiskHeader, checksum));
    return copy == ESPFS_SPARE_HEADER ? ~checksum : checksum;
}

static bool has_magic(const EspfsDiskHeader *disk)
{
    return memcmp(disk->magic, ESPFS_MAGIC, sizeof disk->magic) == 0;
}

static bool is_intact(const EspfsDiskHeader copies[2], EspfsHeaderCopy copy)
{
    const EspfsDiskHeader *disk = &copies[copy];
    return has_magic(disk) &&
           espfs_checksums_agree(GUINT64_FROM_LE(disk->checksum), checksum_of(disk, copy));
}

static const EspfsDiskHeader *copy_that_counts(const EspfsDiskHeader copies[2])
{
    const bool spare =
        !is_intact(copies, ESPFS_MAIN_HEADER) && is_intact(copies, ESPFS_SPARE_HEADER);
    return &copies[spare ? ESPFS_SPARE_HEADER : ESPFS_MAIN_HEADER];
}

EspfsDiskHeader espfs_header_encode(const EspfsHeader *header, EspfsHeaderCopy copy)
{
    EspfsDiskHeader disk = {
        .version = GUINT32_TO_LE(header->version),
        .section_count = GUINT32_TO_LE(header->section_count),
        .commit = espfs_commit_encode(&header->commit),
    };
    memcpy(disk.magic, ESPFS_MAGIC, sizeof disk.magic);
    disk.checksum = GUINT64_TO_LE(checksum_of(&disk, copy));
    return disk;
}

bool espfs_header_read(int fd, const char *path, EspfsHeader *header, GError **error)
{
    EspfsDiskHeader copies[2] = {0};
    const ssize_t got = pread(fd, copies, sizeof copies, 0);
    if (got < 0)
        return espfs_fail_errno(error, "%s", path);
    const EspfsDiskHeader *disk = copy_that_counts(copies);
    if (!has_magic(disk))
        return espfs_fail(error, EINVAL, "%s: not an espfs archive", path);
    if ((size_t)got < sizeof *disk)
        return espfs_fail(error, EBADMSG, "%s: damaged: truncated within the header", path);

    const bool intact =
        is_intact(copies, ESPFS_MAIN_HEADER) || is_intact(copies, ESPFS_SPARE_HEADER);
    const uint32_t version = GUINT32_FROM_LE(disk->version);
    const uint32_t unknown =
        GUINT32_FROM_LE(disk->required_features) & ~(uint32_t)ESPFS_KNOWN_REQUIRED_FEATURES;
    if (version > ESPFS_FORMAT_VERSION)
        return espfs_fail(error, intact ? ENOTSUP : EBADMSG,
                          "%s: format version %" PRIu32 " needs a newer espfs%s", path, version,
                          intact ? "" : ", or the header is damaged");
    if (!intact || version == 0)
        return espfs_fail(error, EBADMSG, "%s: damaged header: wrong checksum or version", path);
    if (unknown)
        return espfs_fail(error, ENOTSUP, "%s: features %#" PRIx32 " need a newer espfs", path,
                          unknown);
    *header = (EspfsHeader){version, GUINT32_FROM_LE(disk->section_count),
                            espfs_commit_decode(&disk->commit)};
    return true;
}

bool espfs_header_verify(int fd, const char *path, GError **error)
{
    /* They are read twice, as a writer may finish before the file's size is taken. */
    EspfsDiskHeader copies[2] = {0}, again[2] = {0};
    struct stat status;
    if (pread(fd, copies, sizeof copies, 0) < 0 || fstat(fd, &status) != 0 ||
        pread(fd, again, sizeof again, 0) < 0)
        return espfs_fail_errno(error, "%s", path);
    if (memcmp(copies, again, sizeof copies) != 0 ||
        (uint64_t)status.st_size > GUINT64_FROM_LE(copy_that_counts(copies)->commit.end))
        return true;

    if (!is_intact(copies, ESPFS_MAIN_HEADER))
        return espfs_fail(error, EBADMSG, "%s: damaged header: its spare is used", path);
    if (!is_intact(copies, ESPFS_SPARE_HEADER) ||
        memcmp(&copies[0], &copies[1], offsetof(EspfsDiskHeader, checksum)) != 0)
        return espfs_fail(error, EBADMSG, "%s: damaged spare header", path);
    return true;
}
