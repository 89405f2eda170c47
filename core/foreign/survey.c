#include "core/foreign/survey.h"

#include "core/foreign/iso.h"

#include <errno.h>
#include <string.h>

bool espfs_needs_seeking(EspfsFormat format)
{
    return format == ESPFS_FORMAT_ZIP || format == ESPFS_FORMAT_7Z || format == ESPFS_FORMAT_RAR ||
           format == ESPFS_FORMAT_RAR5 || format == ESPFS_FORMAT_ISO || format == ESPFS_FORMAT_CAB;
}

static bool truncated(const EspfsStream *stream, GError **error)
{
    return espfs_stream_check(stream, error) && espfs_fail(error, EBADMSG, "truncated");
}

/* Moves the end on, unless the stream is too short for that. */
static bool extend(const EspfsStream *stream, EspfsSurvey *survey, uint64_t size, GError **error)
{
    if (size > stream->size - survey->end)
        return truncated(stream, error);
    survey->end += size;
    return true;
}

/* ---- tar. A later volume begins with the rest of a file, perhaps after a label or a pax header.
 */

static bool survey_tar(EspfsStream *stream, GError **error)
{
    static const char key[] = " GNU.volume.filename=";
    enum {
        TYPE = 156
    };
    size_t size;
    const uint8_t *head = espfs_stream_peek(stream, 2 * ESPFS_TAR_BLOCK, &size);
    if (size < 2 * ESPFS_TAR_BLOCK)
        return size >= ESPFS_TAR_BLOCK || truncated(stream, error);
    const uint8_t *second = head + ESPFS_TAR_BLOCK;
    if (head[TYPE] == 'M' || (head[TYPE] == 'V' && second[TYPE] == 'M') ||
        (head[TYPE] == 'g' && memmem(second, ESPFS_TAR_BLOCK, key, strlen(key))))
        return espfs_fail_unreadable(error, "is part of a multi-volume tar", "tar -xM");
    return true;
}

/* ---- 7z. Its first 32 bytes tell where its table of contents lies, which comes last. */

static bool survey_7z(EspfsStream *stream, EspfsSurvey *survey, GError **error)
{
    uint8_t header[32];
    if (!espfs_stream_read_at(stream, header, sizeof header, survey->end))
        return truncated(stream, error);
    if (espfs_leading_zeros(header + 8, 24) == 24)
        return espfs_fail(error, EBADMSG, "truncated: it was never finished");
    return extend(stream, survey, sizeof header, error) &&
           extend(stream, survey, espfs_little_endian(header + 12, 8), error) &&
           extend(stream, survey, espfs_little_endian(header + 20, 8), error);
}

/* ---- xar */

static bool survey_xar(EspfsStream *stream, EspfsSurvey *survey, GError **error)
{
    enum {
        HEADER_SIZE = 28
    };
    size_t size;
    const uint8_t *head = espfs_stream_peek(stream, HEADER_SIZE + sizeof survey->echo, &size);
    if (size < HEADER_SIZE + sizeof survey->echo)
        return truncated(stream, error);
    memcpy(survey->echo, head + HEADER_SIZE, sizeof survey->echo);
    return true;
}

/* ---- Cabinets */

static bool survey_cab(EspfsStream *stream, EspfsSurvey *survey, GError **error)
{
    enum {
        HAS_NEIGHBOURS = 3,
        HAS_RESERVE = 4,
        SIGNED_RESERVE = 20
    };
    uint8_t header[52] = {0};
    if (!espfs_stream_read_at(stream, header, MIN(sizeof header, stream->size - survey->end),
                              survey->end))
        return truncated(stream, error);
    if (header[30] & HAS_NEIGHBOURS)
        return espfs_fail_unreadable(error, "is part of a multi-volume cabinet", "cabextract");
    const uint64_t size = espfs_little_endian(header + 8, 4);
    const bool is_signed = header[30] & HAS_RESERVE &&
                           espfs_little_endian(header + 36, 2) == SIGNED_RESERVE &&
                           espfs_little_endian(header + 44, 4) == size;
    return extend(stream, survey, MAX(size, 36), error) &&
           extend(stream, survey, is_signed ? espfs_little_endian(header + 48, 4) : 0, error);
}

/* ---- RAR up to version 4: blocks of a checksum, a type, flags, a size, and perhaps data */

