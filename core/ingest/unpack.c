/* Puts members in the draft where GNU tar would put them on disk. */
#include "core/ingest/unpack.h"

#include "core/base/path.h"
#include "core/foreign/members.h"

#include <string.h>

#define MIB (UINT64_C(1) << 20)
#define LIBRARY_MEMORY (2 * MIB)
/* A decompressor's window is as large as the file says. This one is that of `xz -9`. */
#define LARGEST_USUAL_WINDOW (64 * MIB)

enum {
    MAX_SYMLINKS = 40
};

typedef struct {
    const EspfsIngest *ingest;
    EspfsDraft *draft;
    EspfsMembers *members;
    const char *destination;
    size_t top; /* its length */
} Unpacking;

static bool warn(const Unpacking *unpacking, const EspfsMember *member, const char *cause)
{
    espfs_warn(unpacking->ingest->reporter, "%s: %s: %s", espfs_members_label(unpacking->members),
               member->name, cause);
    return true;
}

/* Takes over an error of the draft. Returns whether unpacking goes on. */
static bool refused(const Unpacking *unpacking, const EspfsMember *member, GError *cause,
                    GError **error)
{
    if (!espfs_draft_can_go_on(cause)) {
        g_propagate_error(error, cause);
        return false;
    }
    warn(unpacking, member, espfs_draft_cause(cause));
    g_error_free(cause);
    return true;
}

/* Replaces the first symlink among the parents in `path` by its target, and tells whether it did.
 * Like GNU tar, follows none that is absolute or climbs. */
static bool follow_symlink(const Unpacking *unpacking, GString *path)
{
    EspfsNode node = ESPFS_ROOT_NODE;
    const char *name = path->str;
    for (const char *slash; (slash = strchr(name, '/')); name = slash + 1) {
        g_autofree char *component = g_strndup(name, (size_t)(slash - name));
        node = espfs_draft_find(unpacking->draft, node, component);
        if (node == ESPFS_NO_NODE)
            return false;
        if (!S_ISLNK(espfs_draft_mode(unpacking->draft, node)))
            continue;
        const char *target = espfs_draft_target(unpacking->draft, node);
        g_autoptr(GString) followed = g_string_new_len(path->str, MAX(name - path->str - 1, 0));
        if (followed->len < unpacking->top || target[0] == '/' ||
            !espfs_path_join(followed, target))
            return false;
        espfs_path_push(followed, slash + 1);
        g_string_assign(path, followed->str);
        return true;
    }
    return false;
}

static void follow_symlinks(const Unpacking *unpacking, GString *path)
{
    for (int links = 0; links < MAX_SYMLINKS && follow_symlink(unpacking, path); links++)
        continue;
}

static EspfsNode find_original(const Unpacking *unpacking, const char *name)
{
    g_autoptr(GString) path = g_string_new(unpacking->destination);
    if (!espfs_path_join(path, name))
        return ESPFS_NO_NODE;
    follow_symlinks(unpacking, path);
    return espfs_draft_find(unpacking->draft, ESPFS_ROOT_NODE, path->str);
}

static bool pack(const Unpacking *unpacking, const EspfsMember *member, uint32_t *content,
                 GError **error)
{
    espfs_progress(unpacking->ingest->reporter, 1, 0);
    return espfs_packer_add(espfs_builder_packer(unpacking->ingest->builder), member->content,
                            content, error);
}

/* cpio stores the content of a file with its last name, so a hard link may bring it. */
static bool fill_original(const Unpacking *unpacking, const EspfsMember *link, EspfsNode original,
                          GError **error)
{
    if (link->content->expected_size == 0 || !S_ISREG(espfs_draft_mode(unpacking->draft, original)))
        return true;
    uint32_t content;
    if (!pack(unpacking, link, &content, error))
        return false;
    espfs_draft_set_content(unpacking->draft, original, content);
    return true;
}

static bool pass_over(const Unpacking *unpacking, const EspfsMember *member, GError **error)
{
    const EspfsNode original =
        member->original ? find_original(unpacking, member->original) : ESPFS_NO_NODE;
    return original == ESPFS_NO_NODE || fill_original(unpacking, member, original, error);
}

