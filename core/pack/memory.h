/* How much memory making an archive should take, unless the user says. */
#pragma once

#include <stdint.h>

/* A quarter of the machine's memory, or of the tightest limit among this process's control groups;
 * at most 4 GiB, and at least ESPFS_MIN_MEMORY. */
uint64_t espfs_default_memory(void);

/* That limit, or UINT64_MAX. `groups` is what /proc/self/cgroup holds, and `root` is where the
 * hierarchies are mounted. */
uint64_t espfs_cgroup_memory(const char *groups, const char *root);
