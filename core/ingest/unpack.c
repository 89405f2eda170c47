/* Puts members in the draft where GNU tar would put them on disk. */
#include "core/ingest/unpack.h"

#include "core/base/path.h"
#include "core/foreign/format.h"
#include "core/foreign/members.h"
#include "core/foreign/zip_names.h"
#include "core/ingest/pipe.h"

#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#define MIB (UINT64_C(1) << 20)
#define LIBRARY_MEMORY (2 * MIB)
/* Room for the window of `xz -9` is kept in any case, as that of a zip or 7z is not known. */
#define KEPT_WINDOW (64 * MIB)

enum {
    MAX_SYMLINKS = 40
};

typedef struct {
    EspfsSource content; /* of the current member */
    const EspfsIngest *ingest;
    EspfsDraft *draft;
    EspfsMembers *members;
    const char *label;
    const char *destination;
    size_t top;        /* its length */
    uint64_t reserved; /* for a window */
    GTree *parents;    /* the paths that have members below them */
} Unpacking;

static bool read_content(EspfsSource *source, uint8_t *buffer, size_t capacity, uint64_t *zeros,
                         size_t *size, GError **error)
{
    const Unpacking *unpacking = (const Unpacking *)source;
    if (!espfs_members_read(unpacking->members, buffer, capacity, zeros, size, error))
        return false;
    espfs_progress(unpacking->ingest->reporter, 0, *zeros + *size);
    return true;
}

