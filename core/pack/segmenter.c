#include "core/pack/segmenter.h"

#include "core/base/parallel.h"
#include "core/base/sort.h"
#include "core/grammar/encode.h"
#include "core/grammar/parser.h"

enum {
    LARGEST_BATCH = 2 << 20,
    /* Less novel text than this many bytes for each rule of a segment is not worth one more. */
    LEAST_NOVEL_BYTES = 4,
    SIEVE_BITS_PER_10_GRAMS = 24,
};

typedef struct {
    const EspfsHost *host; /* until it is decoded, or NULL */
    EspfsDictionary *dictionary;
    GArray *chunks;   /* of uint32_t */
    GArray *roots;    /* of EspfsSymbol, for those chunks that have been parsed */
    GArray *features; /* of uint64_t */
    uint64_t rules;
    uint64_t text;
    bool sweep; /* it may have rules that lie below no root */

    /* Once it is sealed: */
    bool sieved;
    unsigned threads;
    uint32_t *indexes; /* of the roots */
    GPtrArray *grammar;
    GPtrArray *sieve;
} Segment;

typedef struct Segmenter Segmenter;

typedef struct {
    Segmenter *segmenter;
    unsigned number;
    EspfsParser *parser;
    GError *error;
} Worker;

struct Segmenter {
    EspfsSegmenting job;
    Worker *workers;
    Segment *open;
    bool hosted;        /* it began as a host */
    size_t batch_start; /* among its chunks */
    uint64_t batch_size;

    Segment *sealed; /* or NULL. While `encoding`, it is the thread's */
    bool encoding;
    pthread_t thread;
};

static Segment *segment_new(unsigned threads)
{
    Segment *segment = g_new(Segment, 1);
    *segment = (Segment){
        .dictionary = espfs_dictionary_new(threads),
        .chunks = g_array_new(false, false, sizeof(uint32_t)),
        .roots = g_array_new(false, false, sizeof(EspfsSymbol)),
        .features = g_array_new(false, false, sizeof(uint64_t)),
        .threads = threads,
    };
    return segment;
}

static void segment_free(Segment *segment)
{
    if (!segment)
        return;
    g_clear_pointer(&segment->sieve, g_ptr_array_unref);
    g_clear_pointer(&segment->grammar, g_ptr_array_unref);
    g_free(segment->indexes);
    g_array_unref(segment->features);
    g_array_unref(segment->roots);
    g_array_unref(segment->chunks);
    espfs_dictionary_free(segment->dictionary);
    g_free(segment);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Segment, segment_free)

static EspfsChunk *chunk_at(const Segmenter *segmenter, const GArray *chunks, size_t index)
{
    return espfs_catalog_chunk(segmenter->job.catalog, g_array_index(chunks, uint32_t, index));
}

static void add_features(Segment *segment, const uint32_t *features, size_t count)
{
    for (size_t i = 0; i < count && features[i]; i++)
        g_array_append_vals(segment->features, &(uint64_t){features[i]}, 1);
}

static EspfsVector *pack_features(GArray *features)
{
    uint64_t *values = (uint64_t *)features->data;
    const size_t distinct = espfs_sort_distinct(values, features->len);
    EspfsVector *vector = espfs_vector_new(distinct, 32);
    for (size_t i = 0; i < distinct; i++)
        espfs_vector_set(vector, i, values[i]);
    return vector;
}

static EspfsVector *pack_sieve(const Segment *segment, const EspfsGramSet *grams)
{
    if (!grams)
        return espfs_vector_new(0, 1);
    const uint64_t bits = espfs_gram_set_count(grams) * (uint64_t)SIEVE_BITS_PER_10_GRAMS / 10;
    const uint64_t most = MIN(segment->rules * 2, ESPFS_MOST_SIEVE_BITS - 64);
    return espfs_gram_set_sieve(grams, (uint32_t)MIN(bits, most) / 64 * 64 + 64);
}

static void *encode_segment(void *data)
{
    Segment *segment = data;
    g_autoptr(EspfsGramSet) grams = segment->sieved ? espfs_gram_set_new() : NULL;

    segment->indexes = g_new(uint32_t, segment->roots->len);
    segment->grammar =
        espfs_encode(segment->dictionary, (const void *)segment->roots->data, segment->roots->len,
                     segment->sweep, segment->threads, segment->indexes, grams);
    segment->sieve = espfs_vector_list_new();
    g_ptr_array_add(segment->sieve, pack_sieve(segment, grams));
    g_ptr_array_add(segment->sieve, pack_features(segment->features));
    g_ptr_array_add(segment->sieve, espfs_vector_pack64(&segment->text, 1));
    return NULL;
}

