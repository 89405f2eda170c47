/* The metadata in one of libarchive's entries. */
#pragma once

#include "core/foreign/format.h"
#include "core/foreign/libarchive.h"
#include "core/foreign/members.h"

/* Fills in all of `member` but its name. Its flaw must be libarchive's warning for `entry`, or
 * NULL. It then points into `entry`, and into `xattrs`, which is from espfs_xattrs_new(). */
void espfs_describe_entry(const EspfsLibarchive *lib, struct archive_entry *entry,
                          EspfsFormat format, GArray *xattrs, EspfsMember *member);
