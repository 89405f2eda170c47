/* A content's number is that of the base, or counts on from there in the order of the catalog.
 *
 *     intake.h     reads, cuts, hashes and judges, while the caller adds
 *     import.h     brings in what is needed of the base
 *     grouping.h   orders the text
 *     segmenter.h  parses and writes it
 *     table.h      writes the content table */
#include "core/pack/packer.h"

#include "core/pack/import.h"
#include "core/pack/table.h"

enum {
    /* About 9 MB: read from a disk in a moment, and flat in a fourth of a reader's cache. */
    SEGMENT_RULES = 2400000,
    SIEVE_MEMORY = 2 << 20,
    OLD_HASH_MEMORY = 64, /* for each content of a base in format 1 */
};

struct EspfsPacker {
    uint32_t base_count;
    GHashTable *old_hashes; /* format 1 has no list by hash: its contents plus 1, or NULL */
    uint64_t segment_rules;
    EspfsIntake intake;
};

static unsigned hash_hash(const void *hash)
{
    return (unsigned)espfs_load64(hash);
}

static int hashes_equal(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(EspfsHash)) == 0;
}

EspfsPacker *espfs_packer_new(const EspfsPackerTarget *target, const EspfsPackerOptions *options)
{
    EspfsPacker *packer = g_new(EspfsPacker, 1);
    packer->base_count = target->base ? espfs_store_count(target->base) : 0;
    packer->old_hashes = NULL;
    packer->segment_rules = options->segment_rules;
    espfs_intake_init(&packer->intake, target, options);

    if (target->base && target->base->table.is_format_1) {
        const uint64_t memory = (uint64_t)packer->base_count * OLD_HASH_MEMORY;
        packer->intake.memory -= MIN(memory, packer->intake.memory);
        packer->old_hashes = g_hash_table_new_full(hash_hash, hashes_equal, g_free, NULL);
        for (uint32_t content = 0; content < packer->base_count; content++) {
            const EspfsHash hash = espfs_packer_hash(packer, content);
            g_hash_table_insert(packer->old_hashes, g_memdup2(&hash, sizeof hash),
                                GUINT_TO_POINTER(content + 1));
        }
    }
    return packer;
}

void espfs_packer_free(EspfsPacker *packer)
{
    if (!packer)
        return;
    espfs_intake_clear(&packer->intake);
    g_clear_pointer(&packer->old_hashes, g_hash_table_unref);
    g_free(packer);
}

bool espfs_packer_find(EspfsPacker *packer, const EspfsHash *hash, uint32_t *content)
{
    EspfsIntake *intake = &packer->intake;
    if (espfs_catalog_find_content(&intake->catalog, hash, content)) {
        *content += packer->base_count;
        return true;
    }
    if (packer->old_hashes) {
        *content = GPOINTER_TO_UINT(g_hash_table_lookup(packer->old_hashes, hash)) - 1;
        return *content != ESPFS_NO_CONTENT;
    }
    return intake->target.base &&
           espfs_find_content(&intake->target.base->table, &intake->probe, hash, content);
}

EspfsHash espfs_packer_hash(EspfsPacker *packer, uint32_t content)
{
    EspfsIntake *intake = &packer->intake;
    if (content < packer->base_count)
        return espfs_store_hash(intake->target.base, &intake->probe, content);
    return espfs_catalog_content(&intake->catalog, content - packer->base_count)->hash;
}

uint64_t espfs_packer_size(EspfsPacker *packer, uint32_t content)
{
    EspfsIntake *intake = &packer->intake;
    if (content < packer->base_count)
        return espfs_store_info(intake->target.base, &intake->probe, content).size;
    const EspfsRange extents =
        espfs_catalog_content(&intake->catalog, content - packer->base_count)->extents;
    return extents.first < extents.end
               ? espfs_catalog_extent(&intake->catalog, extents.end - 1)->end
               : 0;
}

uint32_t espfs_packer_count(const EspfsPacker *packer)
{
    return packer->base_count + packer->intake.catalog.contents->len;
}

bool espfs_packer_add(EspfsPacker *packer, EspfsSource *source, uint32_t *content, GError **error)
{
    EspfsHash hash;
    if (espfs_packer_count(packer) >= ESPFS_MAX_CONTENTS)
        return espfs_fail(error, EFBIG, "input: more distinct files than an archive can hold");
    if (!espfs_intake_read(&packer->intake, source, &hash, error))
        return false;
    if (espfs_packer_find(packer, &hash, content))
        return true;
    if (!espfs_intake_keep(&packer->intake, &hash, content, error))
        return false;
    *content += packer->base_count;
    return true;
}

