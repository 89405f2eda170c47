#include "core/grammar/density.h"

#include "core/grammar/expand.h"
#include "core/grammar/scanner.h"

enum {
    SAMPLES = 24,
    SAMPLE_SIZE = 512,
    ENOUGH_SAMPLES = 5, /* that hold the needle */
};

/* The middle of a text, as files tend to begin alike. */
static bool sample_holds(const EspfsGrammarSearch *search, const EspfsScanner *scanner,
                         uint64_t index)
{
    const EspfsSymbol root = espfs_grammar_root(search->probe, search->grammar, index);
    const uint32_t length = espfs_grammar_length(search->probe, search->grammar, root);
    const uint32_t size = MIN(length, SAMPLE_SIZE);
    uint8_t text[SAMPLE_SIZE];
    if (size < search->length || search->probe->fault)
        return false;

    espfs_expand(search->probe, search->grammar, NULL, root, length, (length - size) / 2, text,
                 size);
    const size_t end = size - search->length + 1;
    return !search->probe->fault && espfs_scanner_find(scanner, text, 0, end) < end;
}

/* Roots ascend by level, so their second half has nearly all of the text. */
bool espfs_seems_dense(const EspfsGrammarSearch *search)
{
    const EspfsScanner scanner = espfs_scanner(search->needle);
    const uint64_t roots = search->grammar->roots.count;
    unsigned holding = 0;
    if (roots < 2 * SAMPLES)
        return false;

    for (unsigned i = 0; i < SAMPLES && holding < ENOUGH_SAMPLES; i++) {
        if (i == SAMPLES / 2 && holding == 0)
            break;
        holding += sample_holds(search, &scanner, roots - 1 - roots / 2 * i / SAMPLES);
    }
    return holding == ENOUGH_SAMPLES;
}
