/* Seeded texts of the kinds that are hard on a grammar, needles for them, and a naive search. */
#pragma once

#include "core/grammar/needle.h"

#include <glib.h>

typedef enum {
    TEXT_1_LETTER,
    TEXT_2_LETTERS,
    TEXT_4_LETTERS,
    TEXT_256_LETTERS,
    TEXT_RUNS,
    TEXT_PERIODIC,
    TEXT_FIBONACCI,
    TEXT_MUTATED_COPIES,
    TEXT_SLOPES, /* long stretches without a valley */
    TEXT_WORDS,
    TEXT_KINDS,
} TextKind;

extern const char *const text_names[TEXT_KINDS];

/* From 0 to limit - 1. */
size_t random_below(GRand *random, size_t limit);

GString *make_text(GRand *random, TextKind kind, size_t size);

/* An empty list that owns its GStrings. */
GPtrArray *text_list_new(void);

/* A needle that owns its bytes and sets. */
typedef struct {
    EspfsNeedle needle;
    uint8_t *bytes;
    EspfsByteSet *sets;
} TestNeedle;

/* Up to 5,000 bytes of a text that is not empty: its start, its end, all of it or any part; now and
 * then with a byte changed, or with more bytes allowed at some positions. */
TestNeedle draw_needle(GRand *random, const GString *text);
void test_needle_clear(TestNeedle *needle);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(TestNeedle, test_needle_clear)

/* The offsets of all occurrences, as uint64_t. */
GArray *naive_search(const GString *text, const EspfsNeedle *needle);
