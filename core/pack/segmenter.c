#include "core/pack/segmenter.h"

#include "core/base/parallel.h"
#include "core/grammar/encode.h"
#include "core/grammar/parser.h"
#include "core/pack/entropy.h"

#include <errno.h>

enum {
    STORED_CHUNK_MEMORY = 96 /* for each in `stored` */
};

/* Where a chunk has been stored. */
typedef struct {
    EspfsHash hash;
    uint32_t section;
    uint64_t place;
} StoredChunk;

typedef struct {
    EspfsDictionary *dictionary;
    unsigned number;
    EspfsParser *parser;
    EspfsGauge *gauge;
} Worker;

/* What a worker finds out about a chunk. */
typedef struct {
    EspfsExtentKind kind;
    bool binary;
    uint16_t newlines[ESPFS_CHUNK / ESPFS_LINE_STRIDE];
    EspfsSymbol root;   /* of a whole content */
    EspfsFringe fringe; /* of a part of one */
    EspfsHash hash;     /* of a stored part of one */
} Digest;

/* A catalog entry whose root is in the open segment. */
typedef struct {
    uint32_t entry;
    EspfsSymbol root;
} OpenRoot;

struct EspfsSegmenter {
    EspfsSegmenterOptions options;
    EspfsOutput *output;
    EspfsCatalog *catalog;
    Worker *workers;
    GHashTable *stored; /* of StoredChunk: the parts of large contents */

    EspfsDictionary *dictionary;
    GArray *roots; /* of OpenRoot */
    bool sweep;

    /* About the catalog's last entry: */
    bool streaming; /* it can grow, and its root is yet to come from `stream` */
    EspfsStream stream;
    uint64_t newlines; /* in its content so far */
};

static bool intern(void *data, unsigned level, const EspfsRule *rules, size_t count,
                   uint32_t *numbers)
{
    const Worker *worker = data;
    espfs_dictionary_intern(worker->dictionary, worker->number, level, rules, count, numbers);
    return true;
}

static unsigned hash_stored(const void *chunk)
{
    return (unsigned)espfs_load64(chunk);
}

static int stored_equal(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(EspfsHash)) == 0;
}

EspfsSegmenter *espfs_segmenter_new(EspfsOutput *output, EspfsCatalog *catalog,
                                    const EspfsSegmenterOptions *options)
{
    EspfsSegmenter *segmenter = g_new0(EspfsSegmenter, 1);
    segmenter->options = *options;
    segmenter->output = output;
    segmenter->catalog = catalog;
    segmenter->dictionary = espfs_dictionary_new(options->threads);
    segmenter->roots = g_array_new(false, false, sizeof(OpenRoot));
    segmenter->stored = g_hash_table_new_full(hash_stored, stored_equal, g_free, NULL);
    segmenter->workers = g_new(Worker, options->threads);
    for (unsigned i = 0; i < options->threads; i++) {
        Worker *worker = &segmenter->workers[i];
        *worker =
            (Worker){segmenter->dictionary, i, espfs_parser_new(intern, worker), espfs_gauge_new()};
    }
    return segmenter;
}

void espfs_segmenter_free(EspfsSegmenter *segmenter)
{
    for (unsigned i = 0; i < segmenter->options.threads; i++) {
        espfs_parser_free(segmenter->workers[i].parser);
        espfs_gauge_free(segmenter->workers[i].gauge);
    }
    g_free(segmenter->workers);
    g_hash_table_unref(segmenter->stored);
    espfs_stream_clear(&segmenter->stream);
    g_array_unref(segmenter->roots);
    espfs_dictionary_free(segmenter->dictionary);
    g_free(segmenter);
}

typedef struct {
    const Worker *workers;
    const EspfsChunk *chunks;
    Digest *digests;
} Batch;

static void digest_chunk(void *data, size_t index, unsigned worker_number)
{
    const Batch *batch = data;
    const Worker *worker = &batch->workers[worker_number];
    const EspfsChunk *chunk = &batch->chunks[index];
    Digest *digest = &batch->digests[index];

    digest->binary = !chunk->data || memchr(chunk->data, 0, chunk->size);
    if (!chunk->data) {
        digest->kind = ESPFS_HOLE;
        return;
    }
    for (size_t at = 0; at < chunk->size; at += ESPFS_LINE_STRIDE)
        digest->newlines[at / ESPFS_LINE_STRIDE] = (uint16_t)espfs_count_newlines(
            chunk->data + at, MIN(chunk->size - at, ESPFS_LINE_STRIDE));

    digest->kind = espfs_is_incompressible(worker->gauge, chunk->data, chunk->size) ? ESPFS_STORED
                                                                                    : ESPFS_PARSED;
    if (digest->kind == ESPFS_PARSED && chunk->whole)
        digest->root = espfs_parse_text(worker->parser, chunk->data, chunk->size);
    else if (digest->kind == ESPFS_PARSED)
        espfs_parse_part(worker->parser, chunk->data, chunk->size, &digest->fringe);
    else if (!chunk->whole)
        digest->hash = espfs_hash_bytes(chunk->data, chunk->size);
}

