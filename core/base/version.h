/* The order of release names. */
#pragma once

/* As strcmp(), but numbers count by their value (v2 before v10), a leading v does not (v1 before
 * 2), a pre-release comes before its release (v2-rc1 before v2), and "HEAD" is last. Only equal
 * strings compare equal. */
int espfs_version_compare(const char *first, const char *second);
