/* Which files every user may read, going by the stored modes and access control lists. */
#pragma once

#include "core/archive/tree.h"

/* Whether `entry` itself grants every user `rights`, of S_IROTH and S_IXOTH. */
bool espfs_all_may(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry, uint32_t rights);

/* Whether all may read `file`, enter each directory from `root` down to it, and list those from
 * `listed` down. `listed` is `root` or lies below it, and is `file` or holds it. */
bool espfs_is_world_readable(const EspfsTree *tree, EspfsProbe *probe, uint64_t file,
                             uint64_t listed, uint64_t root);
