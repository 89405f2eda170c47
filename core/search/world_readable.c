#include "core/search/world_readable.h"

/* Owner, group and others alike, as a user may be any of them. */
static bool grants_all(uint32_t mode, uint32_t rights)
{
    const uint32_t wanted = rights << 6 | rights << 3 | rights;
    return (mode & wanted) == wanted;
}

/* An access control list can deny a user what the mode grants. Its value is a version of 4 bytes,
 * then entries of 8, each with its rights in the third. */
static bool acl_denies(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry, uint32_t rights)
{
    size_t count = 0;
    g_autofree EspfsXattr *xattrs = espfs_tree_xattrs(tree, probe, entry, &count);
    for (size_t i = 0; xattrs && i < count; i++) {
        if (strcmp(xattrs[i].name, ESPFS_ACCESS_ACL) != 0)
            continue;
        for (size_t at = 4 + 2; at < xattrs[i].size; at += 8)
            if ((xattrs[i].value[at] & rights) != rights)
                return true;
    }
    return false;
}

bool espfs_all_may(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry, uint32_t rights)
{
    return grants_all(espfs_tree_mode(tree, probe, entry, NULL), rights) &&
           !acl_denies(tree, probe, entry, rights);
}

bool espfs_is_world_readable(const EspfsTree *tree, EspfsProbe *probe, uint64_t file,
                             uint64_t listed, uint64_t root)
{
    uint64_t entry = file;
    for (uint32_t rights = S_IROTH;; rights = S_IXOTH | (entry >= listed ? S_IROTH : 0)) {
        if (!espfs_all_may(tree, probe, entry, rights))
            return false;
        if (entry <= root || probe->fault)
            return true;
        entry = espfs_tree_parent(tree, probe, entry);
    }
}
