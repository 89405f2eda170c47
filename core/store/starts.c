#include "core/store/starts.h"

enum {
    LONGEST_SCAN = 4 << 20, /* one span: a task for a thread */
    HALF_BORDER = 4,
    EXTENT_COST = 50,
};

typedef struct {
    GArray *spans;
    EspfsStore *store;
    EspfsProbe probe;
    const EspfsNeedle *needle;
    const EspfsFindOptions *options;
    EspfsGrams grams;
    EspfsByteSet sides[2]; /* what the needle allows just before a seam, and just after */
    bool zeros_match;
    uint64_t line_marks; /* that the extents of this part have used up so far */
    GError **error;
} Lister;

static void add_scans(GArray *spans, EspfsStarts model)
{
    for (const uint64_t end = model.end; model.first < end; model.first += LONGEST_SCAN) {
        model.end = MIN(end, model.first + LONGEST_SCAN);
        g_array_append_val(spans, model);
        model.place = ESPFS_UNSHARED;
    }
}

/* The first position from which a needle reaches beyond an extent. */
static uint64_t seam_of(const EspfsExtent *extent, size_t needle_length)
{
    return extent->end - MIN(needle_length - 1, extent->end - extent->start);
}

void espfs_list_inner_starts(GArray *spans, uint32_t content, const EspfsExtent *extent,
                             size_t needle_length)
{
    add_scans(spans, (EspfsStarts){extent->start, seam_of(extent, needle_length),
                                   .content = content, .kind = ESPFS_SPAN_SCANNED,
                                   .section = extent->section, .place = extent->place});
}

static void study_needle(Lister *lister)
{
    const EspfsNeedle *needle = lister->needle;
    lister->grams = espfs_needle_grams(needle, true);
    lister->zeros_match = true;
    for (size_t i = 0; i < needle->length; i++)
        lister->zeros_match &= espfs_needle_allows(needle, i, 0);

    for (size_t side = 0; side < 2; side++) {
        for (size_t i = side; i + 1 - side < needle->length; i++) {
            if (!needle->sets)
                espfs_byte_set_add(&lister->sides[side], needle->bytes[i]);
            for (size_t word = 0; needle->sets && word < G_N_ELEMENTS(needle->sets->words); word++)
                lister->sides[side].words[word] |= needle->sets[i].words[word];
        }
    }
}

/* Whether the needle can lie across the start of an extent, going by the bytes around it. */
static bool may_cross(Lister *lister, const EspfsPart *part, uint32_t extent)
{
    const EspfsNeedle *needle = lister->needle;
    uint8_t border[2 * HALF_BORDER];
    if (lister->store->table.is_format_1)
        return true;
    espfs_store64(border, espfs_part_get(part, &lister->probe, ESPFS_EXTENT_BORDER, extent));
    if (!espfs_byte_set_has(&lister->sides[0], border[HALF_BORDER - 1]) ||
        !espfs_byte_set_has(&lister->sides[1], border[HALF_BORDER]))
        return false;

    for (size_t before = 1; before < needle->length; before++) {
        const size_t end = MIN(needle->length, before + HALF_BORDER);
        size_t at = before - MIN(before, HALF_BORDER);
        while (at < end && espfs_needle_allows(needle, at, border[HALF_BORDER + at - before]))
            at++;
        if (at == end)
            return true;
    }
    return false;
}

/* Most extents are parsed, and need no closer look. */
static bool is_parsed(Lister *lister, const EspfsPart *part, uint32_t extent)
{
    const EspfsContainer *container = lister->store->table.container;
    const uint64_t section = espfs_part_get(part, &lister->probe, ESPFS_EXTENT_SECTION, extent) - 1;
    return section < container->section_count &&
           container->sections[section].tag == ESPFS_TAG_GRAMMAR;
}