static bool take_link(const Unpacking *unpacking, const EspfsMember *member, const char *path,
                      EspfsNode original, GError **error)
{
    if (!fill_original(unpacking, member, original, error))
        return false;
    GError *cause = NULL;
    return espfs_draft_find(unpacking->draft, ESPFS_ROOT_NODE, path) == original ||
           espfs_draft_link(unpacking->draft, ESPFS_ROOT_NODE, path, original, &cause) ||
           refused(unpacking, member, cause, error);
}

static bool take_member(const Unpacking *unpacking, EspfsMember *member, GError **error)
{
    EspfsMetadata *metadata = &member->metadata;
    const bool directory = S_ISDIR(metadata->mode);
    g_autoptr(GString) path = g_string_new(unpacking->destination);
    if (!espfs_path_join(path, member->name))
        return warn(unpacking, member, "left out, as its name contains '..'");
    if (path->len == unpacking->top && !directory)
        return warn(unpacking, member, "left out, as it has no name");
    if (espfs_excludes_cover(unpacking->ingest->excludes, path, unpacking->top, directory))
        return pass_over(unpacking, member, error);
    if (member->flaw)
        warn(unpacking, member, member->flaw);
    follow_symlinks(unpacking, path);

    if (member->original && !directory) {
        const EspfsNode original = find_original(unpacking, member->original);
        if (original != ESPFS_NO_NODE)
            return take_link(unpacking, member, path->str, original, error);
        if (member->content->expected_size == 0)
            return warn(unpacking, member, "left out, as it is a hard link to a missing file");
    }
    if (S_ISREG(metadata->mode) && !pack(unpacking, member, &metadata->content, error))
        return false;
    GError *cause = NULL;
    return espfs_draft_put(unpacking->draft, ESPFS_ROOT_NODE, path->str, metadata, NULL, &cause) ||
           refused(unpacking, member, cause, error);
}

/* Until a member describes it, the destination has the owner and time of the first one. */
static bool make_destination(const Unpacking *unpacking, const EspfsMetadata *first, GError **error)
{
    const EspfsMetadata metadata = {
        .mode = S_IFDIR | 0755, .uid = first->uid, .gid = first->gid, .mtime = first->mtime};
    return espfs_draft_put(unpacking->draft, ESPFS_ROOT_NODE, unpacking->destination, &metadata,
                           NULL, error);
}

bool espfs_ingest_members(const EspfsIngest *ingest, const char *file, const char *destination,
                          GError **error)
{
    EspfsDraft *draft = espfs_builder_draft(ingest->builder);
    const uint64_t window = MIN(ingest->memory / 16, LARGEST_USUAL_WINDOW);
    if (!espfs_draft_reserve(draft, LIBRARY_MEMORY + window, error))
        return false;
    g_autoptr(EspfsMembers) members = espfs_members_open(file, ingest->reporter, error);
    if (!members)
        return false;

    const Unpacking unpacking = {ingest, draft, members, destination, strlen(destination)};
    EspfsMember member;
    bool ok = espfs_members_next(members, &member, error) &&
              make_destination(&unpacking, &member.metadata, error);
    while (ok && member.name)
        ok = take_member(&unpacking, &member, error) && espfs_members_next(members, &member, error);
    return ok;
}

static void strip_suffix(char *name, const char *const *suffixes)
{
    char *dot = strrchr(name, '.');
    if (!dot || strspn(name, ".") >= (size_t)(dot - name))
        return;
    g_autofree char *suffix = g_ascii_strdown(dot + 1, -1);
    if (g_strv_contains(suffixes, suffix))
        *dot = '\0';
}

char *espfs_unpacked_name(const char *file)
{
    static const char *const compressions[] = {"gz",  "bz2",  "xz",  "zst", "lz",
                                               "lz4", "lzma", "lzo", "z",   NULL};
    static const char *const formats[] = {"tar", "tgz", "tbz",   "tbz2", "txz",  "tzst",
                                          "tlz", "taz", "pax",   "zip",  "cpio", "7z",
                                          "jar", "whl", "crate", NULL};
    if (strcmp(file, "-") == 0)
        return g_strdup("stdin");
    char *name = g_path_get_basename(file);
    strip_suffix(name, compressions);
    strip_suffix(name, formats);
    return name;
}
