/* Tells data that a grammar would make larger: photos, compressed and encrypted files, base64. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct EspfsGauge EspfsGauge;

/* One thread at a time may use a gauge. */
EspfsGauge *espfs_gauge_new(void);
void espfs_gauge_free(EspfsGauge *gauge);

/* For up to ESPFS_CHUNK bytes. Takes next to no time for text. */
bool espfs_is_incompressible(EspfsGauge *gauge, const uint8_t *data, size_t size);
