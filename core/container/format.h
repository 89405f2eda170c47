/* The container on disk; espfs(5) has the whole format. All integers are little-endian.
 *
 *     header | spare header | commit | zeros | commit | ... | what an unfinished writer left
 *
 *     commit = section | section | ... | index | block checksums
 *     index  = counts | earlier commits | sections | retired sections
 *
 * A section is the data of its columns, each padded to 8 bytes, and then one 64-bit word for each:
 * its count << 8 | its width.
 *
 * The header names the newest commit. The index of commit k lists the last few commits before it,
 * as many as the greatest power of two that divides k, and all that has happened since the first of
 * those, whose index has the rest. So a reader follows log k indexes, and a section is listed
 * log k times.
 *
 * Format 1 has no spare header and one commit, whose index is just its sections. */
#pragma once

#include <assert.h>
#include <stdint.h>

#define ESPFS_MAGIC "\211ESPFS\r\n"

enum {
    ESPFS_FORMAT_VERSION = 2,
    ESPFS_KNOWN_REQUIRED_FEATURES = 0,
    ESPFS_MAX_SECTIONS = 1 << 20, /* retired ones included */
    ESPFS_MAX_COLUMNS = 1 << 12,  /* in one section */
};

typedef struct {
    uint64_t end;
    uint64_t index;
    uint64_t checksum_table;
    uint64_t salt; /* XXH3-64 of the block checksums before they were XORed with it */
} EspfsDiskCommit;

typedef struct {
    char magic[8];
    uint32_t version;
    uint32_t section_count;
    uint32_t required_features; /* a reader refuses bits that it does not know */
    uint32_t optional_features; /* and ignores these */
    EspfsDiskCommit commit;
    uint64_t checksum; /* XXH3-64 of the bytes above; in the spare, its complement */
} EspfsDiskHeader;

typedef struct {
    uint32_t number; /* of this commit */
    uint32_t commits;
    uint32_t sections;
    uint32_t retired; /* each is a section's number, in 64 bits */
} EspfsDiskIndex;

typedef struct {
    uint32_t tag;
    uint32_t columns;
    uint64_t offset;
    uint64_t size;
} EspfsDiskSection;

static_assert(sizeof(EspfsDiskHeader) == 64, "the header has no padding");
static_assert(sizeof(EspfsDiskIndex) == 16, "an index's counts have no padding");
static_assert(sizeof(EspfsDiskSection) == 24, "a section's entry has no padding");

/* Where the first section starts. */
static inline uint64_t espfs_headers_size(uint32_t version)
{
    return (version == 1 ? 1 : 2) * sizeof(EspfsDiskHeader);
}

/* How many earlier commits the index of commit `number` lists. */
static inline uint32_t espfs_commits_listed(uint32_t number)
{
    return number & -number;
}
