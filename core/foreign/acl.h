/* POSIX ACLs: tar has them as lists, and Linux and our archives as two extended attributes. */
#pragma once

#include "core/archive/xattr_list.h"
#include "core/foreign/libarchive.h"

/* Adds the ACLs of `entry` to `xattrs`, unless they are there, and makes the group bits of *mode
 * the mask, as Linux has them. Returns false, and leaves an ACL out, if it names a user or group
 * that has no number here, or is among the types `garbled`, of which libarchive has skipped rules.
 */
bool espfs_acl_import(const EspfsLibarchive *lib, struct archive_entry *entry, int garbled,
                      GArray *xattrs, uint32_t *mode);

/* Gives `entry`, whose mode is set, the ACL in `xattr`. Returns false if that is no ACL, or has
 * a number too large for libarchive's lists: then it must go as the attribute that it is. */
bool espfs_acl_export(const EspfsLibarchive *lib, struct archive_entry *entry,
                      const EspfsXattr *xattr);
