#include "core/pack/intake.h"

#include "core/pack/segmenter.h"

enum {
    PROCESS_MEMORY = 12 << 20, /* code, libraries, stacks and small buffers */
    THREAD_MEMORY = ESPFS_BACKLOG_THREAD_MEMORY + ESPFS_SEGMENTER_THREAD_MEMORY,
    LEAST_ROOM = 4 << 20,
    LARGEST_BATCH = 8 << 20,

    /* Appending leaves dead space, and segments that repeat the rules of others. Past this share of
     * the archive, and this size, the archive is written anew. That keeps the bytes written within
     * a few times those that were added. */
    MOST_WASTE_PERCENT = 20,
    TOLERATED_WASTE = 1 << 20,
    /* An archive this small is rewritten in a moment, so a far smaller gain is worth it. */
    SMALL_ARCHIVE = 16 << 20,
    SMALL_GAIN_PERCENT = 1,
    LEAST_GAIN = 16 << 10,
    TEXT_PER_GRAMMAR_BYTE = 3,
};

#define MOST_HELD (UINT64_C(2) << 30)

void espfs_intake_init(EspfsIntake *intake, const EspfsPackerTarget *target,
                       const EspfsPackerOptions *options)
{
    /* The threads' share is fixed, or their number would decide where segments end. */
    const uint64_t thread_memory = MAX(options->memory / 16, 2 * (uint64_t)THREAD_MEMORY);

    memset(intake, 0, offsetof(EspfsIntake, buffer));
    intake->target = *target;
    intake->threads = (unsigned)MIN(options->threads, thread_memory / THREAD_MEMORY);
    intake->memory = options->memory - PROCESS_MEMORY - thread_memory;
    espfs_catalog_init(&intake->catalog);
    intake->backlog = espfs_backlog_new(&intake->catalog, intake->threads);
    intake->chunker = espfs_chunker_new();
    if (target->base)
        intake->probe = espfs_probe_begin(target->base->map);
}

void espfs_intake_clear(EspfsIntake *intake)
{
    g_clear_error(&intake->error);
    g_free(intake->chunker);
    espfs_stored_clear(&intake->stored);
    espfs_backlog_free(intake->backlog);
    espfs_catalog_clear(&intake->catalog);
}

static bool is_sound(const EspfsIntake *intake, GError **error)
{
    if (intake->error)
        g_propagate_error(error, g_error_copy(intake->error));
    return !intake->error;
}

static bool should_rewrite(EspfsIntake *intake)
{
    const EspfsStore *base = intake->target.base;
    if (!base || base->table.is_format_1 || intake->target.regroup)
        return true;

    const EspfsContainer *container = base->table.container;
    const uint64_t size = espfs_map_size(base->map);
    const uint64_t coming = espfs_backlog_size(intake->backlog)->text / TEXT_PER_GRAMMAR_BYTE;
    uint64_t waste = container->dead_bytes + coming;
    for (uint32_t i = espfs_first_loose(&base->table, &intake->probe); i < container->section_count;
         i++)
        waste += container->sections[i].tag == ESPFS_TAG_GRAMMAR ? container->sections[i].size : 0;
    return waste > MAX(size / 100 * MOST_WASTE_PERCENT, TOLERATED_WASTE) ||
           (size <= SMALL_ARCHIVE && coming > MAX(size / 100 * SMALL_GAIN_PERCENT, LEAST_GAIN));
}

static bool store(EspfsIntake *intake)
{
    if (!intake->stored.output) {
        intake->rewrite = should_rewrite(intake);
        intake->stored.output =
            intake->target.open(intake->target.data, &intake->rewrite, &intake->error);
    }
    return intake->stored.output &&
           espfs_backlog_store(intake->backlog, &intake->stored, &intake->error);
}

bool espfs_intake_flush(EspfsIntake *intake, GError **error)
{
    if (!intake->error) {
        espfs_backlog_judge(intake->backlog);
        if (store(intake))
            espfs_backlog_trim(intake->backlog);
    }
    return is_sound(intake, error);
}

uint64_t espfs_intake_room(const EspfsIntake *intake)
{
    const EspfsOutput *output = intake->stored.output;
    const uint64_t tables = intake->reserved + espfs_catalog_memory(&intake->catalog) +
                            espfs_backlog_size(intake->backlog)->tables +
                            (output ? espfs_output_memory(output) : 0);
    return intake->memory - MIN(tables, intake->memory);
}

