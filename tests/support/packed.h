/* Stores made of texts, and checks of the one against the others. Failures abort. */
#pragma once

#include "core/pack/packer.h"
#include "core/store/occurrences.h"
#include "tests/support/sections.h"
#include "tests/support/texts.h"

enum {
    KIB = 1 << 10,
    MIB = 1 << 20,
    FAMILIES = 24, /* of unrelated_texts() */
};

extern const EspfsPackerOptions roomy_packing; /* for one segment */
extern const EspfsPackerOptions seamy_packing; /* for tiny ones */

typedef enum {
    REWRITE,
    REGROUP,
    APPEND, /* even against the packer's advice, which small files seldom get */
} PackingWay;

typedef struct {
    TestFile file;
    const EspfsContainer *appended_to;
} PackedTarget;

typedef struct {
    PackedTarget *target;
    EspfsPacker *packer;
    uint32_t staying; /* contents of the base that keep their numbers */
    GArray *contents; /* for each text added */
    EspfsContainer *container;
    EspfsStore *store;
} Packed;

/* `old` may be NULL. */
Packed packed_begin_from(const Packed *old, PackingWay way, const EspfsPackerOptions *options);
Packed packed_begin(const EspfsPackerOptions *options);
void packed_add(Packed *packed, const GString *text);

/* Opens and verifies the store. */
void packed_finish(Packed *packed);

Packed packed_of(const GPtrArray *texts, const EspfsPackerOptions *options);
void packed_clear(Packed *packed);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Packed, packed_clear)

uint32_t *packed_content(const Packed *packed, size_t text);
EspfsStoreSummary packed_summary(const Packed *packed);

/* Contents of 0 to 3 bytes, and long ones with every kind of extent next to every other. */
GPtrArray *mixed_texts(GRand *random);

GPtrArray *unrelated_texts(GRand *random);

uint64_t tally_of(const EspfsFound *found, uint32_t content);

void check_content(const Packed *packed, uint32_t content, const GString *text, GRand *random);
void check_found(const Packed *packed, const GPtrArray *texts, const EspfsNeedle *needle,
                 size_t budget);

/* Also with a small budget, which makes some grammars give up their marks, or the climb itself. */
void check_needle(const Packed *packed, const GPtrArray *texts, const EspfsNeedle *needle);

void check_store(const Packed *packed, const GPtrArray *texts, GRand *random);
