/* The container: a header, and commits of sections with their block checksums, as espfs(5)
 * describes. A section is a tag and a list of columns. This layer knows nothing of what they mean.
 *
 * Sections are numbered in the order of the file, and keep their numbers when more are appended. An
 * open container stays at the commit that was the newest when it was opened. */
#pragma once

#include "core/succinct/column.h"

/* Four ASCII characters, in file order. */
#define ESPFS_TAG(a, b, c, d)                                                                      \
    ((uint32_t)(a) | (uint32_t)(b) << 8 | (uint32_t)(c) << 16 | (uint32_t)(d) << 24)

typedef struct {
    uint32_t tag; /* 0 once it is retired */
    char name[5]; /* the tag that it was written with, as a printable string */
    uint32_t columns;
    uint32_t retired_by; /* the commit whose index says so, or 0 */
    uint64_t offset;
    uint64_t size;
} EspfsSection;

typedef struct {
    uint64_t end;
    uint64_t index;
    uint64_t checksum_table;
    uint64_t salt;
} EspfsCommit;

typedef struct {
    EspfsMap *map; /* up to the end of the last commit */
    uint32_t version;
    uint32_t section_count;
    EspfsSection *sections;
    uint32_t commit_count;
    EspfsCommit *commits;
    /* What appending has cost, and a rewrite would save: retired sections, further indexes, and
     * the padding between commits. */
    uint64_t dead_bytes;
} EspfsContainer;

/* Checks the header and the indexes, and nothing else. */
EspfsContainer *espfs_container_open(const char *path, GError **error);
void espfs_container_free(EspfsContainer *container);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsContainer, espfs_container_free)

/* Describes the first `count` columns of a section. Fails if it has fewer, or if they overrun it.
 * A column of width 0 takes no bytes, so its count is bounded by nothing but 2^56. */
bool espfs_container_columns(const EspfsContainer *container, const EspfsSection *section,
                             EspfsColumn *columns, size_t count, GError **error);

/* The same for the one section that has `tag`. */
bool espfs_container_find(const EspfsContainer *container, uint32_t tag, EspfsColumn *columns,
                          size_t count, GError **error);

/* Checks every checksum, and both headers. Appends a GError to `damage` for each run of bad blocks.
 */
void espfs_container_verify(const EspfsContainer *container, GPtrArray *damage);