static EspfsCatalogEntry *last_entry(const EspfsSegmenter *segmenter)
{
    const size_t count = segmenter->catalog->entries->len;
    return count ? espfs_catalog_entry(segmenter->catalog, count - 1) : NULL;
}

static void set_last_root(EspfsSegmenter *segmenter, EspfsSymbol root)
{
    const OpenRoot open = {segmenter->catalog->entries->len - 1, root};
    g_array_append_val(segmenter->roots, open);
}

static void end_stream(EspfsSegmenter *segmenter)
{
    if (segmenter->streaming)
        set_last_root(segmenter,
                      espfs_stream_finish(&segmenter->stream, segmenter->workers[0].parser));
    segmenter->streaming = false;
}

/* Whether `next`, of the same content, can become part of the last extent. */
static bool can_extend(const EspfsSegmenter *segmenter, const EspfsExtent *last,
                       const EspfsExtent *next)
{
    if (last->kind != next->kind)
        return false;
    if (next->kind == ESPFS_STORED)
        return last->section == next->section &&
               last->place + (last->end - last->start) == next->place;
    return segmenter->streaming && next->end - last->start <= ESPFS_MAX_TEXT &&
           espfs_stream_backlog(&segmenter->stream) <= segmenter->options.batch_size / 16;
}

static void add_marks(EspfsSegmenter *segmenter, const EspfsExtent *extent, const Digest *digest)
{
    const uint64_t size = extent->kind == ESPFS_HOLE ? 1 : extent->end - extent->start;
    for (uint64_t at = 0; at < size; at += ESPFS_LINE_STRIDE) {
        if (extent->start + at > 0)
            g_array_append_val(segmenter->catalog->marks, segmenter->newlines);
        segmenter->newlines += digest->newlines[at / ESPFS_LINE_STRIDE];
    }
}

void espfs_segmenter_note_stored(EspfsSegmenter *segmenter, const EspfsHash *hash, uint32_t section,
                                 uint64_t place)
{
    const StoredChunk stored = {*hash, section, place};
    g_hash_table_add(segmenter->stored, g_memdup2(&stored, sizeof stored));
}

/* A large content is written before its hash can tell that it is known, so each part is looked for
 * on its own. That also shares what a file has in common with an earlier, shorter self. */
static bool store_chunk(EspfsSegmenter *segmenter, const EspfsChunk *chunk, const Digest *digest,
                        EspfsExtent *extent, GError **error)
{
    const StoredChunk *known =
        chunk->whole ? NULL : g_hash_table_lookup(segmenter->stored, &digest->hash);
    if (known) {
        extent->section = known->section;
        extent->place = known->place;
        return true;
    }
    if (!espfs_output_bytes(segmenter->output, ESPFS_TAG_STORED, chunk->data, chunk->size,
                            &extent->section, &extent->place, error))
        return false;
    if (!chunk->whole)
        espfs_segmenter_note_stored(segmenter, &digest->hash, extent->section, extent->place);
    return true;
}

static bool join_chunk(EspfsSegmenter *segmenter, const EspfsChunk *chunk, const Digest *digest,
                       GError **error)
{
    EspfsCatalog *catalog = segmenter->catalog;
    EspfsCatalogEntry *last = last_entry(segmenter);
    const bool continues = last && last->content == chunk->content;
    const uint64_t start = continues ? last->extent.end : 0;
    EspfsCatalogEntry entry = {
        .extent = {start, start + chunk->size, .first_mark = catalog->marks->len,
                   .kind = digest->kind},
        .content = chunk->content,
        .binary = digest->binary,
    };

    if (digest->kind == ESPFS_STORED &&
        !store_chunk(segmenter, chunk, digest, &entry.extent, error))
        return false;
    if (!continues)
        segmenter->newlines = 0;
    add_marks(segmenter, &entry.extent, digest);

    if (continues && can_extend(segmenter, &last->extent, &entry.extent)) {
        last->extent.end = entry.extent.end;
        last->binary |= entry.binary;
    } else {
        end_stream(segmenter);
        g_array_append_val(catalog->entries, entry);
    }
    if (digest->kind == ESPFS_PARSED && chunk->whole) {
        set_last_root(segmenter, digest->root);
    } else if (digest->kind == ESPFS_PARSED) {
        espfs_stream_append(&segmenter->stream, segmenter->workers[0].parser, &digest->fringe);
        segmenter->streaming = true;
    }
    return true;
}

/* Whether a dictionary with counts[level] rules fits after `bytes` more are parsed, each of which
 * makes one rule at most. */