static bool survey_rar(EspfsStream *stream, EspfsSurvey *survey, GError **error)
{
    enum {
        MARK = 0x72,
        MAIN = 0x73,
        FILE_HEADER = 0x74,
        SERVICE = 0x7a,
        END = 0x7b,
        MAIN_VOLUME = 0x1,
        MAIN_ENCRYPTED = 0x80,
        FILE_ENCRYPTED = 0x4,
        FILE_SOLID = 0x10,
        FILE_LARGE = 0x100,
        HAS_DATA = 0x8000,
    };
    for (;;) {
        uint8_t block[36] = {0};
        if (!espfs_stream_read_at(stream, block, MIN(sizeof block, stream->size - survey->end),
                                  survey->end))
            return truncated(stream, error);
        const uint8_t type = block[2];
        const uint64_t flags = espfs_little_endian(block + 3, 2);
        const uint64_t size = espfs_little_endian(block + 5, 2);
        survey->unmarked = type < MARK || type > END || size < 7;
        if (survey->unmarked)
            return true;
        if (type == MAIN && flags & MAIN_VOLUME)
            return espfs_fail_unreadable(error, "is part of a multi-volume RAR", "unrar x");
        if ((type == MAIN && flags & MAIN_ENCRYPTED) ||
            (type == FILE_HEADER && flags & FILE_ENCRYPTED))
            return espfs_fail_unreadable(error, ESPFS_ENCRYPTED, "unrar x");
        if (type == FILE_HEADER && flags & FILE_SOLID)
            return espfs_fail_unreadable(error, "is a solid RAR of version 4 or older", "unrar x");

        const bool file = type == FILE_HEADER || type == SERVICE;
        uint64_t data = file || flags & HAS_DATA ? espfs_little_endian(block + 7, 4) : 0;
        if (file && flags & FILE_LARGE)
            data |= espfs_little_endian(block + 32, 4) << 32;
        if (!extend(stream, survey, size, error) || !extend(stream, survey, data, error))
            return false;
        if (type == END)
            return true;
    }
}

/* ---- RAR 5: blocks of a checksum and numbers of 7 bits a byte */

typedef struct {
    const uint8_t *next;
    const uint8_t *end;
} Numbers;

static uint64_t next_number(Numbers *numbers)
{
    uint64_t value = 0;
    for (unsigned shift = 0; numbers->next < numbers->end && shift < 64; shift += 7) {
        value |= (uint64_t)(*numbers->next & 0x7f) << shift;
        if (!(*numbers->next++ & 0x80))
            break;
    }
    return value;
}

/* Looks through the records at the end of a file's header. */
static bool is_encrypted(Numbers records)
{
    while (records.next < records.end) {
        const uint64_t size = next_number(&records);
        if (size == 0 || size > (size_t)(records.end - records.next))
            return false;
        if (*records.next == 1)
            return true;
        records.next += size;
    }
    return false;
}

/* Passes over one block, and sets survey->unmarked unless it is the last. */
static bool survey_rar5_block(EspfsStream *stream, EspfsSurvey *survey, GError **error)
{
    enum {
        MAIN = 1,
        FILE_HEADER = 2,
        ENCRYPTION = 4,
        END = 5,
        HAS_RECORDS = 0x1,
        HAS_DATA = 0x2,
        MAIN_VOLUME = 0x1,
    };
    uint8_t start[4 + 3];
    if (!espfs_stream_read_at(stream, start, sizeof start, survey->end))
        return truncated(stream, error);
    Numbers numbers = {start + 4, start + sizeof start};
    const size_t size = (size_t)next_number(&numbers);
    if (size == 0)
        return espfs_fail(error, EBADMSG, "damaged RAR header");
    survey->end += (size_t)(numbers.next - start);
    g_autofree uint8_t *header = g_malloc(size);
    if (!espfs_stream_read_at(stream, header, size, survey->end))
        return truncated(stream, error);

    numbers = (Numbers){header, header + size};
    const uint64_t type = next_number(&numbers);
    const uint64_t flags = next_number(&numbers);
    const uint64_t records = flags & HAS_RECORDS ? next_number(&numbers) : 0;
    const uint64_t data = flags & HAS_DATA ? next_number(&numbers) : 0;
    if (type == MAIN && next_number(&numbers) & MAIN_VOLUME)
        return espfs_fail_unreadable(error, "is part of a multi-volume RAR", "unrar x");
    if (type == ENCRYPTION ||
        (type == FILE_HEADER &&
         is_encrypted((Numbers){numbers.end - MIN(records, size), numbers.end})))
        return espfs_fail_unreadable(error, ESPFS_ENCRYPTED, "unrar x");
    survey->unmarked = type != END;
    return extend(stream, survey, size, error) && extend(stream, survey, data, error);
}

static bool survey_rar5(EspfsStream *stream, EspfsSurvey *survey, GError **error)
{
    bool ok = extend(stream, survey, sizeof "Rar!\x1a\7\1", error);
    do
        ok = ok && survey_rar5_block(stream, survey, error);
    while (ok && survey->unmarked && survey->end < stream->size);
    return ok;
}

bool espfs_survey(EspfsStream *stream, EspfsFormat format, EspfsSurvey *survey, GError **error)
{
    *survey = (EspfsSurvey){.end = espfs_needs_seeking(format) ? stream->position : 0};
    switch (format) {
    case ESPFS_FORMAT_TAR:
        return survey_tar(stream, error);
    case ESPFS_FORMAT_7Z:
        return survey_7z(stream, survey, error);
    case ESPFS_FORMAT_XAR:
        return survey_xar(stream, survey, error);
    case ESPFS_FORMAT_CAB:
        return survey_cab(stream, survey, error);
    case ESPFS_FORMAT_RAR:
        return survey_rar(stream, survey, error);
    case ESPFS_FORMAT_RAR5:
        return survey_rar5(stream, survey, error);
    case ESPFS_FORMAT_ISO:
        return extend(stream, survey, espfs_iso_size(stream), error);
    default:
        return true;
    }
}
