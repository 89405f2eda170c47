/* A piece is its kind; then, unless it is a gap, its flags, four numbers and its bytes. */
#include "core/present/recording.h"

#include <string.h>

enum {
    LONGEST_HEAD = 2 + 4 * 10
};

static inline uint8_t *put_number(uint8_t *out, uint64_t number)
{
    for (; number >= 0x80; number >>= 7)
        *out++ = (uint8_t)(number | 0x80);
    *out++ = (uint8_t)number;
    return out;
}

static inline uint64_t take_number(const uint8_t **in)
{
    uint64_t number = 0;
    for (unsigned shift = 0;; shift += 7) {
        const uint8_t byte = *(*in)++;
        number |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80)
            return number;
    }
}

void espfs_recording_add(EspfsRecording *recording, const EspfsPiece *piece)
{
    const size_t needed = recording->size + LONGEST_HEAD + piece->size;
    if (needed > recording->capacity) {
        recording->capacity = needed + needed / 2;
        recording->bytes = g_realloc(recording->bytes, recording->capacity);
    }
    uint8_t *out = recording->bytes + recording->size;
    *out++ = (uint8_t)piece->kind;
    if (piece->kind != ESPFS_PIECE_GAP) {
        *out++ = (uint8_t)(piece->opens | piece->closes << 1 | piece->selected << 2 |
                           piece->match << 3 | piece->resumes << 4 | piece->withheld << 5);
        out = put_number(put_number(out, piece->size), piece->offset);
        out = put_number(put_number(out, piece->line), piece->column);
        if (piece->size > 0)
            out = mempcpy(out, piece->bytes, piece->size);
    }
    recording->size = (size_t)(out - recording->bytes);
}

bool espfs_recording_play(const EspfsRecording *recording, const EspfsPieceSink *sink,
                          GError **error)
{
    for (size_t at = 0; at < recording->size;) {
        const uint8_t *in = recording->bytes + at;
        EspfsPiece piece = {.kind = *in++};
        if (piece.kind != ESPFS_PIECE_GAP) {
            const unsigned flags = *in++;
            piece.opens = flags & 1;
            piece.closes = flags & 1 << 1;
            piece.selected = flags & 1 << 2;
            piece.match = flags & 1 << 3;
            piece.resumes = flags & 1 << 4;
            piece.withheld = flags & 1 << 5;
            piece.size = (size_t)take_number(&in);
            piece.offset = take_number(&in);
            piece.line = take_number(&in);
            piece.column = take_number(&in);
            piece.bytes = in;
        }
        at = (size_t)(in - recording->bytes) + piece.size;
        if (!sink->take(sink->data, &piece, error))
            return false;
    }
    return true;
}

void espfs_recording_clear(EspfsRecording *recording)
{
    g_free(recording->bytes);
    *recording = (EspfsRecording){0};
}