static bool fits(const EspfsSegmenter *segmenter, const uint32_t *counts, uint64_t bytes,
                 uint64_t memory)
{
    const EspfsCatalog *catalog = segmenter->catalog;
    uint64_t rules = 0;
    for (unsigned level = 1; level <= ESPFS_MAX_LEVEL; level++)
        rules += counts[level];
    if (bytes > 0 && segmenter->options.segment_rules && rules >= segmenter->options.segment_rules)
        return false;
    return rules + 2 * bytes <= ESPFS_MAX_RULES &&
           espfs_encode_memory(counts) + bytes * ESPFS_DICTIONARY_RULE_BYTES +
                   espfs_catalog_memory(catalog->entries->len, catalog->marks->len) +
                   (uint64_t)g_hash_table_size(segmenter->stored) * STORED_CHUNK_MEMORY +
                   espfs_output_memory(segmenter->output) <=
               memory;
}

bool espfs_segmenter_make_room(EspfsSegmenter *segmenter, uint64_t memory, GError **error)
{
    const uint32_t none[ESPFS_MAX_LEVEL + 1] = {0};
    uint32_t counts[ESPFS_MAX_LEVEL + 1] = {0};
    const uint64_t batch = segmenter->options.batch_size;

    if (segmenter->catalog->entries->len >= ESPFS_MAX_CONTENTS - batch)
        return espfs_fail(error, EFBIG, "input: more pieces of files than an archive can hold");
    for (unsigned level = 1; level <= ESPFS_MAX_LEVEL; level++)
        counts[level] = espfs_dictionary_count(segmenter->dictionary, level);
    if (fits(segmenter, counts, batch, memory))
        return true;
    if (!fits(segmenter, none, batch, memory))
        return espfs_fail(error, ENOMEM, "input: too large for the memory allowed");
    return espfs_segmenter_seal(segmenter, NULL, error);
}

bool espfs_segmenter_add(EspfsSegmenter *segmenter, const EspfsChunk *chunks, size_t count,
                         uint64_t memory, GError **error)
{
    if (!espfs_segmenter_make_room(segmenter, memory, error))
        return false;

    g_autofree Digest *digests = g_new0(Digest, count);
    Batch batch = {segmenter->workers, chunks, digests};
    bool ok = true;
    espfs_parallel(segmenter->options.threads, count, digest_chunk, &batch);
    for (size_t i = 0; i < count; i++) {
        ok = ok && join_chunk(segmenter, &chunks[i], &digests[i], error);
        espfs_fringe_clear(&digests[i].fringe);
    }
    return ok;
}

bool espfs_segmenter_seal(EspfsSegmenter *segmenter, const bool *keep, GError **error)
{
    end_stream(segmenter);
    const size_t total = segmenter->roots->len;
    g_autofree EspfsSymbol *roots = g_new(EspfsSymbol, total);
    g_autofree uint32_t *entries = g_new(uint32_t, total);
    g_autofree uint32_t *indexes = g_new(uint32_t, total);
    size_t count = 0;

    for (size_t i = 0; i < total; i++) {
        const OpenRoot *open = &g_array_index(segmenter->roots, OpenRoot, i);
        if (keep && !keep[espfs_catalog_entry(segmenter->catalog, open->entry)->content])
            continue;
        roots[count] = open->root;
        entries[count++] = open->entry;
    }
    g_array_set_size(segmenter->roots, 0);
    if (count == 0)
        return true;

    g_autoptr(GPtrArray) columns =
        espfs_encode(segmenter->dictionary, roots, count, segmenter->sweep || count < total,
                     segmenter->options.threads, indexes);
    uint32_t section;
    segmenter->sweep = false;
    if (!espfs_output_section(segmenter->output, ESPFS_TAG_GRAMMAR, columns, &section, error))
        return false;
    for (size_t i = 0; i < count; i++) {
        EspfsExtent *extent = &espfs_catalog_entry(segmenter->catalog, entries[i])->extent;
        extent->section = section;
        extent->place = indexes[i];
    }
    return true;
}

bool espfs_segmenter_fits(const EspfsSegmenter *segmenter, const EspfsGrammar *grammar, bool more,
                          uint64_t memory)
{
    uint32_t counts[ESPFS_MAX_LEVEL + 1] = {0};
    for (unsigned level = 1; level <= grammar->height; level++)
        counts[level] = grammar->levels[level].count;
    return fits(segmenter, counts, more ? segmenter->options.batch_size : 0, memory);
}

bool espfs_segmenter_reopen(EspfsSegmenter *segmenter, EspfsMap *map, const EspfsGrammar *grammar,
                            const GArray *entries, bool sweep, GError **error)
{
    EspfsProbe probe = espfs_probe_begin(map);
    for (size_t i = 0; i < entries->len; i++) {
        const uint32_t entry = g_array_index(entries, uint32_t, i);
        const uint64_t place = espfs_catalog_entry(segmenter->catalog, entry)->extent.place;
        const OpenRoot open = {entry, espfs_grammar_root(&probe, grammar, place)};
        g_array_append_val(segmenter->roots, open);
    }
    segmenter->sweep = sweep;
    return espfs_probe_end(&probe, error) &&
           espfs_decode(map, grammar, segmenter->dictionary, segmenter->options.threads, error);
}
