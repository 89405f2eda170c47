/* The content table, which says what each content of a store is made of; and what the parts of the
 * store share. Not for the layers above. */
#pragma once

#include "core/grammar/expansions.h"
#include "core/grammar/grammar.h"
#include "core/store/store.h"

#include <pthread.h>

#define ESPFS_TAG_CONTENTS ESPFS_TAG('C', 'O', 'N', 'T')
#define ESPFS_TAG_GRAMMAR ESPFS_TAG('G', 'R', 'A', 'M')
#define ESPFS_TAG_STORED ESPFS_TAG('S', 'T', 'O', 'R')

enum {
    ESPFS_HASH_SIZE = 24, /* of SHA-256: whoever writes a file must not be able to aim its hash */
    ESPFS_LINE_STRIDE = 16 << 10, /* bytes from one line mark of an extent to the next */
};

#define ESPFS_MAX_CONTENTS (UINT32_C(1) << 30) /* and as many extents */
#define ESPFS_MAX_CONTENT_SIZE ((uint64_t)INT64_MAX)

typedef struct {
    uint8_t bytes[ESPFS_HASH_SIZE];
} EspfsHash;

/* The columns of the table. */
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
    ESPFS_CONTENT_COLUMNS,
};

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

/* An extent has a line mark at its start, unless that is the content's; and unless it is a hole,
 * one after every ESPFS_LINE_STRIDE bytes. Each is the number of newlines before it. */
static inline uint64_t espfs_extent_marks(const EspfsExtent *extent)
{
    const uint64_t later = (extent->end - extent->start - 1) / ESPFS_LINE_STRIDE;
    return (extent->start > 0) + (extent->kind == ESPFS_HOLE ? 0 : later);
}

/* A section of stored bytes or a grammar, opened when it is first needed. */
typedef struct {
    atomic_bool open;
    EspfsColumn bytes;
    EspfsGrammar *grammar;
} EspfsStoreSection;

struct EspfsStore {
    const EspfsContainer *container;
    EspfsColumn columns[ESPFS_CONTENT_COLUMNS];
    uint32_t contents;
    uint32_t extents;
    EspfsExpansions *cache;
    pthread_mutex_t opening;
    EspfsStoreSection *sections;
};

static inline uint64_t espfs_store_get(const EspfsStore *store, EspfsProbe *probe, unsigned column,
                                       uint64_t index)
{
    return espfs_column_get(probe, &store->columns[column], index);
}

/* Records that the table cannot be right. */
void espfs_store_fault(const EspfsStore *store, EspfsProbe *probe, const char *cause);

/* The indexes of a content's extents. */
EspfsRange espfs_store_extents(const EspfsStore *store, EspfsProbe *probe, uint32_t content);

/* One of those. Whatever the bytes are it is not empty, and its section is of its kind. */
EspfsExtent espfs_store_extent(const EspfsStore *store, EspfsProbe *probe, EspfsRange extents,
                               uint32_t index);

EspfsHash espfs_store_hash(const EspfsStore *store, EspfsProbe *probe, uint32_t content);

/* The entries of ESPFS_EXTENTS_BY_ROOT that have a root; and the extent of one, with its content.
 */
EspfsRange espfs_store_root_users(const EspfsStore *store, EspfsProbe *probe, uint32_t section,
                                  uint32_t root);
EspfsExtent espfs_store_root_user(const EspfsStore *store, EspfsProbe *probe, uint32_t entry,
                                  uint32_t *content);

/* The section of an extent that is no hole. */
const EspfsStoreSection *espfs_store_section(EspfsStore *store, uint32_t section, GError **error);
