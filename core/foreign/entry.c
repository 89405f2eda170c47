#include "core/foreign/entry.h"

#include "core/foreign/acl.h"

#include <string.h>

enum {
    NANOSECONDS = 1000000000
};

static void read_time(const EspfsLibarchive *lib, struct archive_entry *entry, EspfsFormat format,
                      EspfsMember *member)
{
    member->mtime = lib->archive_entry_mtime(entry);
    member->mtime_nsec = (uint32_t)lib->archive_entry_mtime_nsec(entry);
    /* libarchive takes the pax time -1.25 for -1 + 0.25. */
    if (format == ESPFS_FORMAT_TAR && member->mtime < 0 && member->mtime > INT64_MIN &&
        member->mtime_nsec > 0) {
        member->mtime--;
        member->mtime_nsec = NANOSECONDS - member->mtime_nsec;
    }
}

/* Since 3.8, libarchive warns of a number too large for it, and skips that rule of the ACL. */
static int garbled_acls(const char *warning)
{
    if (warning && strstr(warning, "SCHILY.acl.access"))
        return ARCHIVE_ENTRY_ACL_TYPE_ACCESS;
    return warning && strstr(warning, "SCHILY.acl.default") ? ARCHIVE_ENTRY_ACL_TYPE_DEFAULT : 0;
}

static void read_xattrs(const EspfsLibarchive *lib, struct archive_entry *entry, GArray *xattrs,
                        EspfsMember *member)
{
    const char *name;
    const void *value;
    size_t size;
    g_array_set_size(xattrs, 0);
    lib->archive_entry_xattr_reset(entry);
    while (lib->archive_entry_xattr_next(entry, &name, &value, &size) == ARCHIVE_OK) {
        /* libarchive does not undo the escapes that it and GNU tar write in SCHILY.xattr names. */
        g_autofree char *plain = g_uri_unescape_string(name, NULL);
        espfs_xattrs_add(xattrs, plain ? plain : name, value, size);
    }
    const int garbled = garbled_acls(member->flaw);
    if (garbled)
        member->flaw = NULL;
    if (!espfs_acl_import(lib, entry, garbled, xattrs, &member->mode))
        member->flaw = "its ACL names an unknown user or group, and is left out";
    member->xattrs = (const void *)xattrs->data;
    member->xattr_count = xattrs->len;
}

void espfs_describe_entry(const EspfsLibarchive *lib, struct archive_entry *entry,
                          EspfsFormat format, GArray *xattrs, EspfsMember *member)
{
    member->updates = format == ESPFS_FORMAT_TAR || format == ESPFS_FORMAT_CPIO;
    member->original = lib->archive_entry_hardlink(entry);
    member->mode = lib->archive_entry_mode(entry);
    if (format == ESPFS_FORMAT_AR)
        member->mode = S_IFREG | (member->mode & ALLPERMS);
    member->uid = (uint32_t)lib->archive_entry_uid(entry);
    member->gid = (uint32_t)lib->archive_entry_gid(entry);
    if (S_ISCHR(member->mode) || S_ISBLK(member->mode)) {
        member->device_major = (uint32_t)lib->archive_entry_rdevmajor(entry);
        member->device_minor = (uint32_t)lib->archive_entry_rdevminor(entry);
    }
    read_time(lib, entry, format, member);
    read_xattrs(lib, entry, xattrs, member);
    if (S_ISLNK(member->mode)) {
        const char *target = lib->archive_entry_symlink(entry);
        member->target = target ? target : "";
        member->mode = S_IFLNK | ACCESSPERMS; /* the only mode that Linux gives a symlink */
    }
    /* A hard link in a RAR has the size of its original, and no content. */
    const bool has_content = (S_ISREG(member->mode) || member->original) &&
                             !(member->original && format == ESPFS_FORMAT_RAR5);
    member->size = has_content ? (uint64_t)MAX(lib->archive_entry_size(entry), 0) : 0;
}
