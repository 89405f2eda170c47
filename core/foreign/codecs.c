#include "core/foreign/codecs.h"

#include "core/base/library.h"
#include "core/foreign/stream.h"

#include <bzlib.h>
#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <lz4frame.h>
#include <lzma.h>
#define ZLIB_CONST
#include <zlib.h>
#include <zstd.h>
#include <zstd_errors.h>

static void advance(EspfsFlow *flow, size_t used, size_t made)
{
    flow->in += used;
    flow->in_size -= used;
    flow->out += made;
    flow->out_size -= made;
}

static void advance_to(EspfsFlow *flow, const void *in, const void *out)
{
    advance(flow, (size_t)((const uint8_t *)in - flow->in),
            (size_t)((const uint8_t *)out - flow->out));
}

static unsigned at_most_uint(size_t size)
{
    return (unsigned)MIN(size, UINT_MAX);
}

static bool out_of_memory(GError **error)
{
    return espfs_fail(error, ENOMEM, "%s", g_strerror(ENOMEM));
}

static bool admit(EspfsWindow *window, uint64_t size, GError **error)
{
    window->largest = MAX(window->largest, size);
    return size <= window->limit ||
           espfs_fail(error, EMSGSIZE, "decompressing it takes a window of %" PRIu64 "M",
                      size >> 20);
}

/* ---- gzip */

static bool begin_gzip(void *state, const EspfsFlow *flow G_GNUC_UNUSED, GError **error)
{
    z_stream *z = state;
    return (z->state ? inflateReset(z) : inflateInit2(z, 16 + MAX_WBITS)) == Z_OK ||
           out_of_memory(error);
}

static EspfsFrameStep step_gzip(void *state, EspfsFlow *flow, GError **error G_GNUC_UNUSED)
{
    z_stream *z = state;
    z->next_in = flow->in;
    z->avail_in = at_most_uint(flow->in_size);
    z->next_out = flow->out;
    z->avail_out = at_most_uint(flow->out_size);
    const int result = inflate(z, Z_NO_FLUSH);
    advance_to(flow, z->next_in, z->next_out);
    if (result == Z_OK || result == Z_BUF_ERROR)
        return ESPFS_FRAME_GOES_ON;
    return result == Z_STREAM_END ? ESPFS_FRAME_ENDED : ESPFS_FRAME_DAMAGED;
}

static void clear_gzip(void *state)
{
    inflateEnd(state);
}

/* ---- bzip2 */

static void clear_bzip2(void *state)
{
    BZ2_bzDecompressEnd(state);
}

static bool begin_bzip2(void *state, const EspfsFlow *flow, GError **error)
{
    const uint64_t block_size = (flow->in[3] - (unsigned)'0') * UINT64_C(100000);
    clear_bzip2(state);
    return admit(flow->window, 4 * block_size, error) &&
           (BZ2_bzDecompressInit(state, 0, 0) == BZ_OK || out_of_memory(error));
}

static EspfsFrameStep step_bzip2(void *state, EspfsFlow *flow, GError **error G_GNUC_UNUSED)
{
    bz_stream *z = state;
    z->next_in = (char *)(uintptr_t)flow->in;
    z->avail_in = at_most_uint(flow->in_size);
    z->next_out = (char *)flow->out;
    z->avail_out = at_most_uint(flow->out_size);
    const int result = BZ2_bzDecompress(z);
    advance_to(flow, z->next_in, z->next_out);
    if (result == BZ_OK)
        return ESPFS_FRAME_GOES_ON;
    return result == BZ_STREAM_END ? ESPFS_FRAME_ENDED : ESPFS_FRAME_DAMAGED;
}

/* ---- xz and lzma. They start with a limit of one byte, so as to be told what they need. */

static bool begin_xz(void *state, const EspfsFlow *flow G_GNUC_UNUSED, GError **error)
{
    return lzma_stream_decoder(state, 1, 0) == LZMA_OK || out_of_memory(error);
}

static bool begin_lzma(void *state, const EspfsFlow *flow G_GNUC_UNUSED, GError **error)
{
    return lzma_alone_decoder(state, 1) == LZMA_OK || out_of_memory(error);
}

static EspfsFrameStep step_xz(void *state, EspfsFlow *flow, GError **error)
{
    lzma_stream *z = state;
    z->next_in = flow->in;
    z->avail_in = flow->in_size;
    z->next_out = flow->out;
    z->avail_out = flow->out_size;
    lzma_ret result;
    while ((result = lzma_code(z, LZMA_RUN)) == LZMA_MEMLIMIT_ERROR) {
        if (!admit(flow->window, lzma_memusage(z), error))
            return ESPFS_FRAME_FAILED;
        if (lzma_memlimit_set(z, lzma_memusage(z)) != LZMA_OK)
            break;
    }
    advance_to(flow, z->next_in, z->next_out);
    switch (result) {
    case LZMA_OK:
    case LZMA_BUF_ERROR:
        return ESPFS_FRAME_GOES_ON;
    case LZMA_STREAM_END:
        return ESPFS_FRAME_ENDED;
    case LZMA_MEM_ERROR:
        out_of_memory(error);
        return ESPFS_FRAME_FAILED;
    case LZMA_OPTIONS_ERROR:
        espfs_fail(error, ENOTSUP,
                   "has a filter or setting that liblzma %s lacks; "
                   "decompress it with the program that made it",
                   lzma_version_string());
        return ESPFS_FRAME_FAILED;
    default:
        return ESPFS_FRAME_DAMAGED;
    }
}

