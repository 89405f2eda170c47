/* Skimming: finding the lines of a text that pass some test, in time that follows its grammar.
 *
 * Every line lies within one lowest rule: between two newlines of a passage, a rule of a few
 * hundred bytes, or across the children of a higher rule. It is tested there, once, however often
 * that rule occurs, and a rule without such a line is passed over whole. This follows Ganty and
 * Valero, "Regular Expression Search on Compressed Text". */
#pragma once

#include "core/store/store.h"

/* What has been found out for one test. Any number of threads may share it. */
typedef struct EspfsSkim EspfsSkim;

/* The store must outlive it. */
EspfsSkim *espfs_skim_new(EspfsStore *store);
void espfs_skim_free(EspfsSkim *skim);

/* Whole lines, from the start of the first to the newline of the last. */
typedef struct {
    uint64_t start;
    uint64_t end;
} EspfsStretch;

typedef struct {
    /* `text` is lines, the last without its newline. Returns false if none passes, and otherwise
     * sets a stretch that holds all that do. */
    bool (*test)(void *data, const uint8_t *text, size_t size, EspfsStretch *passing);
    void *data;
} EspfsLineTest;

/* For the extent of a content that holds `offset`: sets *end to its end, and `stretches` to an
 * ascending array of EspfsStretch that covers all it has of the lines that pass. Returns false if
 * it is not worth skimming, or cannot be read; then only *end is set. */
bool espfs_skim(EspfsSkim *skim, uint32_t content, uint64_t offset, const EspfsLineTest *test,
                GArray *stretches, uint64_t *end);
