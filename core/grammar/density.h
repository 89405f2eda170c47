/* A guess at whether a needle is so common that the index would be of little use. */
#pragma once

#include "core/grammar/search.h"

/* Whether samples of the text hold the needle about once in two thousand bytes, or more often. */
bool espfs_seems_dense(const EspfsGrammarSearch *search);
