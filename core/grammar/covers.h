/* Finds the covers of a needle (see climb.h), from whichever anchor turns out quickest. */
#pragma once

#include "core/grammar/climb.h"

/* Fills zeroed covers. Returns false, and leaves them empty, if the needle or a part of it is so
 * common that this would take more than `budget` parents. */
bool espfs_find_covers(EspfsGrammarSearch *search, uint64_t budget, EspfsCovers *covers);
