/* The new chunks of a catalog that have no place in the output yet.
 *
 * They arrive in memory, and are then judged in batches, on all threads: each is either to be
 * stored or text, which gets a sketch. Stored chunks can be written at once. Text has to wait until
 * all is known, since a later chunk may belong in its segment; when memory runs short it is
 * compressed, and waits in a scratch file. */
#pragma once

#include "core/pack/sketch.h"
#include "core/pack/stored.h"

typedef struct EspfsBacklog EspfsBacklog;

enum {
    ESPFS_BACKLOG_THREAD_MEMORY = 1 << 20
};

/* For threads numbered below `threads`. `catalog` must outlive it. */
EspfsBacklog *espfs_backlog_new(EspfsCatalog *catalog, unsigned threads);
void espfs_backlog_free(EspfsBacklog *backlog);

/* Takes the bytes of a chunk of the catalog. If its kind is set, that stands. */
void espfs_backlog_put(EspfsBacklog *backlog, uint32_t index, const uint8_t *data);

typedef struct {
    uint64_t unjudged; /* bytes */
    uint64_t held;     /* bytes in memory, those included */
    uint64_t stored;   /* of those, the ones that wait to be stored */
    uint64_t text;     /* bytes of text, wherever they are */
    uint64_t tables;   /* memory that has to be held for the text, now and when it is grouped */
} EspfsBacklogSize;

const EspfsBacklogSize *espfs_backlog_size(const EspfsBacklog *backlog);

void espfs_backlog_judge(EspfsBacklog *backlog);

/* Writes the judged chunks that are to be stored. */
bool espfs_backlog_store(EspfsBacklog *backlog, EspfsStoredWriter *writer, GError **error);

/* Gives back the memory that those had, which is otherwise kept for the chunks to come. */
void espfs_backlog_trim(EspfsBacklog *backlog);

/* Moves the text to the scratch file. All must have been judged and stored. */
bool espfs_backlog_spill(EspfsBacklog *backlog, GError **error);

/* For judged text. Threads may call these at once, each with its own `number`. The bytes last until
 * that thread's next call. */
const EspfsSketch *espfs_backlog_sketch(const EspfsBacklog *backlog, const EspfsChunk *chunk);
const uint8_t *espfs_backlog_text(EspfsBacklog *backlog, const EspfsChunk *chunk, unsigned number,
                                  GError **error);
