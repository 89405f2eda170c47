/* Reads the members of one archive through libarchive, and makes up for its habits. */
#pragma once

#include "core/foreign/parts.h"

typedef struct EspfsPartReader EspfsPartReader;

/* `part` and `options` must outlive the reader. Errors are bare causes. */
EspfsPartReader *espfs_part_reader_new(const EspfsPart *part, const EspfsMembersOptions *options,
                                       GError **error);

/* Leaves the part's stream at the end of the part, if it was read to there. */
void espfs_part_reader_free(EspfsPartReader *reader);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsPartReader, espfs_part_reader_free)

/* As their namesakes in members.h. `member` must be zeroed, and may have a name after a failure. */
bool espfs_part_reader_next(EspfsPartReader *reader, EspfsMember *member, GError **error);
bool espfs_part_reader_read(EspfsPartReader *reader, uint8_t *buffer, size_t capacity,
                            uint64_t *zeros, size_t *size, GError **error);
