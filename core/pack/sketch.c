#include "core/pack/sketch.h"

enum {
    WINDOW = 32,
    BYTES_PER_FEATURE = 128, /* more features of a short text would only cost room */
};

/* Puts a hash among the least, which ascend, unless it is there already. */
static void insert(uint64_t *least, size_t count, uint64_t hash)
{
    size_t place = 0;
    while (least[place] < hash)
        place++;
    if (least[place] == hash)
        return;
    memmove(least + place + 1, least + place, (count - 1 - place) * sizeof *least);
    least[place] = hash;
}

EspfsSketch espfs_sketch(const EspfsGear *gear, const uint8_t *text, size_t size)
{
    const size_t count = MIN(1 + size / BYTES_PER_FEATURE, ESPFS_SKETCH_SIZE);
    uint64_t least[ESPFS_SKETCH_SIZE];
    uint64_t bar = UINT64_MAX;
    uint64_t hash = 0;
    EspfsSketch sketch = {{0}};
    size_t at = 0;

    memset(least, 0xff, sizeof least);
    for (; at < MIN(size, WINDOW); at++)
        hash = 4 * hash + gear->values[text[at]];
#ifndef __clang__ /* which warns when it cannot */
#pragma GCC unroll 4
#endif
    for (; at < size; at++) {
        hash = 4 * hash + gear->values[text[at]];
        if (G_UNLIKELY(hash < bar)) {
            insert(least, count, hash);
            bar = least[count - 1];
        }
    }
    /* The least hashes have few significant bits at the top, so all are mixed in. */
    for (size_t i = 0; i < count && least[i] != UINT64_MAX; i++)
        sketch.features[i] = MAX((uint32_t)(least[i] * UINT64_C(0x9e3779b97f4a7c15) >> 32), 1);
    return sketch;
}
