#include "core/search/decoding.h"

#include "core/pattern/utf16.h"
#include "core/search/bom_list.h"
#include "core/search/encoding.h"
#include "core/search/packed.h"

/* Converting this many bytes costs about as much as finding a needle in the index. */
#define NEEDLE_WORTH (256 << 10)

struct EspfsDecoding {
    EspfsArchive *archive;
    EspfsQueryFlags flags;
    char *encoding;
    GArray *marked; /* of uint32_t, ascending; NULL if damage hides which they are */
};

/* The contents in one byte order of UTF-16. */
typedef struct {
    GArray *contents;
    uint64_t bytes;
} Family;

typedef struct {
    const EspfsDecoding *decoding;
    const EspfsDocumentSink *sink;
    const EspfsCancel *cancel;
} Reading;

EspfsDecoding *espfs_decoding_new(EspfsArchive *archive, EspfsQueryFlags flags,
                                  const char *encoding)
{
    EspfsDecoding *decoding = g_new(EspfsDecoding, 1);
    *decoding = (EspfsDecoding){archive, flags, g_strdup(encoding),
                                g_array_new(FALSE, FALSE, sizeof(uint32_t))};
    if (flags & ESPFS_QUERY_MARKS && !espfs_list_marked(archive, decoding->marked, NULL))
        g_clear_pointer(&decoding->marked, g_array_unref);
    return decoding;
}

void espfs_decoding_free(EspfsDecoding *decoding)
{
    if (!decoding)
        return;
    g_clear_pointer(&decoding->marked, g_array_unref);
    g_free(decoding->encoding);
    g_free(decoding);
}

size_t espfs_decoding_memory(const EspfsDecoding *decoding)
{
    return sizeof *decoding + (decoding->marked ? decoding->marked->len * sizeof(uint32_t) : 0);
}

/* Whether any content at all may be decoded, so that the index can rule none out. */
static bool is_total(const EspfsDecoding *decoding)
{
    return decoding->encoding || !decoding->marked;
}

static bool may_have_mark(const EspfsDecoding *decoding, uint32_t content)
{
    return !decoding->marked || espfs_contents_have(decoding->marked, content);
}

static EspfsMark stored_mark(const EspfsDecoding *decoding, EspfsProbe *probe, uint32_t content)
{
    EspfsStore *store = decoding->archive->store;
    return espfs_mark_of(espfs_store_head(store, probe, content),
                         espfs_store_info(store, probe, content).size);
}

/* What is too damaged to tell counts as packed, so that reading it reports the damage. */
static bool is_packed(const EspfsDecoding *decoding, uint32_t content)
{
    if (!(decoding->flags & ESPFS_QUERY_PACKED))
        return false;
    EspfsStore *store = decoding->archive->store;
    EspfsProbe probe = espfs_tree_probe(decoding->archive->tree);
    const EspfsContentInfo info = espfs_store_info(store, &probe, content);
    const EspfsDocument document = {.content = content, .size = info.size, .binary = info.binary};
    const uint32_t head = espfs_store_head(store, &probe, content);
    return probe.fault || espfs_is_packed(store, &document, head);
}

bool espfs_decoding_converts(const EspfsDecoding *decoding, uint32_t content)
{
    if (is_total(decoding) || is_packed(decoding, content))
        return true;
    EspfsProbe probe = espfs_tree_probe(decoding->archive->tree);
    return may_have_mark(decoding, content) &&
           (stored_mark(decoding, &probe, content) != ESPFS_MARK_UTF8 || probe.fault);
}

static bool is_wanted(const EspfsFindOptions *options, uint32_t content)
{
    return !options->wanted || options->wanted(options->data, content);
}

static bool is_in_family(void *family, uint32_t content)
{
    return espfs_contents_have(((const Family *)family)->contents, content);
}

/* The factors of all patterns in UTF-16, or NULL if some have no such form or they are more than
 * `most`. */
static GPtrArray *encode_needles(const EspfsQuery *query, bool big_endian, uint64_t most)
{
    g_autoptr(GPtrArray) needles = g_ptr_array_new_with_free_func((GDestroyNotify)g_array_unref);
    for (size_t i = 0; i < query->count; i++) {
        const EspfsFactors *factors = query->patterns[i].factors;
        if (!factors || needles->len + factors->needles->len > most)
            return NULL;
        for (guint j = 0; j < factors->needles->len; j++) {
            GArray *needle = espfs_needle_in_utf16(factors->needles->pdata[j], big_endian);
            if (!needle)
                return NULL;
            g_ptr_array_add(needles, needle);
        }
    }
    return g_steal_pointer(&needles);
}

static bool plan_family(EspfsPlan *plan, Family *family, bool big_endian, const EspfsCancel *cancel,
                        GError **error)
{
    g_autoptr(GPtrArray) needles =
        encode_needles(plan->query, big_endian, family->bytes / NEEDLE_WORTH);
    if (!needles) {
        g_array_append_vals(plan->converted, family->contents->data, family->contents->len);
        return true;
    }
    const EspfsFindOptions options = {.wanted = is_in_family, .data = family, .cancel = cancel};
    for (guint i = 0; i < needles->len; i++) {
        g_autoptr(EspfsFound) found =
            espfs_find_sets(plan->store, needles->pdata[i], &options, error);
        if (!found)
            return false;
        size_t count;
        const EspfsTally *tallies = espfs_found_tallies(found, &count);
        for (size_t j = 0; j < count; j++)
            g_array_append_val(plan->converted, tallies[j].content);
    }
    return true;
}

