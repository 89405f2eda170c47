/* Taking in the members of another kind of archive, as they stream by. */
#pragma once

#include "core/ingest/ingest.h"

/* Puts the members of `file`, or of standard input for "-", below `destination`. Of two with one
 * name the last wins. A leading slash is dropped, and a member with ".." in its name is left out.
 * A file that is truncated or fails a checksum is an error. A compressed file that holds no archive
 * becomes a file at `destination`, or under its own name if that is the root. */
bool espfs_ingest_members(const EspfsIngest *ingest, const char *file, const char *destination,
                          GError **error);

/* The name of such a file less its directory and its suffixes: "v1.2" for "dl/v1.2.tar.gz". */
char *espfs_unpacked_name(const char *file);