/* Whether to append or to rewrite is best decided last, so with a base even stored chunks wait. */
static void settle(EspfsIntake *intake, bool all)
{
    const EspfsBacklogSize *size = espfs_backlog_size(intake->backlog);
    const uint64_t room = espfs_intake_room(intake);
    const uint64_t most = MIN(MIN(room / 2, MOST_HELD), SIZE_MAX / 8);

    if (room < LEAST_ROOM) {
        espfs_fail(&intake->error, ENOMEM, "input: too large for the memory allowed");
    } else if (intake->catalog.extents->len >= ESPFS_MAX_CONTENTS) {
        espfs_fail(&intake->error, EFBIG, "input: more pieces of files than an archive can hold");
    } else if (all || size->held > most || size->unjudged >= LARGEST_BATCH) {
        espfs_backlog_judge(intake->backlog);
        const bool full = all || size->held > most;
        if (size->stored > 0 && (full || !intake->target.base || intake->stored.output) &&
            !store(intake))
            return;
        if (all || (full && size->held > most / 2))
            espfs_backlog_spill(intake->backlog, &intake->error);
    }
}

bool espfs_intake_settle(EspfsIntake *intake, bool all, GError **error)
{
    if (!intake->error)
        settle(intake, all);
    return is_sound(intake, error);
}

static uint32_t add_chunk(EspfsIntake *intake, const EspfsChunk *chunk, const uint8_t *data)
{
    const uint32_t index = espfs_catalog_add_chunk(&intake->catalog, chunk);
    espfs_backlog_put(intake->backlog, index, data);
    return index;
}

static uint32_t share_chunk(EspfsIntake *intake, const uint8_t *data, uint32_t size)
{
    const EspfsStore *base = intake->target.base;
    const EspfsChunk chunk = {espfs_hash_bytes(data, size), .size = size, .hashed = true};
    EspfsExtent old;
    uint32_t index;

    if (espfs_catalog_find_chunk(&intake->catalog, &chunk.hash, &index))
        return index;
    if (!base || !espfs_find_chunk(&base->table, &intake->probe, &chunk.hash, &old))
        return add_chunk(intake, &chunk, data);
    index = espfs_catalog_base_chunk(&intake->catalog, &old);
    if (espfs_catalog_chunk(&intake->catalog, index)->size != size)
        espfs_part_fault(base->table.parts, &intake->probe, "chunk that does not have its hash");
    return index;
}

/* The hash of a whole content is enough to tell whether it is new, so that one waits for it. */
static void take_chunk(void *context, const uint8_t *data, uint64_t size, bool whole)
{
    EspfsIntake *intake = context;
    if (whole) {
        intake->whole = data;
        intake->whole_size = (uint32_t)size;
    } else if (!intake->error) {
        const uint32_t chunk = data ? share_chunk(intake, data, (uint32_t)size) : ESPFS_NO_CHUNK;
        espfs_catalog_append(&intake->catalog, chunk, data, size);
        settle(intake, false);
    }
}

bool espfs_intake_read(EspfsIntake *intake, EspfsSource *source, EspfsHash *hash, GError **error)
{
    intake->whole = NULL;
    espfs_catalog_begin(&intake->catalog);
    espfs_chunker_begin(intake->chunker, take_chunk, intake);
    for (uint64_t total = 0; is_sound(intake, error);) {
        uint64_t zeros = 0;
        size_t size = 0;
        if (!source->read(source, intake->buffer, sizeof intake->buffer, &zeros, &size, error))
            return false;
        if (zeros == 0 && size == 0) {
            *hash = espfs_chunker_end(intake->chunker);
            return is_sound(intake, error);
        }
        if (zeros > ESPFS_MAX_CONTENT_SIZE - total || size > ESPFS_MAX_CONTENT_SIZE - total - zeros)
            return espfs_fail(error, EFBIG, "input: a file of 2^63 bytes or more");
        espfs_chunker_zeros(intake->chunker, zeros);
        espfs_chunker_data(intake->chunker, intake->buffer, size);
        total += zeros + size;
    }
    return false;
}

bool espfs_intake_keep(EspfsIntake *intake, const EspfsHash *hash, uint32_t *index, GError **error)
{
    if (intake->whole) {
        const uint32_t size = intake->whole_size;
        const uint32_t chunk = add_chunk(intake, &(EspfsChunk){.size = size}, intake->whole);
        espfs_catalog_append(&intake->catalog, chunk, intake->whole, size);
    }
    *index = espfs_catalog_end(&intake->catalog, hash);
    return espfs_intake_settle(intake, false, error);
}
