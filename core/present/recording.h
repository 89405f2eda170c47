/* Pieces, kept in a few bytes each besides their own, to be given out again. Starts zeroed. */
#pragma once

#include "core/present/piece.h"

typedef struct {
    uint8_t *bytes;
    size_t size;
    size_t capacity;
} EspfsRecording;

void espfs_recording_add(EspfsRecording *recording, const EspfsPiece *piece);
bool espfs_recording_play(const EspfsRecording *recording, const EspfsPieceSink *sink,
                          GError **error);
void espfs_recording_clear(EspfsRecording *recording);
