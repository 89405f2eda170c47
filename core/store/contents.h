/* The content table, which says what each content of a store is made of. Not for the layers above,
 * but for the one that writes it.
 *
 * The table comes in parts, each a section with the next so many contents, so that an archive can
 * grow without it being written again. Within a part, contents and extents count from 0. Format 1
 * has one part, without the columns from ESPFS_EXTENT_BORDER on. */
#pragma once

#include "core/store/store.h"
#include "core/succinct/unary.h"

#define ESPFS_TAG_CONTENTS ESPFS_TAG('C', 'O', 'N', 'T')
#define ESPFS_TAG_GRAMMAR ESPFS_TAG('G', 'R', 'A', 'M')
#define ESPFS_TAG_STORED ESPFS_TAG('S', 'T', 'O', 'R')

enum {
    ESPFS_LINE_STRIDE = 4 << 10, /* bytes from one line mark of an extent to the next */
    ESPFS_FORMAT_1_LINE_STRIDE = 16 << 10,
    ESPFS_CHUNK = 128 << 10, /* the longest extent of format 2 that is no hole */
    ESPFS_MAX_PARTS = 64,
};

#define ESPFS_MAX_CONTENTS (UINT32_C(1) << 30) /* and as many extents */
#define ESPFS_MAX_CONTENT_SIZE ((uint64_t)INT64_MAX)

/* The columns of a part. */
enum {
    ESPFS_CONTENT_FIRST_EXTENT, /* with one more entry, for the end */
    ESPFS_CONTENT_HOLE_BYTES,
    ESPFS_CONTENT_BINARY,
    ESPFS_CONTENT_HASH,
    ESPFS_EXTENT_END,     /* within its content */
    ESPFS_EXTENT_SECTION, /* plus 1, or 0 for a hole */
    ESPFS_EXTENT_PLACE,
    ESPFS_EXTENT_FIRST_MARK,
    ESPFS_LINE_MARKS,
    ESPFS_EXTENTS_BY_ROOT,  /* the parsed extents, by section and root */
    ESPFS_SCANNED_CONTENTS, /* those that are anything but empty or one parsed extent */

    ESPFS_EXTENT_BORDER, /* the four bytes before its start and the four after; zeros outside */
    ESPFS_CONTENTS_BY_HASH,
    ESPFS_MARKED_CONTENTS, /* those that start with a byte order mark */
    ESPFS_CHUNK_HASH,      /* ascending: of the chunks of contents that have several extents */
    ESPFS_CHUNK_EXTENT,    /* for each, one that has it */
    ESPFS_FIRST_LOOSE,     /* one value: the first section that was appended, or 0 */
    ESPFS_CONTENT_COLUMNS,
};

typedef struct {
    uint32_t section;
    uint32_t first; /* the number in the store of its first content */
    uint32_t contents;
    uint32_t extents;
    EspfsColumn columns[ESPFS_CONTENT_COLUMNS];
} EspfsPart;

typedef struct {
    const EspfsContainer *container;
    bool is_format_1;
    uint32_t line_stride;
    uint32_t contents;
    size_t part_count;
    EspfsPart *parts;
} EspfsContents;

typedef enum {
    ESPFS_HOLE,
    ESPFS_STORED,
    ESPFS_PARSED,
} EspfsExtentKind;

typedef struct {
    uint64_t start; /* within its content */
    uint64_t end;
    uint64_t place;      /* the index of its first stored byte, or of its root */
    uint64_t first_mark; /* the index of its first line mark */
    uint32_t section;
    EspfsExtentKind kind;
} EspfsExtent;

/* Those of one content. */
typedef struct {
    const EspfsPart *part;
    uint32_t first;
    uint32_t end;
} EspfsExtents;

/* An extent has a line mark at its start, unless that is the content's; and unless it is a hole,
 * one after every `stride` bytes. Each is the number of newlines before it. */
static inline uint64_t espfs_extent_marks(const EspfsExtent *extent, uint32_t stride)
{
    const uint64_t later = (extent->end - extent->start - 1) / stride;
    return (extent->start > 0) + (extent->kind == ESPFS_HOLE ? 0 : later);
}

/* Whether a content's first four bytes begin with the mark of UTF-8, UTF-16 or UTF-32. */
static inline bool espfs_head_is_marked(uint32_t head)
{
    return (head & 0xffffff) == 0xbfbbef || (head & 0xffff) == 0xfeff ||
           (head & 0xffff) == 0xfffe || head == 0xfffe0000;
}

/* Free `parts` with g_free(), after a failure too. */
bool espfs_contents_open(EspfsContents *table, const EspfsContainer *container, GError **error);

static inline uint64_t espfs_part_get(const EspfsPart *part, EspfsProbe *probe, unsigned column,
                                      uint64_t index)
{
    return espfs_column_get(probe, &part->columns[column], index);
}

/* Records that a part cannot be right. */
void espfs_part_fault(const EspfsPart *part, EspfsProbe *probe, const char *cause);

/* A hash from ESPFS_CONTENT_HASH or ESPFS_CHUNK_HASH. */
EspfsHash espfs_part_hash(const EspfsPart *part, EspfsProbe *probe, unsigned column,
                          uint64_t index);

EspfsExtents espfs_extents_of(const EspfsContents *table, EspfsProbe *probe, uint32_t content);

/* The bytes of their content. */
uint64_t espfs_extents_size(EspfsExtents extents, EspfsProbe *probe);

/* One of those. Whatever the bytes are it is not empty, and its section is of its kind. */
EspfsExtent espfs_extent_get(const EspfsContents *table, EspfsProbe *probe, EspfsExtents extents,
                             uint32_t index);

/* The same for the one that holds `offset`. */
EspfsExtent espfs_extent_at(const EspfsContents *table, EspfsProbe *probe, EspfsExtents extents,
                            uint64_t offset);

/* The same for the extent that an entry of ESPFS_EXTENTS_BY_ROOT or ESPFS_CHUNK_EXTENT names, which
 * is no hole. Sets *content to its content. */
EspfsExtent espfs_extent_listed(const EspfsContents *table, EspfsProbe *probe,
                                const EspfsPart *part, unsigned column, uint64_t entry,
                                uint32_t *content);

typedef bool EspfsUserFunc(void *data, uint32_t content, const EspfsExtent *extent);

/* Calls `func` for each extent that has one of some roots of a grammar, until it returns false or
 * there is a fault. Returns whether it got to the end. */
bool espfs_each_user(const EspfsContents *table, EspfsProbe *probe, uint32_t section,
                     EspfsRange roots, EspfsUserFunc *func, void *data);

/* These look a hash up. In format 1 they find nothing. */
bool espfs_find_content(const EspfsContents *table, EspfsProbe *probe, const EspfsHash *hash,
                        uint32_t *content);
bool espfs_find_chunk(const EspfsContents *table, EspfsProbe *probe, const EspfsHash *hash,
                      EspfsExtent *extent);

/* The first section that has been appended since the archive was last written whole, or the number
 * of sections. The grammars from there on are loose: they share no rules with their like. */
uint32_t espfs_first_loose(const EspfsContents *table, EspfsProbe *probe);
