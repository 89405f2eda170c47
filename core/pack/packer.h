/* The packer writes a store, or extends one. It takes contents one after another from one thread,
 * and sets their new chunks aside; only when it has seen them all does it group the text into
 * segments and parse it. What it writes depends on the contents, their order and `memory`, and not
 * on the number of threads. After any failure but a source's own, it can only be freed. */
#pragma once

#include "core/container/output.h"
#include "core/pack/source.h"

#define ESPFS_MIN_MEMORY (UINT64_C(32) << 20)
#define ESPFS_NO_CONTENT UINT32_MAX

typedef struct EspfsPacker EspfsPacker;

typedef struct {
    unsigned threads;       /* at least 1 */
    uint64_t memory;        /* for the whole process; at least ESPFS_MIN_MEMORY */
    uint64_t segment_rules; /* if not 0, ends segments at about this many rules */
} EspfsPackerOptions;

typedef struct {
    /* The store to go on from, or NULL. It must stay open until the packer is freed. Its contents
     * keep their numbers up to the finish, and new ones are numbered on. */
    EspfsStore *base;
    bool regroup; /* parse all text anew, as if it had come at once */
    /* Gives the output, which the packer has to itself until it is finished. Called once, on the
     * caller's thread, when there is first something to write: with a base, as late as memory
     * allows. If *rewrite is set the output must be that of a new file. Otherwise it may be one
     * that appends to the base's, or the function may set *rewrite. */
    EspfsOutput *(*open)(void *data, bool *rewrite, GError **error);
    void *data;
} EspfsPackerTarget;

EspfsPacker *espfs_packer_new(const EspfsPackerTarget *target, const EspfsPackerOptions *options);
void espfs_packer_free(EspfsPacker *packer);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsPacker, espfs_packer_free)

/* Adds a content. Equal contents get the same number. If the source fails, this fails with its
 * error, and the packer can go on. */
bool espfs_packer_add(EspfsPacker *packer, EspfsSource *source, uint32_t *content, GError **error);
bool espfs_packer_add_bytes(EspfsPacker *packer, const void *bytes, size_t size, uint32_t *content,
                            GError **error);

/* From a hash to the content that has it, if there is one, and back. Damage to the base that these
 * meet makes the finish fail. */
bool espfs_packer_find(EspfsPacker *packer, const EspfsHash *hash, uint32_t *content);
EspfsHash espfs_packer_hash(EspfsPacker *packer, uint32_t content);

uint64_t espfs_packer_size(EspfsPacker *packer, uint32_t content);

/* Tells how much of `memory` the caller needs by now, at its peak, so that the packer leaves that
 * much. It must follow from the input alone. Fails with ENOMEM if too little is left. */
bool espfs_packer_reserve(EspfsPacker *packer, uint64_t bytes, GError **error);

/* One more than the greatest number given out so far. */
uint32_t espfs_packer_count(const EspfsPacker *packer);

/* Writes the store, with the contents for which keep[content] is set. numbers[content] gets each
 * one's number in the store, or ESPFS_NO_CONTENT. No byte, rule or hash of the base's other
 * contents reaches a new file. An append keeps all of the base's as they are, and leaves their
 * entries in the two arrays alone; with no new content it writes nothing. */
bool espfs_packer_finish(EspfsPacker *packer, const bool *keep, uint32_t *numbers, GError **error);
