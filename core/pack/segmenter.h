/* The packer's second half: turns batches of chunks into sections and catalog entries.
 *
 * The chunks of a batch are parsed side by side, and then joined in order. Their rules gather in
 * one dictionary, the open segment, until the next batch might not fit the memory; then it is
 * sealed: encoded and written. That is decided between batches, from counts of distinct rules, so
 * the threads have no say in it. One thread at a time may use a segmenter. */
#pragma once

#include "core/pack/catalog.h"

typedef struct {
    uint8_t *data; /* NULL for a hole */
    uint64_t size;
    uint32_t content;
    bool whole; /* there is no more to its content */
} EspfsChunk;

typedef struct {
    unsigned threads;
    size_t batch_size;      /* about the most bytes of data in a batch */
    uint64_t segment_rules; /* or 0 */
} EspfsSegmenterOptions;

enum {
    ESPFS_SEGMENTER_THREAD_MEMORY = 3 << 20
};

typedef struct EspfsSegmenter EspfsSegmenter;

EspfsSegmenter *espfs_segmenter_new(EspfsOutput *output, EspfsCatalog *catalog,
                                    const EspfsSegmenterOptions *options);
void espfs_segmenter_free(EspfsSegmenter *segmenter);

/* Takes the next chunks, in order of content and offset. `memory` is what the dictionary, the
 * catalog and the output may take together. */
bool espfs_segmenter_add(EspfsSegmenter *segmenter, const EspfsChunk *chunks, size_t count,
                         uint64_t memory, GError **error);

/* Tells of a chunk of a large content that is in the output already, to be shared by its equals. */
void espfs_segmenter_note_stored(EspfsSegmenter *segmenter, const EspfsHash *hash, uint32_t section,
                                 uint64_t place);

/* Seals the open segment unless it can take one more batch within `memory`. */
bool espfs_segmenter_make_room(EspfsSegmenter *segmenter, uint64_t memory, GError **error);

/* Writes the open segment, with the rules of the contents for which keep[content] is set, or of all
 * if `keep` is NULL. */
bool espfs_segmenter_seal(EspfsSegmenter *segmenter, const bool *keep, GError **error);

/* Whether a grammar could be reopened within `memory`, and then take a batch if `more` is set. */
bool espfs_segmenter_fits(const EspfsSegmenter *segmenter, const EspfsGrammar *grammar, bool more,
                          uint64_t memory);

/* Makes a grammar the open segment, which must be empty. `entries` are the catalog's that have
 * roots in it. If `sweep` is set, rules below none of those are left out when it is sealed. */
bool espfs_segmenter_reopen(EspfsSegmenter *segmenter, EspfsMap *map, const EspfsGrammar *grammar,
                            const GArray *entries, bool sweep, GError **error);
