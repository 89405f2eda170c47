/* The container: a header, sections, a section table and block checksums, as espfs(5) describes.
 * A section is a tag and a list of columns. This layer knows nothing of what they mean. */
#pragma once

#include "core/succinct/column.h"

/* Four ASCII characters, in file order. */
#define ESPFS_TAG(a, b, c, d)                                                                      \
    ((uint32_t)(a) | (uint32_t)(b) << 8 | (uint32_t)(c) << 16 | (uint32_t)(d) << 24)

typedef struct {
    uint32_t tag;
    char name[5]; /* the tag as a printable string */
    uint32_t columns;
    uint64_t offset;
    uint64_t size;
} EspfsSection;

typedef struct {
    EspfsMap *map;
    uint32_t version;
    uint32_t section_count;
    EspfsSection *sections;
} EspfsContainer;

/* Checks the header and the section table, and nothing else. */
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

/* Checks every checksum. Appends a GError to `damage` for each run of bad blocks. */
void espfs_container_verify(const EspfsContainer *container, GPtrArray *damage);
