/* Giving an archive's files back as a tar stream in the pax format. */
#pragma once

#include "core/export/selection.h"

/* Takes the next bytes of the stream. */
typedef void EspfsPaxSink(const void *bytes, size_t size);

/* Writes the selected files, with their holes, extended attributes and ACLs. A file that is damaged
 * is reported and left out, as is a socket, which tar cannot hold. After an error the stream has no
 * end mark. */
bool espfs_write_pax(const EspfsSelection *selection, EspfsPaxSink *sink,
                     const EspfsReporter *reporter, GError **error);
