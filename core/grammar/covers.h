/* Finds the covers of a needle (see climb.h), from whichever anchor turns out quickest. */
#pragma once

#include "core/grammar/climb.h"

/* Fills zeroed covers. */
void espfs_find_covers(EspfsGrammarSearch *search, EspfsCovers *covers);
