#include "core/foreign/acl.h"

#include <grp.h>
#include <limits.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <pwd.h>
#include <string.h>

typedef struct posix_acl_xattr_header Header;
typedef struct posix_acl_xattr_entry Rule;

/* The permission bits are the same on both sides. */
static const struct {
    int in_libarchive;
    uint16_t in_linux;
} tags[] = {
    {ARCHIVE_ENTRY_ACL_USER_OBJ, ACL_USER_OBJ},   {ARCHIVE_ENTRY_ACL_USER, ACL_USER},
    {ARCHIVE_ENTRY_ACL_GROUP_OBJ, ACL_GROUP_OBJ}, {ARCHIVE_ENTRY_ACL_GROUP, ACL_GROUP},
    {ARCHIVE_ENTRY_ACL_MASK, ACL_MASK},           {ARCHIVE_ENTRY_ACL_OTHER, ACL_OTHER},
};

static uint16_t linux_tag(int tag)
{
    for (size_t i = 0; i < G_N_ELEMENTS(tags); i++)
        if (tags[i].in_libarchive == tag)
            return tags[i].in_linux;
    return 0;
}

static int libarchive_tag(uint16_t tag)
{
    for (size_t i = 0; i < G_N_ELEMENTS(tags); i++)
        if (tags[i].in_linux == tag)
            return tags[i].in_libarchive;
    return 0;
}

/* GNU tar writes a name without its number. */
static bool find_id(uint16_t tag, const char *name, int *id)
{
    char buffer[1 << 14];
    struct passwd user, *found_user = NULL;
    struct group group, *found_group = NULL;
    if (name && tag == ACL_USER)
        getpwnam_r(name, &user, buffer, sizeof buffer, &found_user);
    if (name && tag == ACL_GROUP)
        getgrnam_r(name, &group, buffer, sizeof buffer, &found_group);
    if (found_user || found_group)
        *id = (int)(found_user ? found_user->pw_uid : found_group->gr_gid);
    return found_user || found_group;
}

static int compare_rules(const void *left, const void *right)
{
    const Rule *first = left, *second = right;
    if (first->e_tag != second->e_tag)
        return GUINT16_FROM_LE(first->e_tag) - GUINT16_FROM_LE(second->e_tag);
    const uint32_t first_id = GUINT32_FROM_LE(first->e_id),
                   second_id = GUINT32_FROM_LE(second->e_id);
    return (first_id > second_id) - (first_id < second_id);
}

/* Returns false if a name has no number, or only INT_MAX, to which libarchive cuts larger ones.
 * Sets *mask if the list has one. */
static bool read_rules(const EspfsLibarchive *lib, struct archive_entry *entry, int type,
                       GArray *rules, int *mask)
{
    bool complete = true;
    int found_type, permissions, given_tag, id;
    const char *name;
    lib->archive_entry_acl_reset(entry, type);
    while (lib->archive_entry_acl_next(entry, type, &found_type, &permissions, &given_tag, &id,
                                       &name) == ARCHIVE_OK) {
        const uint16_t tag = linux_tag(given_tag);
        if (tag != ACL_USER && tag != ACL_GROUP)
            id = ACL_UNDEFINED_ID;
        else if ((id == ACL_UNDEFINED_ID || id == INT_MAX) && !find_id(tag, name, &id))
            complete = false;
        if (tag == ACL_MASK)
            *mask = permissions;
        const Rule rule = {GUINT16_TO_LE(tag), GUINT16_TO_LE((uint16_t)permissions),
                           GUINT32_TO_LE((uint32_t)id)};
        g_array_append_val(rules, rule);
    }
    g_array_sort(rules, compare_rules);
    return complete;
}

static bool has_xattr(const GArray *xattrs, const char *name)
{
    for (size_t i = 0; i < xattrs->len; i++)
        if (strcmp(g_array_index(xattrs, EspfsXattr, i).name, name) == 0)
            return true;
    return false;
}

static bool import_list(const EspfsLibarchive *lib, struct archive_entry *entry, int type,
                        int garbled, GArray *xattrs, int *mask)
{
    const char *name = type == ARCHIVE_ENTRY_ACL_TYPE_ACCESS ? ESPFS_ACCESS_ACL : ESPFS_DEFAULT_ACL;
    g_autoptr(GArray) rules = g_array_new(FALSE, FALSE, sizeof(Rule));
    const bool complete = read_rules(lib, entry, type, rules, mask) && !(garbled & type);
    if ((complete && rules->len == 0) || has_xattr(xattrs, name))
        return true;
    if (!complete)
        return false;
    const Header header = {GUINT32_TO_LE(POSIX_ACL_XATTR_VERSION)};
    g_autoptr(GString) value = g_string_new_len((const char *)&header, sizeof header);
    g_string_append_len(value, rules->data, (gssize)(rules->len * sizeof(Rule)));
    espfs_xattrs_add(xattrs, name, value->str, value->len);
    return true;
}

bool espfs_acl_import(const EspfsLibarchive *lib, struct archive_entry *entry, int garbled,
                      GArray *xattrs, uint32_t *mode)
{
    int mask = -1, default_mask;
    const bool access =
        import_list(lib, entry, ARCHIVE_ENTRY_ACL_TYPE_ACCESS, garbled, xattrs, &mask);
    if (access && mask >= 0)
        *mode = (*mode & ~(uint32_t)S_IRWXG) | ((uint32_t)mask << 3 & S_IRWXG);
    return import_list(lib, entry, ARCHIVE_ENTRY_ACL_TYPE_DEFAULT, garbled, xattrs,
                       &default_mask) &&
           access;
}

static Rule rule_at(const EspfsXattr *xattr, size_t index)
{
    Rule rule;
    memcpy(&rule, xattr->value + sizeof(Header) + index * sizeof rule, sizeof rule);
    return rule;
}

bool espfs_acl_export(const EspfsLibarchive *lib, struct archive_entry *entry,
                      const EspfsXattr *xattr)
{
    const bool access = strcmp(xattr->name, ESPFS_ACCESS_ACL) == 0;
    if (!access && strcmp(xattr->name, ESPFS_DEFAULT_ACL) != 0)
        return false;
    const size_t count =
        xattr->size > sizeof(Header) ? (xattr->size - sizeof(Header)) / sizeof(Rule) : 0;
    for (size_t i = 0; i < count; i++) {
        const uint32_t id = GUINT32_FROM_LE(rule_at(xattr, i).e_id);
        if (id >= INT_MAX && id != (uint32_t)ACL_UNDEFINED_ID)
            return false;
    }
    const int type = access ? ARCHIVE_ENTRY_ACL_TYPE_ACCESS : ARCHIVE_ENTRY_ACL_TYPE_DEFAULT;
    for (size_t i = 0; i < count; i++) {
        const Rule rule = rule_at(xattr, i);
        lib->archive_entry_acl_add_entry(entry, type, GUINT16_FROM_LE(rule.e_perm),
                                         libarchive_tag(GUINT16_FROM_LE(rule.e_tag)),
                                         (int)GUINT32_FROM_LE(rule.e_id), NULL);
    }
    return true;
}