static bool warn(const Unpacking *unpacking, const EspfsMember *member, const char *cause)
{
    espfs_warn(unpacking->ingest->reporter, "%s: %s: %s", unpacking->label, member->name, cause);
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

static bool pack(Unpacking *unpacking, uint32_t *content, GError **error)
{
    espfs_progress(unpacking->ingest->reporter, 1, 0);
    return espfs_packer_add(espfs_builder_packer(unpacking->ingest->builder), &unpacking->content,
                            content, error);
}

/* cpio stores the content of a file with its last name, so a hard link may bring it. */
static bool fill_original(Unpacking *unpacking, const EspfsMember *link, EspfsNode original,
                          GError **error)
{
    if (link->size == 0 || !S_ISREG(espfs_draft_mode(unpacking->draft, original)))
        return true;
    uint32_t content;
    if (!pack(unpacking, &content, error))
        return false;
    espfs_draft_set_content(unpacking->draft, original, content);
    return true;
}

static bool pass_over(Unpacking *unpacking, const EspfsMember *member, GError **error)
{
    const EspfsNode original =
        member->original ? find_original(unpacking, member->original) : ESPFS_NO_NODE;
    return original == ESPFS_NO_NODE || fill_original(unpacking, member, original, error);
}

static bool take_link(Unpacking *unpacking, const EspfsMember *member, const char *path,
                      EspfsNode original, GError **error)
{
    if (!fill_original(unpacking, member, original, error))
        return false;
    GError *cause = NULL;
    return espfs_draft_find(unpacking->draft, ESPFS_ROOT_NODE, path) == original ||
           espfs_draft_link(unpacking->draft, ESPFS_ROOT_NODE, path, original, &cause) ||
           refused(unpacking, member, cause, error);
}

static int compare_paths(const void *left, const void *right, void *data G_GNUC_UNUSED)
{
    return strcmp(left, right);
}

/* Removes `path` and those below it. Returns whether it was there. */
static bool forget_parent(GTree *parents, const char *path)
{
    if (!g_tree_remove(parents, path))
        return false;
    g_autofree char *prefix = g_strconcat(path, "/", NULL);
    for (GTreeNode *next; (next = g_tree_lower_bound(parents, prefix)) &&
                          g_str_has_prefix(g_tree_node_key(next), prefix);)
        g_tree_remove(parents, g_tree_node_key(next));
    return true;
}

/* Warns if the member is about to displace what an earlier one has brought. A tar may hold newer
 * versions of its files, but then too a file does not stand for a whole directory. */
static void watch_place(const Unpacking *unpacking, const EspfsMember *member, const char *path)
{
    const bool directory = S_ISDIR(member->mode);
    if (!directory && forget_parent(unpacking->parents, path)) {
        warn(unpacking, member, "takes the place of a directory and all that was in it");
    } else if (!member->updates) {
        const EspfsNode earlier = espfs_draft_find(unpacking->draft, ESPFS_ROOT_NODE, path);
        if (earlier != ESPFS_NO_NODE && !S_ISDIR(espfs_draft_mode(unpacking->draft, earlier)))
            warn(unpacking, member, "takes the place of an earlier member of that name");
    }
    g_autofree char *parent = g_strdup(path);
    for (char *slash; (slash = strrchr(parent, '/'));) {
        *slash = '\0';
        if (g_tree_lookup_node(unpacking->parents, parent))
            break;
        g_tree_insert(unpacking->parents, g_strdup(parent), NULL);
    }
}

static EspfsMetadata metadata_of(const EspfsMember *member)
{
    return (EspfsMetadata){
        .mode = member->mode,
        .uid = member->uid,
        .gid = member->gid,
        .mtime = member->mtime,
        .mtime_nsec = member->mtime_nsec,
        .device_major = member->device_major,
        .device_minor = member->device_minor,
        .target = member->target,
        .xattrs = member->xattrs,
        .xattr_count = member->xattr_count,
    };
}

static bool take_member(Unpacking *unpacking, const EspfsMember *member, GError **error)
{
    const bool directory = S_ISDIR(member->mode);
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

    const bool link = member->original && !directory;
    const EspfsNode original = link ? find_original(unpacking, member->original) : ESPFS_NO_NODE;
    if (link && original == ESPFS_NO_NODE && member->size == 0)
        return warn(unpacking, member, "left out, as it is a hard link to a missing file");
    watch_place(unpacking, member, path->str);
    if (original != ESPFS_NO_NODE)
        return take_link(unpacking, member, path->str, original, error);

    EspfsMetadata metadata = metadata_of(member);
    if (S_ISREG(member->mode) && !pack(unpacking, &metadata.content, error))
        return false;
    GError *cause = NULL;
    return espfs_draft_put(unpacking->draft, ESPFS_ROOT_NODE, path->str, &metadata, NULL, &cause) ||
           refused(unpacking, member, cause, error);
}

/* Until a member describes it, the destination has the owner and time of the first one. */
static bool make_destination(const Unpacking *unpacking, const EspfsMember *first, GError **error)
{
    const EspfsMetadata metadata = {
        .mode = S_IFDIR | 0755, .uid = first->uid, .gid = first->gid, .mtime = first->mtime};
    return espfs_draft_put(unpacking->draft, ESPFS_ROOT_NODE, unpacking->destination, &metadata,
                           NULL, error);
}

/* As gunzip does, gives the file the metadata of the compressed one. */
static bool take_lone_file(Unpacking *unpacking, const EspfsMember *member, int fd, GError **error)
{
    struct stat status;
    if (fstat(fd, &status) != 0)
        return espfs_fail_errno(error, "%s", unpacking->label);
    EspfsMetadata metadata = espfs_describe_pipe(&status);
    const char *path = unpacking->top > 0 ? unpacking->destination : member->name;
    return pack(unpacking, &metadata.content, error) &&
           espfs_draft_put(unpacking->draft, ESPFS_ROOT_NODE, path, &metadata, NULL, error);
}

static bool reserve(Unpacking *unpacking, uint64_t window, GError **error)
{
    if (window <= unpacking->reserved)
        return true;
    unpacking->reserved = window;
    return espfs_draft_reserve(unpacking->draft, LIBRARY_MEMORY + window, error);
}

static uint64_t max_window(const EspfsIngest *ingest)
{
    return ingest->memory / 4 * 3;
}

/* A usual window is never refused, and so is left uncounted where the memory is small. */
static bool next_member(Unpacking *unpacking, EspfsMember *member, GError **error)
{
    if (!espfs_members_next(unpacking->members, member, error))
        return false;
    const uint64_t window = espfs_members_window(unpacking->members);
    const uint64_t memory = unpacking->ingest->memory;
    const bool counted = window > ESPFS_USUAL_WINDOW ? window <= max_window(unpacking->ingest)
                                                     : window <= memory / 4;
    return !counted || reserve(unpacking, window, error);
}

static bool take_all(Unpacking *unpacking, int fd, GError **error)
{
    EspfsMember member;
    bool ok = reserve(unpacking, MIN(unpacking->ingest->memory / 16, KEPT_WINDOW), error) &&
              next_member(unpacking, &member, error);
    if (ok && member.lone)
        ok =
            take_lone_file(unpacking, &member, fd, error) && next_member(unpacking, &member, error);
    else if (ok)
        ok = make_destination(unpacking, &member, error);
    while (ok && member.name)
        ok = take_member(unpacking, &member, error) && next_member(unpacking, &member, error);
    return ok;
}

static bool unpack(const EspfsIngest *ingest, int fd, const EspfsMembersOptions *options,
                   const char *destination, GError **error)
{
    g_autoptr(EspfsMembers) members = espfs_members_new(espfs_stream_of_fd(fd), options);
    g_autoptr(GTree) parents = g_tree_new_full(compare_paths, NULL, g_free, NULL);
    Unpacking unpacking = {
        .content = {.read = read_content},
        .ingest = ingest,
        .draft = espfs_builder_draft(ingest->builder),
        .members = members,
        .label = options->label,
        .destination = destination,
        .top = strlen(destination),
        .parents = parents,
    };
    g_autoptr(GError) cause = NULL;
    if (take_all(&unpacking, fd, &cause))
        return true;
    if (cause->code != EMSGSIZE)
        return espfs_fail(error, cause->code, "%s", cause->message);
    return espfs_fail(error, EMSGSIZE, "%s; allow it with --memory %" PRIu64 "M or more",
                      cause->message, espfs_members_window(members) / 2 * 3 / MIB);
}

bool espfs_ingest_members(const EspfsIngest *ingest, const char *file, const char *destination,
                          GError **error)
{
    if (ingest->name_encoding && !espfs_is_name_encoding(ingest->name_encoding))
        return espfs_fail(error, EINVAL,
                          "--name-encoding: '%s' is no code page that 'iconv -l' lists",
                          ingest->name_encoding);
    const int inherited = espfs_named_descriptor(file);
    const EspfsMembersOptions options = {
        .label = inherited == STDIN_FILENO ? "standard input" : file,
        .file_name = inherited < 0 ? file : NULL,
        .reporter = ingest->reporter,
        .name_encoding = ingest->name_encoding,
        .max_window = max_window(ingest),
    };
    const int fd = inherited >= 0 ? inherited : open(file, O_RDONLY | O_NOCTTY | O_CLOEXEC);
    if (fd < 0)
        return espfs_fail_errno(error, "%s", file);
    const bool ok = unpack(ingest, fd, &options, destination, error);
    if (inherited < 0)
        close(fd);
    return ok;
}

char *espfs_unpacked_name(const char *file)
{
    return strcmp(file, "-") == 0 ? g_strdup("stdin") : espfs_archive_stem(file);
}