static Segment *take_sealed(Segmenter *segmenter)
{
    if (segmenter->encoding)
        pthread_join(segmenter->thread, NULL);
    segmenter->encoding = false;
    return g_steal_pointer(&segmenter->sealed);
}

/* `indexes` is NULL if the roots have kept theirs. */
static void place_chunks(const Segmenter *segmenter, const GArray *chunks, uint32_t section,
                         const uint32_t *indexes)
{
    for (size_t i = 0; i < chunks->len; i++) {
        EspfsChunk *chunk = chunk_at(segmenter, chunks, i);
        chunk->state = ESPFS_CHUNK_WRITTEN;
        chunk->section = section;
        chunk->place = indexes ? indexes[i] : chunk->place;
    }
}

static bool write_sealed(Segmenter *segmenter, GError **error)
{
    EspfsOutput *output = segmenter->job.output;
    g_autoptr(Segment) segment = take_sealed(segmenter);
    uint32_t section;
    if (!segment)
        return true;
    if (!espfs_output_section(output, ESPFS_TAG_GRAMMAR, segment->grammar, &section, error))
        return false;
    place_chunks(segmenter, segment->chunks, section, segment->indexes);
    return espfs_output_section(output, ESPFS_TAG_SIEVE, segment->sieve, NULL, error);
}

static bool copy_host(Segmenter *segmenter, const EspfsHost *host, GError **error)
{
    const EspfsSegmenting *job = &segmenter->job;
    uint32_t section;
    if (!write_sealed(segmenter, error) ||
        !espfs_output_copy(job->output, job->base, host->section, &section, error))
        return false;
    place_chunks(segmenter, host->chunks, section, NULL);
    return espfs_output_copy(job->output, job->base, host->section + 1, NULL, error);
}

static bool decode_host(Segmenter *segmenter, GError **error)
{
    Segment *segment = segmenter->open;
    const EspfsHost *host = g_steal_pointer(&segment->host);
    const EspfsContainer *base = segmenter->job.base;
    EspfsProbe probe = espfs_probe_begin(base->map);

    espfs_map_fetch(base->map, base->sections[host->section].offset,
                    base->sections[host->section].size);
    for (size_t i = 0; i < host->chunks->len; i++) {
        const EspfsSymbol root = espfs_grammar_root(&probe, host->opened->grammar,
                                                    chunk_at(segmenter, host->chunks, i)->place);
        g_array_append_val(segment->roots, root);
    }
    g_array_append_vals(segment->chunks, host->chunks->data, host->chunks->len);
    add_features(segment, (const void *)host->features->data, host->features->len);
    segment->text = host->text;
    segment->sweep = espfs_host_loses_roots(host);
    const bool ok = espfs_probe_end(&probe, error) &&
                    espfs_decode(base->map, host->opened->grammar, segment->dictionary,
                                 segmenter->job.threads, error);
    espfs_map_release(base->map);
    return ok;
}

static bool intern(void *data, unsigned level, const EspfsRule *rules, size_t count,
                   uint32_t *numbers)
{
    const Worker *worker = data;
    espfs_dictionary_intern(worker->segmenter->open->dictionary, worker->number, level, rules,
                            count, numbers);
    return true;
}

static void parse_chunk(void *data, size_t index, unsigned number)
{
    const Segmenter *segmenter = data;
    Worker *worker = &segmenter->workers[number];
    const size_t own = segmenter->batch_start + index;
    const EspfsChunk *chunk = chunk_at(segmenter, segmenter->open->chunks, own);
    const uint8_t *text =
        worker->error ? NULL
                      : espfs_backlog_text(segmenter->job.backlog, chunk, number, &worker->error);
    if (text)
        g_array_index(segmenter->open->roots, EspfsSymbol, own) =
            espfs_parse_text(worker->parser, text, chunk->size);
}

static bool parse_batch(Segmenter *segmenter, GError **error)
{
    Segment *segment = segmenter->open;
    if (segmenter->batch_size == 0)
        return true;

    segmenter->batch_start = segment->roots->len;
    segmenter->batch_size = 0;
    g_array_set_size(segment->roots, segment->chunks->len);
    espfs_parallel(segmenter->job.threads, segment->chunks->len - segmenter->batch_start,
                   parse_chunk, segmenter);
    for (unsigned i = 0; i < segmenter->job.threads; i++) {
        if (segmenter->workers[i].error) {
            g_propagate_error(error, g_error_copy(segmenter->workers[i].error));
            return false;
        }
    }
    segment->rules = 0;
    for (unsigned level = 1; level <= ESPFS_MAX_LEVEL; level++)
        segment->rules += espfs_dictionary_count(segment->dictionary, level);
    return true;
}