/* Extents must come in order. Their line marks take room, so this bounds what there is to scan. */
static bool claim_line_marks(Lister *lister, const EspfsPart *part, const EspfsExtent *extent)
{
    if (extent->first_mark < lister->line_marks)
        espfs_part_fault(part, &lister->probe, "line marks out of order");
    lister->line_marks =
        extent->first_mark + espfs_extent_marks(extent, lister->store->table.line_stride);
    return !lister->probe.fault;
}

static bool list_inside(Lister *lister, uint32_t content, const EspfsExtent *extent)
{
    const size_t length = lister->needle->length;
    if (extent->kind == ESPFS_HOLE && lister->zeros_match) {
        const uint64_t end = seam_of(extent, length);
        const EspfsStarts full = {extent->start, end, end - extent->start, content,
                                  .kind = ESPFS_SPAN_FULL};
        g_array_append_val(lister->spans, full);
    } else if (extent->kind == ESPFS_STORED) {
        const EspfsStoreSection *section =
            espfs_store_section(lister->store, extent->section, lister->error);
        if (!section)
            return false;
        if (espfs_section_may_hold(section, &lister->probe, extent->place, &lister->grams))
            espfs_list_inner_starts(lister->spans, content, extent, length);
    }
    return true;
}

static bool list_content(Lister *lister, uint32_t content, EspfsExtents extents)
{
    const size_t length = lister->needle->length;
    const uint64_t size = espfs_extents_size(extents, &lister->probe);
    bool asked = false;

    for (uint32_t i = extents.first; i < extents.end && size >= length; i++) {
        const bool crosses = i + 1 < extents.end && may_cross(lister, extents.part, i + 1);
        if (!crosses && is_parsed(lister, extents.part, i))
            continue;
        const EspfsExtent extent =
            espfs_extent_get(&lister->store->table, &lister->probe, extents, i);
        if (!claim_line_marks(lister, extents.part, &extent) ||
            (!asked && !espfs_is_wanted(lister->options, content)))
            break;
        asked = true;
        if (!list_inside(lister, content, &extent))
            return false;
        if (crosses)
            add_scans(lister->spans,
                      (EspfsStarts){seam_of(&extent, length), MIN(extent.end, size - length + 1),
                                    .content = content, .kind = ESPFS_SPAN_SCANNED,
                                    .section = extent.section, .place = ESPFS_UNSHARED});
    }
    return true;
}

static bool list_part(Lister *lister, const EspfsPart *part)
{
    EspfsProbe *probe = &lister->probe;
    uint32_t extents_seen = 0;

    lister->line_marks = 0;
    for (uint32_t i = 0; i < part->columns[ESPFS_SCANNED_CONTENTS].count && !probe->fault; i++) {
        const uint32_t content =
            part->first + (uint32_t)espfs_part_get(part, probe, ESPFS_SCANNED_CONTENTS, i);
        const EspfsExtents extents = espfs_extents_of(&lister->store->table, probe, content);
        if (extents.part != part || extents.first < extents_seen)
            espfs_part_fault(part, probe, "contents out of order");
        extents_seen = extents.end;
        if (!probe->fault && !list_content(lister, content, extents))
            return false;
    }
    return true;
}

bool espfs_list_unindexed_starts(GArray *spans, EspfsStore *store, const EspfsNeedle *needle,
                                 const EspfsFindOptions *options, GError **error)
{
    Lister lister = {spans, store, espfs_probe_begin(store->map), needle, options, .error = error};
    study_needle(&lister);
    for (size_t i = 0; i < store->table.part_count; i++)
        if (!list_part(&lister, &store->table.parts[i]))
            return false;
    return espfs_probe_end(&lister.probe, error);
}

uint64_t espfs_unindexed_cost(const EspfsStore *store)
{
    uint64_t seams = 0;
    for (size_t i = 0; i < store->table.part_count; i++) {
        const EspfsPart *part = &store->table.parts[i];
        const uint64_t simple = part->contents - part->columns[ESPFS_SCANNED_CONTENTS].count;
        seams += part->extents - MIN(simple, part->extents);
    }
    return seams * EXTENT_COST;
}