static void clear_xz(void *state)
{
    lzma_end(state);
}

/* ---- zstd */

/* RFC 8878, 3.1.1.1. A frame that states its size needs no more than that. */
static uint64_t zstd_window(const uint8_t *header, size_t size)
{
    const uint64_t content = ZSTD_getFrameContentSize(header, size);
    if (content == ZSTD_CONTENTSIZE_ERROR)
        return 0;
    if (header[4] & 0x20)
        return content;
    const uint64_t base = UINT64_C(1024) << (header[5] >> 3);
    return MIN(base + base / 8 * (header[5] & 7U), content);
}

static bool begin_zstd(void *state, const EspfsFlow *flow, GError **error)
{
    ZSTD_DCtx **context = state;
    if (!admit(flow->window, zstd_window(flow->in, flow->in_size), error))
        return false;
    if (!*context && !(*context = ZSTD_createDCtx()))
        return out_of_memory(error);
    ZSTD_DCtx_setParameter(*context, ZSTD_d_windowLogMax,
                           ZSTD_dParam_getBounds(ZSTD_d_windowLogMax).upperBound);
    return true;
}

static EspfsFrameStep step_zstd(void *state, EspfsFlow *flow, GError **error)
{
    ZSTD_inBuffer in = {flow->in, flow->in_size, 0};
    ZSTD_outBuffer out = {flow->out, flow->out_size, 0};
    const size_t result = ZSTD_decompressStream(*(ZSTD_DCtx **)state, &out, &in);
    advance(flow, in.pos, out.pos);
    switch (ZSTD_getErrorCode(result)) {
    case ZSTD_error_no_error:
        return result == 0 ? ESPFS_FRAME_ENDED : ESPFS_FRAME_GOES_ON;
    case ZSTD_error_memory_allocation:
        out_of_memory(error);
        return ESPFS_FRAME_FAILED;
    case ZSTD_error_dictionary_wrong:
        espfs_fail(error, ENOTSUP, "needs a dictionary; decompress it with 'zstd -d -D FILE'");
        return ESPFS_FRAME_FAILED;
    default:
        return ESPFS_FRAME_DAMAGED;
    }
}

static void clear_zstd(void *state)
{
    ZSTD_freeDCtx(*(ZSTD_DCtx **)state);
}

/* ---- lz4, the only one of these libraries that the program does not load anyway */

#define LZ4_FUNCTIONS(X)                                                                           \
    X(LZ4F_createDecompressionContext)                                                             \
    X(LZ4F_decompress) X(LZ4F_freeDecompressionContext) X(LZ4F_isError)

typedef struct {
    struct {
        LZ4_FUNCTIONS(ESPFS_LIBRARY_POINTER)
    } lib;
    LZ4F_dctx *context;
} Lz4;

static bool begin_lz4(void *state, const EspfsFlow *flow, GError **error)
{
    static const char *const names[] = {LZ4_FUNCTIONS(ESPFS_LIBRARY_NAME)};
    Lz4 *lz4 = state;
    const unsigned block_code = flow->in_size > 5 ? flow->in[5] >> 4 & 7U : 0;
    if (!admit(flow->window, UINT64_C(2) << (8 + 2 * block_code), error))
        return false;
    if (lz4->context)
        return true;
    if (!espfs_library_load("liblz4.so.1", names, G_N_ELEMENTS(names), &lz4->lib, error))
        return false;
    lz4->lib.LZ4F_createDecompressionContext(&lz4->context, LZ4F_VERSION);
    return lz4->context || out_of_memory(error);
}

static EspfsFrameStep step_lz4(void *state, EspfsFlow *flow, GError **error G_GNUC_UNUSED)
{
    const Lz4 *lz4 = state;
    size_t used = flow->in_size, made = flow->out_size;
    const size_t result =
        lz4->lib.LZ4F_decompress(lz4->context, flow->out, &made, flow->in, &used, NULL);
    if (lz4->lib.LZ4F_isError(result))
        return ESPFS_FRAME_DAMAGED;
    advance(flow, used, made);
    return result == 0 ? ESPFS_FRAME_ENDED : ESPFS_FRAME_GOES_ON;
}

static void clear_lz4(void *state)
{
    const Lz4 *lz4 = state;
    if (lz4->context)
        lz4->lib.LZ4F_freeDecompressionContext(lz4->context);
}

const EspfsCodec *espfs_codec(EspfsFormat format)
{
    static const EspfsCodec codecs[] = {
        [ESPFS_FORMAT_GZIP] = {"gzip", sizeof(z_stream), begin_gzip, step_gzip, clear_gzip},
        [ESPFS_FORMAT_BZIP2] = {"bzip2", sizeof(bz_stream), begin_bzip2, step_bzip2, clear_bzip2},
        [ESPFS_FORMAT_XZ] = {"xz", sizeof(lzma_stream), begin_xz, step_xz, clear_xz},
        [ESPFS_FORMAT_LZMA] = {"lzma", sizeof(lzma_stream), begin_lzma, step_xz, clear_xz},
        [ESPFS_FORMAT_ZSTD] = {"zstd", sizeof(ZSTD_DCtx *), begin_zstd, step_zstd, clear_zstd},
        [ESPFS_FORMAT_LZ4] = {"lz4", sizeof(Lz4), begin_lz4, step_lz4, clear_lz4},
    };
    return format < G_N_ELEMENTS(codecs) && codecs[format].name ? &codecs[format] : NULL;
}
