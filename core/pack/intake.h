/* The packer's first half: reads contents into the catalog, and their new chunks into the backlog.
 * It keeps the accounts of memory, and opens the output when it has to. */
#pragma once

#include "core/pack/backlog.h"
#include "core/pack/packer.h"
#include "core/store/sections.h"

typedef struct {
    EspfsPackerTarget target;
    unsigned threads;
    uint64_t memory;   /* less what the process, buffers and threads take */
    uint64_t reserved; /* by others */

    EspfsCatalog catalog;
    EspfsBacklog *backlog;
    EspfsStoredWriter stored; /* with the output, once that is open */
    bool rewrite;             /* once it is open */
    EspfsProbe probe;         /* on the base, if there is one */

    EspfsChunker *chunker;
    const uint8_t *whole; /* the content at hand, if it is one chunk */
    uint32_t whole_size;
    GError *error; /* that is final */
    uint8_t buffer[ESPFS_CHUNK];
} EspfsIntake;

/* The intake must stay where it is. */
void espfs_intake_init(EspfsIntake *intake, const EspfsPackerTarget *target,
                       const EspfsPackerOptions *options);
void espfs_intake_clear(EspfsIntake *intake);

/* To take a content: read it, which gives its hash, and then, unless it is known, keep it, which
 * gives its index in the catalog. */
bool espfs_intake_read(EspfsIntake *intake, EspfsSource *source, EspfsHash *hash, GError **error);
bool espfs_intake_keep(EspfsIntake *intake, const EspfsHash *hash, uint32_t *index, GError **error);

/* The memory that is not taken by tables. Text in the backlog may have half of it. */
uint64_t espfs_intake_room(const EspfsIntake *intake);

/* To be called when the backlog or a table has grown. Frees what memory is needed; with `all`, the
 * whole backlog's. Fails with ENOMEM if the tables leave too little. */
bool espfs_intake_settle(EspfsIntake *intake, bool all, GError **error);

/* Judges the whole backlog, opens the output unless it is, and writes what is to be stored. */
bool espfs_intake_flush(EspfsIntake *intake, GError **error);
