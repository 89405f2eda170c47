/* Reads the members of a tar, cpio, zip or 7z file, and makes up for libarchive's habits: names
 * but those of 7z come as they were stored whatever the locale, and input that is cut short is an
 * error. */
#pragma once

#include "core/base/reporter.h"
#include "core/writer/draft.h"

typedef struct EspfsMembers EspfsMembers;

/* Lasts until the next one is read. */
typedef struct {
    const char *name;       /* as stored, so perhaps absolute or with ".." */
    const char *original;   /* of a hard link: the name of an earlier member; otherwise NULL */
    EspfsMetadata metadata; /* but for the content; a hard link may have no type */
    const char *flaw;       /* what is lost in taking it, or NULL */
    EspfsSource *content;   /* may be left unread; its expected size is 0 if none is stored */
} EspfsMember;

/* `file` is a path, or "-" for standard input. Progress in bytes goes to `reporter`. */
EspfsMembers *espfs_members_open(const char *file, const EspfsReporter *reporter, GError **error);
void espfs_members_free(EspfsMembers *members);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsMembers, espfs_members_free)

/* What messages call the file. */
const char *espfs_members_label(const EspfsMembers *members);

/* Sets member->name to NULL at the end, once the whole file has been checked. */
bool espfs_members_next(EspfsMembers *members, EspfsMember *member, GError **error);