bool espfs_packer_add_bytes(EspfsPacker *packer, const void *bytes, size_t size, uint32_t *content,
                            GError **error)
{
    EspfsMemorySource memory = espfs_memory_source(bytes, size);
    return espfs_packer_add(packer, &memory.source, content, error);
}

bool espfs_packer_reserve(EspfsPacker *packer, uint64_t bytes, GError **error)
{
    packer->intake.reserved = bytes;
    return espfs_intake_settle(&packer->intake, false, error);
}

/* The rules that a segment should have, if so many bytes of text stay in memory. */
static uint64_t rules_beside(const EspfsPacker *packer, uint64_t held)
{
    const uint64_t room = espfs_intake_room(&packer->intake);
    const uint64_t rules = (room - MIN(room, held + SIEVE_MEMORY)) / ESPFS_SEGMENTER_RULE_MEMORY;
    return MIN(rules, packer->segment_rules ? packer->segment_rules : SEGMENT_RULES);
}

/* `hosts` may be NULL. */
static bool write_text(EspfsPacker *packer, const GArray *order, const GArray *hosts,
                       GError **error)
{
    EspfsIntake *intake = &packer->intake;
    const EspfsBacklogSize *size = espfs_backlog_size(intake->backlog);
    if (!espfs_intake_flush(intake, error) || !espfs_stored_end(&intake->stored, error))
        return false;

    /* Little text needs little memory, however large a segment may get. */
    const uint64_t rules = rules_beside(packer, 0);
    const bool cramped =
        rules_beside(packer, size->held) < (hosts ? rules : MIN(rules, size->text));
    if (!espfs_intake_settle(intake, cramped && size->held > SIEVE_MEMORY, error))
        return false;

    EspfsGrouper *grouper = espfs_grouper_new(&intake->catalog, intake->backlog, rules);
    for (uint32_t i = 0; hosts && i < hosts->len; i++) {
        const EspfsHost *host = &g_array_index(hosts, EspfsHost, i);
        espfs_grouper_add_host(grouper, i, host->features, host->opened->grammar->rules < rules);
    }
    for (size_t i = 0; i < order->len; i++)
        espfs_grouper_add_content(
            grouper, espfs_catalog_content(&intake->catalog, g_array_index(order, uint32_t, i)));
    g_auto(EspfsOrder) units = espfs_grouper_finish(grouper);

    const EspfsSegmenting job = {
        .catalog = &intake->catalog,
        .backlog = intake->backlog,
        .output = intake->stored.output,
        .base = hosts ? intake->target.base->table.container : NULL,
        .hosts = hosts ? (const void *)hosts->data : NULL,
        .threads = intake->threads,
        .rules = rules,
        .has_company = !intake->rewrite,
    };
    return espfs_write_segments(&job, &units, error);
}

/* Numbers the contents that are kept, and returns how many of them are new. */
static uint32_t number_contents(const EspfsPacker *packer, const bool *keep, uint32_t *numbers)
{
    const uint32_t first = packer->intake.rewrite ? 0 : packer->base_count;
    uint32_t added = 0;
    for (uint32_t i = first, next = first; i < espfs_packer_count(packer); i++) {
        numbers[i] = keep[i] ? next++ : ESPFS_NO_CONTENT;
        added += keep[i] && i >= packer->base_count;
    }
    return added;
}

bool espfs_packer_finish(EspfsPacker *packer, const bool *keep, uint32_t *numbers, GError **error)
{
    EspfsIntake *intake = &packer->intake;
    const EspfsStore *base = intake->target.base;
    const uint32_t taken = intake->catalog.contents->len;
    g_autoptr(GArray) order = g_array_new(false, false, sizeof(uint32_t));
    g_autoptr(GArray) hosts = NULL;

    if ((base && !espfs_probe_end(&intake->probe, error)) || !espfs_intake_flush(intake, error))
        return false;
    if (number_contents(packer, keep, numbers) == 0 && !intake->rewrite)
        return espfs_stored_end(&intake->stored, error);

    if (base && !(intake->rewrite ? espfs_import_contents(intake, keep, order, error)
                                  : espfs_import_last_parts(intake, order, error)))
        return false;
    for (uint32_t index = 0; index < taken; index++)
        if (keep[packer->base_count + index])
            g_array_append_val(order, index);
    if (base && intake->rewrite &&
        !(hosts = espfs_import_chunks(intake, order, rules_beside(packer, 0), error)))
        return false;

    const uint32_t first_loose =
        base && !intake->rewrite ? espfs_first_loose(&base->table, &intake->probe) : 0;
    return write_text(packer, order, hosts, error) &&
           espfs_write_part(&intake->catalog, order, first_loose, intake->stored.output, error);
}
