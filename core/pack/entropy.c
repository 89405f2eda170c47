#include "core/pack/entropy.h"

#include "core/store/chunker.h"

#include <zstd.h>

enum {
    SMALLEST = 128, /* less data than this tells nothing */
    SAMPLES = 8,
    SAMPLE_SIZE = 256,
    /* Text and code vary about as much as 10 to 25 equally likely letters would. */
    VARIED_LETTERS = 40,
    /* What zstd cannot bring below this percentage, a grammar nearly doubles. */
    STORED_PERCENT = 70,
};

struct EspfsGauge {
    ZSTD_CCtx *context;
    uint8_t packed[ESPFS_CHUNK];
};

EspfsGauge *espfs_gauge_new(void)
{
    EspfsGauge *gauge = g_new(EspfsGauge, 1);
    gauge->context = ZSTD_createCCtx();
    if (!gauge->context)
        g_error("cannot allocate a compressor");
    return gauge;
}

void espfs_gauge_free(EspfsGauge *gauge)
{
    ZSTD_freeCCtx(gauge->context);
    g_free(gauge);
}

/* Whether two bytes of a sample are seldom equal. */
static bool is_varied(const uint8_t *data, size_t size)
{
    const size_t stride = MAX(size / SAMPLES, SAMPLE_SIZE);
    uint32_t counts[256] = {0};
    uint64_t seen = 0;
    uint64_t equal_pairs = 0;

    for (size_t start = 0; start < size; start += stride)
        for (size_t i = start; i < MIN(size, start + SAMPLE_SIZE); i++, seen++)
            equal_pairs += counts[data[i]]++;
    return equal_pairs * VARIED_LETTERS < seen * (seen - 1) / 2;
}

bool espfs_is_incompressible(EspfsGauge *gauge, const uint8_t *data, size_t size)
{
    if (size < SMALLEST || !is_varied(data, size))
        return false;
    const size_t packed =
        ZSTD_compressCCtx(gauge->context, gauge->packed, sizeof gauge->packed, data, size, 1);
    return ZSTD_isError(packed) || packed * 100 > size * STORED_PERCENT;
}
