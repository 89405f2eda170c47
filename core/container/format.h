/* The container on disk; espfs(5) has the whole format. All integers are little-endian.
 *
 *     header | section | section | ... | section table | block checksums
 *
 * A section is the data of its columns, each padded to 8 bytes, and then one 64-bit word for each:
 * its count << 8 | its width. */
#pragma once

#include <assert.h>
#include <stdint.h>

#define ESPFS_MAGIC "\211ESPFS\r\n"

enum {
    ESPFS_FORMAT_VERSION = 1,
    ESPFS_KNOWN_REQUIRED_FEATURES = 0,
    ESPFS_MAX_SECTIONS = 1 << 20,
    ESPFS_MAX_COLUMNS = 1 << 12, /* in one section */
};

typedef struct {
    char magic[8];
    uint32_t version;
    uint32_t section_count;
    uint32_t required_features; /* a reader refuses bits that it does not know */
    uint32_t optional_features; /* and ignores these */
    uint64_t file_size;
    uint64_t section_table;
    uint64_t checksum_table;
    uint64_t salt;     /* XXH3-64 of the block checksums before they were XORed with it */
    uint64_t checksum; /* XXH3-64 of the bytes above */
} EspfsDiskHeader;

typedef struct {
    uint32_t tag;
    uint32_t columns;
    uint64_t offset;
    uint64_t size;
} EspfsDiskSection;

static_assert(sizeof(EspfsDiskHeader) == 64, "the header has no padding");
static_assert(sizeof(EspfsDiskSection) == 24, "a section's entry has no padding");
