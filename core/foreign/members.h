/* Reads the members of another kind of archive, or the one file in a compressed file.
 *
 * Every byte of the input is part of a member, is padding or framing of its format, or is named in
 * a warning or an error. Archives that follow one another are read as one. Names come as they were
 * stored, whatever the locale, but see zip_names.h. An archive that is a member stays a member.
 *
 * Errors begin with the label, and then name the member if there is one. Their codes are EBADMSG
 * for input that is damaged, cut short or of no known format, ENOTSUP for what is encrypted or
 * cannot be decoded here, and EMSGSIZE for a compressor's window beyond the limit.
 *
 * Each reader is for one thread at a time, and any number may run side by side. */
#pragma once

#include "core/archive/tree.h"
#include "core/base/reporter.h"
#include "core/foreign/decompressor.h"

/* The largest window that compressors use unless they are told to. It is never refused. */
#define ESPFS_USUAL_WINDOW (UINT64_C(129) << 20)

typedef struct EspfsMembers EspfsMembers;

/* All that this points to must outlive the reader. */
typedef struct {
    const char *label;             /* what messages call the input */
    const char *file_name;         /* its own name, or NULL if it has none */
    const EspfsReporter *reporter; /* is warned of bytes that belong to no member */
    const char *name_encoding;     /* of zip names that are not marked as UTF-8, or NULL */
    uint64_t max_window;           /* if more than ESPFS_USUAL_WINDOW is allowed */
    EspfsToll toll;                /* for the compressors around archives and lone files */
} EspfsMembersOptions;

/* Lasts until the next one is read. */
typedef struct {
    const char *name;     /* as stored, so perhaps absolute or with ".." */
    const char *original; /* of a hard link: the name of an earlier member; otherwise NULL */
    const char *target;   /* of a symlink */
    const char *flaw;     /* what is lost in taking it, or NULL */
    bool lone;            /* the input is this file, compressed; it has a name and no metadata */
    bool updates;         /* its format lets it stand for an earlier member of the same name */
    uint32_t mode;        /* type and permissions; a hard link may have no type */
    uint32_t uid;
    uint32_t gid;
    uint32_t device_major;
    uint32_t device_minor;
    int64_t mtime;
    uint32_t mtime_nsec;
    const EspfsXattr *xattrs;
    size_t xattr_count;
    uint64_t size; /* 0 if none is stored */
} EspfsMember;

/* Takes over `input`. Nothing is read yet. */
EspfsMembers *espfs_members_new(EspfsStream *input, const EspfsMembersOptions *options);
void espfs_members_free(EspfsMembers *members);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsMembers, espfs_members_free)

/* Sets member->name to NULL at the end, once the whole input has been checked. After a failure the
 * reader can only be freed. */
bool espfs_members_next(EspfsMembers *members, EspfsMember *member, GError **error);

/* Gives the next *zeros zero bytes (a hole) of the current member, followed by *size bytes put in
 * `buffer`. Both are 0 at its end. A member may be left unread. After a failure the next member can
 * be asked for, which in a zip has every chance. */
bool espfs_members_read(EspfsMembers *members, uint8_t *buffer, size_t capacity, uint64_t *zeros,
                        size_t *size, GError **error);

/* The largest window that a compressor has asked for so far, granted or not. */
uint64_t espfs_members_window(const EspfsMembers *members);
