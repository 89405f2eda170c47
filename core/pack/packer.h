/* The packer writes a store. It takes contents one after another from one thread, and parses them
 * on others meanwhile. What it writes depends on the contents, their order and `memory`, and not on
 * the number of threads. After any failure but a source's own, it can only be freed. */
#pragma once

#include "core/container/output.h"
#include "core/pack/source.h"

#define ESPFS_MIN_MEMORY (UINT64_C(32) << 20)
#define ESPFS_NO_CONTENT UINT32_MAX

typedef struct EspfsPacker EspfsPacker;

typedef struct {
    unsigned threads;       /* at least 1 */
    uint64_t memory;        /* for the whole process; at least ESPFS_MIN_MEMORY */
    uint64_t segment_rules; /* if not 0, ends segments at about this many rules: makes seams */
} EspfsPackerOptions;

/* The packer has `output` to itself until espfs_packer_finish() returns. */
EspfsPacker *espfs_packer_new(EspfsOutput *output, const EspfsPackerOptions *options);
void espfs_packer_free(EspfsPacker *packer);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsPacker, espfs_packer_free)

/* Takes over the contents of `store` for which keep[content] is set, and nothing of the others.
 * They are not parsed again, unless their grammar is to lose rules and is too large for `memory`.
 * numbers[content] gets each one's number in the packer, or ESPFS_NO_CONTENT. Call it at most once,
 * before anything is added. */
bool espfs_packer_import(EspfsPacker *packer, EspfsStore *store, const bool *keep,
                         uint32_t *numbers, GError **error);

/* Adds a content. Equal contents get the same number. If the source fails, this fails with its
 * error, and the packer can go on. */
bool espfs_packer_add(EspfsPacker *packer, EspfsSource *source, uint32_t *content, GError **error);
bool espfs_packer_add_bytes(EspfsPacker *packer, const void *bytes, size_t size, uint32_t *content,
                            GError **error);

/* Tells how much of `memory` the caller needs by now, at its peak, so that the packer leaves that
 * much. It must follow from the input alone. Fails with ENOMEM if too little is left. */
bool espfs_packer_reserve(EspfsPacker *packer, uint64_t bytes, GError **error);

/* One more than the greatest number given out so far. */
uint32_t espfs_packer_count(const EspfsPacker *packer);

/* Writes the store, with the contents for which keep[content] is set. numbers[content] gets each
 * one's number in the store, or ESPFS_NO_CONTENT. */
bool espfs_packer_finish(EspfsPacker *packer, const bool *keep, uint32_t *numbers, GError **error);