static bool plan_marked(const EspfsDecoding *decoding, EspfsPlan *plan,
                        const EspfsFindOptions *options, GError **error)
{
    g_autoptr(GArray) little = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    g_autoptr(GArray) big = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    Family families[] = {{little, 0}, {big, 0}};
    EspfsProbe probe = espfs_tree_probe(decoding->archive->tree);
    for (guint i = 0; i < decoding->marked->len && !probe.fault; i++) {
        const uint32_t content = g_array_index(decoding->marked, uint32_t, i);
        if (!is_wanted(options, content))
            continue;
        const EspfsMark mark = stored_mark(decoding, &probe, content);
        if (mark == ESPFS_MARK_UTF16LE || mark == ESPFS_MARK_UTF16BE) {
            Family *family = &families[mark == ESPFS_MARK_UTF16BE];
            g_array_append_val(family->contents, content);
            family->bytes += espfs_store_info(plan->store, &probe, content).size;
        } else if (mark != ESPFS_MARK_UTF8) {
            g_array_append_val(plan->converted, content);
        }
    }
    return espfs_probe_end(&probe, error) &&
           plan_family(plan, &families[0], false, options->cancel, error) &&
           plan_family(plan, &families[1], true, options->cancel, error);
}

/* Gives `plan` the wanted contents that are converted and may then match. */
static bool plan_converted(const EspfsDecoding *decoding, EspfsPlan *plan,
                           const EspfsFindOptions *options, GError **error)
{
    if (plan->scanned->len > 0 || is_total(decoding))
        return true;
    if (decoding->marked->len > 0 && !plan_marked(decoding, plan, options, error))
        return false;
    const uint32_t count =
        decoding->flags & ESPFS_QUERY_PACKED ? espfs_store_count(plan->store) : 0;
    for (uint32_t content = 0; content < count; content++) {
        if (espfs_cancelled(options->cancel, error))
            return false;
        if (is_wanted(options, content) && is_packed(decoding, content))
            g_array_append_val(plan->converted, content);
    }
    espfs_contents_sort(plan->converted);
    return true;
}

EspfsPlan *espfs_decoding_plan(const EspfsDecoding *decoding, EspfsQuery *query,
                               EspfsPurpose purpose, uint64_t bytes,
                               const EspfsFindOptions *options, GError **error)
{
    g_autoptr(EspfsPlan) plan = espfs_plan_new(decoding->archive->store, query, purpose,
                                               is_total(decoding) ? 0 : bytes, options, error);
    return plan && plan_converted(decoding, plan, options, error) ? g_steal_pointer(&plan) : NULL;
}

static bool find_mark(const EspfsDecoding *decoding, const EspfsDocument *document, EspfsMark *mark,
                      GError **error)
{
    *mark = ESPFS_MARK_NONE;
    if (!(decoding->flags & ESPFS_QUERY_MARKS) ||
        (!document->spool && !may_have_mark(decoding, document->content)))
        return true;
    uint32_t head = 0;
    if (!espfs_document_read(decoding->archive->store, document, 0, &head,
                             (size_t)MIN(document->size, sizeof head), error))
        return false;
    *mark = espfs_mark_of(GUINT32_FROM_LE(head), document->size);
    return true;
}

/* Passes a document on as its text. */
static bool take_bytes(void *data, const EspfsDocument *bytes, GError **error)
{
    const Reading *reading = data;
    const EspfsDecoding *decoding = reading->decoding;
    EspfsDocument text = *bytes;
    EspfsMark mark = ESPFS_MARK_NONE;
    if (!text.failure && !find_mark(decoding, &text, &mark, error))
        return false;
    text.skipped = espfs_mark_size(mark);
    text.size -= text.skipped;

    const char *encoding = mark == ESPFS_MARK_NONE ? decoding->encoding : espfs_mark_encoding(mark);
    g_autoptr(EspfsSpool) spool = NULL;
    if (encoding && mark != ESPFS_MARK_UTF8 && !text.failure) {
        spool = espfs_transcode(decoding->archive->store, &text, encoding, &text.binary,
                                reading->cancel, error);
        if (!spool)
            return false;
        text.spool = spool;
        text.size = spool->size;
        text.skipped = 0;
    }
    return reading->sink->take(reading->sink->data, &text, error);
}

bool espfs_decoding_read(const EspfsDecoding *decoding, const EspfsDocument *stored,
                         const EspfsDocumentSink *sink, const EspfsCancel *cancel, GError **error)
{
    Reading reading = {decoding, sink, cancel};
    if (!is_packed(decoding, stored->content))
        return take_bytes(&reading, stored, error);
    return espfs_unpack_documents(decoding->archive->store, stored,
                                  &(EspfsDocumentSink){take_bytes, &reading}, cancel, error);
}
