/* The inside of a store: its content table, and the sections that extents lie in. Not for the
 * layers above, but for the one that writes it.
 *
 * In format 2 the section after a grammar, and the one after stored bytes, is their sieve. */
#pragma once

#include "core/store/contents.h"
#include "core/store/flats.h"

#define ESPFS_TAG_SIEVE ESPFS_TAG('S', 'I', 'E', 'V')

enum {
    /* The grams of a stored extent are in the sieve of the block in which it starts. */
    ESPFS_STORED_BLOCK = 256 << 10,
    ESPFS_BLOCK_SIEVE_BITS = 8192,
    ESPFS_RECENT_SEGMENTS = 4,
};

enum {
    ESPFS_SIEVE_BITS,   /* none if there is no sieve. Stored bytes have only this column */
    ESPFS_SIEVE_SKETCH, /* features of the text, by which a writer finds the segment for its like */
    ESPFS_SIEVE_TEXT,   /* one value: the bytes below all roots */
    ESPFS_SIEVE_COLUMNS,
};

/* A section of stored bytes or a grammar, opened when it is first needed. */
typedef struct {
    EspfsColumn bytes;
    EspfsGrammar *grammar;
    EspfsColumn sieve[ESPFS_SIEVE_COLUMNS]; /* all empty in format 1 */
    EspfsFlatSlots flats;
    bool visited;
} EspfsStoreSection;

struct EspfsStore {
    EspfsContents table;
    EspfsMap *map;
    EspfsFlats flats;

    pthread_mutex_t lock;
    _Atomic(EspfsStoreSection *) *sections;
    _Atomic uint32_t recent[ESPFS_RECENT_SEGMENTS]; /* sections plus 1, the latest first */
    EspfsVisits visits;
};

/* The section of an extent that is no hole. Opening it reads a few blocks. */
EspfsStoreSection *espfs_store_section(EspfsStore *store, uint32_t section, GError **error);

/* To be called before a grammar is read. Its rules lie in no useful order, so any read goes all
 * over it; unless it has been read lately, this has the kernel fetch it in one go. */
void espfs_store_visit(EspfsStore *store, uint32_t section);

/* Visits a grammar, whose section is open, and does espfs_flats_acquire() for it. */
const EspfsFlat *espfs_store_flat(EspfsStore *store, uint32_t section, uint64_t bytes,
                                  uint64_t foreseen);

/* Reads from `offset` within an extent. */
bool espfs_store_read_extent(EspfsStore *store, EspfsProbe *probe, const EspfsExtent *extent,
                             uint64_t offset, uint8_t *buffer, size_t size, GError **error);

/* The bytes below the roots of a grammar; in format 1, a guess. */
uint64_t espfs_section_text(const EspfsStoreSection *section, EspfsProbe *probe);

/* Whether a sieve lets a needle with these grams pass: that of a grammar, or that of the stored
 * extent at `place`. */
bool espfs_section_may_hold(const EspfsStoreSection *section, EspfsProbe *probe, uint64_t place,
                            const EspfsGrams *grams);
