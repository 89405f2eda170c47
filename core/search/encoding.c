#include "core/search/encoding.h"

#include <iconv.h>

#define REPLACEMENT "\uFFFD"

enum {
    CHUNK = 64 << 10,
    LONGEST_SEQUENCE = 16, /* no character, or shift of state, is longer */
};

static const struct {
    uint32_t bytes;
    unsigned size;
    const char *encoding;
} marks[] = {
    [ESPFS_MARK_UTF8] = {0xBFBBEF, 3, "UTF-8"},
    [ESPFS_MARK_UTF16LE] = {0xFEFF, 2, "UTF-16LE"},
    [ESPFS_MARK_UTF16BE] = {0xFFFE, 2, "UTF-16BE"},
    [ESPFS_MARK_UTF32BE] = {0xFFFE0000, 4, "UTF-32BE"},
    [ESPFS_MARK_UTF32LE] = {0xFEFF, 4, "UTF-32LE"},
};

EspfsMark espfs_mark_of(uint32_t head, uint64_t size)
{
    EspfsMark mark = ESPFS_MARK_UTF32LE;
    if (size % 4 != 0)
        mark--;
    while (mark != ESPFS_MARK_NONE &&
           (size < marks[mark].size ||
            (head & UINT32_MAX >> (32 - 8 * marks[mark].size)) != marks[mark].bytes))
        mark--;
    return mark;
}

unsigned espfs_mark_size(EspfsMark mark)
{
    return marks[mark].size;
}

const char *espfs_mark_encoding(EspfsMark mark)
{
    return marks[mark].encoding;
}

static bool open_converter(const char *encoding, iconv_t *converter)
{
    *converter = iconv_open("UTF-8", encoding);
    return (intptr_t)*converter != -1;
}

char *espfs_encoding_name(const char *label, GError **error)
{
    static const char *const wider[][2] = {
        {"WINDOWS-1252", " ASCII US-ASCII LATIN1 L1 ISO-8859-1 ISO8859-1 ISO_8859-1 CP1252 "},
        {"WINDOWS-1254", " LATIN5 L5 ISO-8859-9 ISO8859-9 "},
        {"CP932", " SHIFT_JIS SHIFT-JIS SJIS X-SJIS MS_KANJI MS932 WINDOWS-31J "},
        {"GB18030", " GBK X-GBK GB2312 CHINESE "},
        {"CP949", " EUC-KR KOREAN KS_C_5601-1987 WINDOWS-949 "},
        {"BIG5-HKSCS", " BIG5 CN-BIG5 "},
        {"UTF-16LE", " UTF-16 UTF16 UCS-2 UNICODE "},
    };
    g_autofree char *name = g_ascii_strup(label, -1);
    g_autofree char *word = g_strconcat(" ", name, " ", NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(wider); i++)
        if (strstr(wider[i][1], word)) {
            g_free(name);
            name = g_strdup(wider[i][0]);
        }
    iconv_t converter;
    if (!*name || strchr(name, '/') || !open_converter(name, &converter)) {
        espfs_fail(error, EINVAL, "'%s' is no encoding that iconv knows", label);
        return NULL;
    }
    iconv_close(converter);
    return g_steal_pointer(&name);
}

typedef struct {
    iconv_t converter;
    size_t unit; /* how many bytes to pass over where the input is invalid */
    EspfsSpool *spool;
    bool binary;
    char in[CHUNK + LONGEST_SEQUENCE];
    char out[CHUNK];
} Transcoder;

/* One call of iconv(). Sets *cause to its errno, or to 0. */
static bool convert_some(Transcoder *transcoder, char **in, size_t *left, int *cause,
                         GError **error)
{
    char *out = transcoder->out;
    size_t room = sizeof transcoder->out;
    *cause = iconv(transcoder->converter, in, left, &out, &room) == SIZE_MAX ? errno : 0;
    const size_t size = sizeof transcoder->out - room;
    transcoder->binary |= memchr(transcoder->out, '\0', size) != NULL;
    return espfs_spool_write(transcoder->spool, transcoder->out, size, error);
}

/* Converts the *left bytes at hand, but for a character that the next chunk will complete. */
static bool convert_chunk(Transcoder *transcoder, size_t *left, bool last, GError **error)
{
    char *in = transcoder->in;
    while (*left > 0) {
        int cause;
        if (!convert_some(transcoder, &in, left, &cause, error))
            return false;
        if (cause == 0 || cause == E2BIG)
            continue;
        if (cause == EINVAL && !last && *left <= LONGEST_SEQUENCE)
            break;
        const size_t invalid = cause == EINVAL && last ? *left : MIN(transcoder->unit, *left);
        in += invalid;
        *left -= invalid;
        if (!espfs_spool_write(transcoder->spool, REPLACEMENT, strlen(REPLACEMENT), error))
            return false;
    }
    memmove(transcoder->in, in, *left);
    return true;
}

static bool convert_all(Transcoder *transcoder, EspfsStore *store, const EspfsDocument *document,
                        const EspfsCancel *cancel, GError **error)
{
    size_t left = 0;
    for (uint64_t offset = 0; offset < document->size;) {
        const size_t size = (size_t)MIN(document->size - offset, CHUNK);
        if (espfs_cancelled(cancel, error) ||
            !espfs_document_read(store, document, offset, transcoder->in + left, size, error))
            return false;
        offset += size;
        left += size;
        if (!convert_chunk(transcoder, &left, offset == document->size, error))
            return false;
    }
    int cause; /* A converter that composes accents holds its last letter back. */
    return convert_some(transcoder, NULL, NULL, &cause, error);
}

EspfsSpool *espfs_transcode(EspfsStore *store, const EspfsDocument *document, const char *encoding,
                            bool *binary, const EspfsCancel *cancel, GError **error)
{
    g_autofree Transcoder *transcoder = g_new(Transcoder, 1);
    if (!open_converter(encoding, &transcoder->converter)) {
        espfs_fail(error, ENOTSUP, "%s: iconv cannot convert it", encoding);
        return NULL;
    }
    g_autoptr(EspfsSpool) spool = espfs_spool_new();
    transcoder->unit = g_str_has_prefix(encoding, "UTF-16")   ? 2
                       : g_str_has_prefix(encoding, "UTF-32") ? 4
                                                              : 1;
    transcoder->spool = spool;
    transcoder->binary = false;
    const bool converted = convert_all(transcoder, store, document, cancel, error);
    iconv_close(transcoder->converter);
    *binary = transcoder->binary;
    return converted ? g_steal_pointer(&spool) : NULL;
}
