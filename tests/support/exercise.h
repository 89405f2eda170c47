/* Puts every kind of question to an archive that may be damaged or hostile. */
#pragma once

#include "core/archive/archive.h"

/* The answers, as GString, with NULL for an error: of each entry its metadata, its place and its
 * bytes; a walk; some searches; and its history. The questions follow from the number of entries
 * alone. Aborts if an answer breaks a promise that holds for any archive, such as that a name has
 * no slash. */
GPtrArray *exercise(EspfsArchive *archive);

bool is_sound(EspfsArchive *archive);

/* Exercises and verifies the file, if it opens and does not describe more data than a test has
 * time for. Aborts if it passes for sound though a question failed. Returns whether it is sound. */
bool cross_examine(const char *path);
