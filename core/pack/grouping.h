/* Puts text in an order in which like follows like, so that wherever it is cut into segments, few
 * rules are needed twice. It goes by the sketches alone, not by names.
 *
 * The unit is a batch of neighbouring chunks of one content. A unit that has enough in common with
 * an earlier one goes right behind that; together they are a family. Any other unit founds a
 * family, which goes behind the last one founded, so unrelated files stay in the order of the
 * input. But while the input keeps joining the families of some other place, as the second of two
 * releases does, new families are put there too. And while it joins families all over the place,
 * its order means nothing, so the least likeness is enough to join one.
 *
 * A segment of the base is a unit, and so hosts the text that resembles its own. */
#pragma once

#include "core/pack/backlog.h"

#define ESPFS_NO_HOST UINT32_MAX

typedef struct {
    uint32_t host;     /* the caller's number for a segment of the base, or ESPFS_NO_HOST */
    EspfsRange chunks; /* in the order's list of them */
    float likeness;    /* the share of it that earlier units have; 0 if it founds a family */
    /* About how many bytes that no earlier unit has there are, from here up to the next host. */
    uint64_t novel_bytes;
} EspfsUnit;

typedef struct {
    GArray *units;  /* of EspfsUnit */
    GArray *chunks; /* of uint32_t */
} EspfsOrder;

void espfs_order_clear(EspfsOrder *order);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(EspfsOrder, espfs_order_clear)

typedef struct EspfsGrouper EspfsGrouper;

/* A unit has at most about `unit_size` bytes. */
EspfsGrouper *espfs_grouper_new(const EspfsCatalog *catalog, const EspfsBacklog *backlog,
                                uint64_t unit_size);

/* The hosts come first. New families go behind the last that has `room`, or else the last of all.
 */
void espfs_grouper_add_host(EspfsGrouper *grouper, uint32_t host, const GArray *features,
                            bool room);

/* Adds the text of a content that is in the backlog, and has not come with an earlier one. */
void espfs_grouper_add_content(EspfsGrouper *grouper, const EspfsCatalogContent *content);

/* Frees the grouper. */
EspfsOrder espfs_grouper_finish(EspfsGrouper *grouper);
