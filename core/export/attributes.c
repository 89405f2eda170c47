/* The order matters: a change of owner clears setuid bits and capabilities, and an ACL or a mode
 * may take away the right to set other attributes. */
#include "core/export/attributes.h"

#include "core/base/dir_stack.h"

#include <fcntl.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

static void warn_cannot(const EspfsPlace *place, const char *what, const EspfsReporter *reporter)
{
    espfs_warn(reporter, "%s: cannot set %s: %s", place->label, what, g_strerror(errno));
}

static bool set_owner(const EspfsPlace *place, uid_t uid, gid_t gid)
{
    return (place->fd >= 0
                ? fchown(place->fd, uid, gid)
                : fchownat(place->parent, place->name, uid, gid, AT_SYMLINK_NOFOLLOW)) == 0;
}

/* Returns the mode bits that the file must not get. */
static mode_t restore_owner(const EspfsPlace *place, const EspfsStat *stat,
                            const EspfsReporter *reporter)
{
    /* To chown(), -1 means "leave as it is". */
    mode_t withheld =
        (stat->uid == (uid_t)-1 ? S_ISUID : 0) | (stat->gid == (gid_t)-1 ? S_ISGID : 0);
    if (set_owner(place, stat->uid, stat->gid))
        return withheld;
    if (geteuid() == 0)
        warn_cannot(place, "the owner", reporter);
    if (stat->uid != geteuid())
        withheld |= S_ISUID;
    if (!set_owner(place, (uid_t)-1, stat->gid))
        withheld |= S_ISGID;
    return withheld;
}

static bool is_linux_xattr(const char *name)
{
    return g_str_has_prefix(name, "user.") || g_str_has_prefix(name, "trusted.") ||
           g_str_has_prefix(name, "security.") || g_str_has_prefix(name, "system.");
}

static void restore_xattr(const EspfsPlace *place, const EspfsXattr *xattr,
                          const EspfsReporter *reporter)
{
    g_autofree char *path =
        place->fd < 0 ? espfs_path_through_fd(place->parent, place->name) : NULL;
    if ((path ? lsetxattr(path, xattr->name, xattr->value, xattr->size, 0)
              : fsetxattr(place->fd, xattr->name, xattr->value, xattr->size, 0)) == 0)
        return;
    if (errno == ENOTSUP && !is_linux_xattr(xattr->name))
        espfs_note(reporter, "extended attributes of another system, such as com.apple.*: "
                             "left out, as they cannot exist here");
    else
        warn_cannot(place, xattr->name, reporter);
}

static void restore_xattrs(const EspfsPlace *place, const EspfsItem *item,
                           const EspfsReporter *reporter)
{
    const EspfsXattr *acl = NULL;
    for (size_t i = 0; i < item->xattr_count; i++) {
        if (strcmp(item->xattrs[i].name, ESPFS_ACCESS_ACL) == 0)
            acl = &item->xattrs[i];
        else
            restore_xattr(place, &item->xattrs[i], reporter);
    }
    if (acl)
        restore_xattr(place, acl, reporter);
}

void espfs_restore_time(const EspfsPlace *place, const EspfsStat *stat,
                        const EspfsReporter *reporter)
{
    const struct timespec times[] = {{.tv_nsec = UTIME_OMIT}, {stat->mtime, stat->mtime_nsec}};
    if ((place->fd >= 0 ? futimens(place->fd, times)
                        : utimensat(place->parent, place->name, times, AT_SYMLINK_NOFOLLOW)) != 0)
        warn_cannot(place, "the time", reporter);
}

void espfs_restore_metadata(const EspfsPlace *place, const EspfsItem *item,
                            const EspfsReporter *reporter)
{
    const EspfsStat *stat = &item->visit->stat;
    const mode_t mode = stat->mode & ALLPERMS & ~restore_owner(place, stat, reporter);
    restore_xattrs(place, item, reporter);
    if (!S_ISLNK(stat->mode) &&
        (place->fd >= 0 ? fchmod(place->fd, mode)
                        : fchmodat(place->parent, place->name, mode, AT_SYMLINK_NOFOLLOW)) != 0)
        warn_cannot(place, "the mode", reporter);
    espfs_restore_time(place, stat, reporter);
}
