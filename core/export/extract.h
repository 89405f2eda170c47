/* Giving an archive's files back to the file system. */
#pragma once

#include "core/export/selection.h"

/* Restores each selected file at its path below `directory`, which is made if need be. Nothing
 * outside it is touched, whatever the archive or the directory hold.
 *
 * What is there already stays as it is, and is reported unless both are directories. With `force`
 * it is replaced, once the new file is whole; a directory is only if it is empty. A file that is
 * damaged or cannot be made is reported and left out. A full or failing disk is an error.
 *
 * Works on all cores, but reports from the caller's thread, in the order of the walk. */
bool espfs_extract_files(const EspfsSelection *selection, const char *directory, bool force,
                         const EspfsReporter *reporter, GError **error);
