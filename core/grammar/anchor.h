/* The anchor of a search: a place in the needle, and the symbols of one level of which every
 * occurrence has one there. Any anchor gives the same hits; a rare one gives them sooner. */
#pragma once

#include "core/grammar/search.h"

/* Both append EspfsPlacements to `anchors`, none if the needle cannot occur, and return the level.
 */

/* The bytes that may stand at one position. This holds whatever the parse of the text is. */
unsigned espfs_anchor_at_byte(const EspfsGrammarSearch *search, uint32_t position, GArray *anchors);

/* The needle's core, found through the reverse dictionary, or a byte if it has none. */
unsigned espfs_anchor(EspfsGrammarSearch *search, GArray *anchors);