/* Leaves the open segment empty. `more` tells that others will follow. */
static bool seal(Segmenter *segmenter, bool more, GError **error)
{
    Segment *segment = segmenter->open;
    if (!segment->host && segment->chunks->len == 0)
        return true;
    segmenter->hosted = false;
    segment->sieved = segmenter->job.has_company |= more;
    if (segment->host && !espfs_host_loses_roots(segment->host)) {
        segment->rules = 0;
        return copy_host(segmenter, g_steal_pointer(&segment->host), error);
    }
    if ((segment->host && !decode_host(segmenter, error)) || !parse_batch(segmenter, error) ||
        !write_sealed(segmenter, error))
        return false;

    segmenter->sealed = segment;
    segmenter->open = segment_new(segmenter->job.threads);
    segmenter->encoding = segmenter->job.threads > 1 &&
                          pthread_create(&segmenter->thread, NULL, encode_segment, segment) == 0;
    if (!segmenter->encoding)
        encode_segment(segment);
    return true;
}

static uint64_t most_rules(const Segmenter *segmenter)
{
    const uint64_t rules = segmenter->job.rules;
    return rules + (segmenter->hosted ? rules : rules / 2);
}

static bool take_chunk(Segmenter *segmenter, uint32_t index, GError **error)
{
    if (segmenter->open->rules >= most_rules(segmenter) && !seal(segmenter, true, error))
        return false;
    if (segmenter->open->host && !decode_host(segmenter, error))
        return false;

    Segment *segment = segmenter->open;
    const EspfsChunk *chunk = espfs_catalog_chunk(segmenter->job.catalog, index);
    g_array_append_val(segment->chunks, index);
    add_features(segment, espfs_backlog_sketch(segmenter->job.backlog, chunk)->features,
                 ESPFS_SKETCH_SIZE);
    segment->text += chunk->size;
    segmenter->batch_size += chunk->size;

    /* A byte makes one rule at most. */
    const uint64_t room = MAX(most_rules(segmenter) - segment->rules, segmenter->job.rules / 8);
    return segmenter->batch_size < MIN(room, LARGEST_BATCH) || parse_batch(segmenter, error);
}

static bool ends_before(const Segmenter *segmenter, const EspfsUnit *unit)
{
    const uint64_t rules = segmenter->job.rules;
    const uint64_t leeway = (uint64_t)((float)(most_rules(segmenter) - rules) * unit->likeness);
    return unit->host != ESPFS_NO_HOST || (segmenter->open->rules >= rules + leeway &&
                                           unit->novel_bytes >= rules * LEAST_NOVEL_BYTES);
}

static bool take_units(Segmenter *segmenter, const EspfsOrder *order, GError **error)
{
    for (size_t u = 0; u < order->units->len; u++) {
        const EspfsUnit *unit = &g_array_index(order->units, EspfsUnit, u);
        if (ends_before(segmenter, unit) && !seal(segmenter, true, error))
            return false;
        if (unit->host != ESPFS_NO_HOST) {
            segmenter->hosted = true;
            segmenter->open->host = &segmenter->job.hosts[unit->host];
            segmenter->open->rules = segmenter->open->host->opened->grammar->rules;
        }
        for (uint32_t i = unit->chunks.first; i < unit->chunks.end; i++)
            if (!take_chunk(segmenter, g_array_index(order->chunks, uint32_t, i), error))
                return false;
    }
    return seal(segmenter, false, error) && write_sealed(segmenter, error);
}

bool espfs_write_segments(const EspfsSegmenting *job, const EspfsOrder *order, GError **error)
{
    g_autofree Worker *workers = g_new(Worker, job->threads);
    Segmenter segmenter = {*job, workers, .open = segment_new(job->threads)};

    for (unsigned i = 0; i < job->threads; i++)
        workers[i] = (Worker){&segmenter, i, espfs_parser_new(intern, &workers[i]), NULL};
    const bool ok = take_units(&segmenter, order, error);

    segment_free(take_sealed(&segmenter));
    segment_free(segmenter.open);
    for (unsigned i = 0; i < job->threads; i++) {
        espfs_parser_free(workers[i].parser);
        g_clear_error(&workers[i].error);
    }
    return ok;
}
