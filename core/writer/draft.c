#include "core/writer/draft_private.h"

enum {
    IMPLICIT_MODE = S_IFDIR | 0755
};

static EspfsNode add_node(EspfsDraft *draft, EspfsNode parent, const char *name, size_t length,
                          DraftNode file)
{
    return espfs_draft_add_node(draft, parent, espfs_interner_add(draft->strings, name, length),
                                file);
}

static DraftNode implicit_directory(EspfsDraft *draft, uint32_t uid, uint32_t gid, uint32_t time)
{
    const DraftKind kind = {.mode = IMPLICIT_MODE, .uid = uid, .gid = gid};
    return (DraftNode){.file = ESPFS_NO_NODE,
                       .kind = espfs_interner_add(draft->kinds, &kind, sizeof kind),
                       .time = time};
}

EspfsDraft *espfs_draft_new(EspfsPacker *packer)
{
    EspfsDraft *draft = g_new(EspfsDraft, 1);
    *draft = (EspfsDraft){
        .packer = packer,
        .nodes = g_array_new(false, false, sizeof(DraftNode)),
        .occupants = g_array_new(false, false, sizeof(EspfsNode)),
        .places = espfs_interner_new(sizeof(DraftPlace)),
        .strings = espfs_interner_new(0),
        .kinds = espfs_interner_new(sizeof(DraftKind)),
        .times = espfs_interner_new(sizeof(DraftTime)),
        .root_is_blank = true,
        .borrowed = g_hash_table_new(NULL, NULL),
        .models = espfs_interner_new(sizeof(uint32_t)),
    };
    const DraftTime epoch = {0};
    const uint32_t time = espfs_interner_add(draft->times, &epoch, sizeof epoch);
    add_node(draft, ESPFS_NO_NODE, "", 0, implicit_directory(draft, 0, 0, time));
    return draft;
}

void espfs_draft_free(EspfsDraft *draft)
{
    if (!draft)
        return;
    g_array_unref(draft->nodes);
    g_array_unref(draft->occupants);
    espfs_interner_free(draft->places);
    espfs_interner_free(draft->strings);
    espfs_interner_free(draft->kinds);
    espfs_interner_free(draft->times);
    g_hash_table_unref(draft->borrowed);
    espfs_interner_free(draft->models);
    g_free(draft);
}

/* The most memory that writing the table takes. */
static uint64_t encoding_memory(const EspfsDraft *draft)
{
    /* Where nothing is shared, a node has about 17 numbers at the peak, counting the packed copies,
     * and a directory twice as many. Below a copy, only directories count. */
    const uint64_t numbers =
        17 * (draft->nodes->len + draft->directories) + 18 * draft->copied_directories;
    return numbers * sizeof(uint32_t) + espfs_interner_memory(draft->strings) * 3 / 2 +
           espfs_interner_memory(draft->kinds) * 2 + espfs_interner_memory(draft->times) * 2;
}

bool espfs_draft_reserve(EspfsDraft *draft, uint64_t bytes, GError **error)
{
    const uint64_t own = draft->nodes->len * (sizeof(DraftNode) + sizeof(EspfsNode)) +
                         espfs_interner_memory(draft->places) +
                         espfs_interner_memory(draft->strings) +
                         espfs_interner_memory(draft->kinds) + espfs_interner_memory(draft->times);
    draft->user_memory = bytes;
    return espfs_packer_reserve(draft->packer, bytes + own + encoding_memory(draft), error);
}

const char *espfs_draft_target(const EspfsDraft *draft, EspfsNode symlink)
{
    return espfs_interner_get(draft->strings, draft_file(draft, symlink)->value, NULL);
}

void espfs_draft_set_content(EspfsDraft *draft, EspfsNode node, uint32_t content)
{
    draft_file(draft, node)->value = content;
}

/* Moves *path to its next component that counts, and returns that one's length; 0 at the end. */
static size_t next_component(const char **path)
{
    for (;; ++*path) {
        *path += strspn(*path, "/");
        const size_t length = strcspn(*path, "/");
        if (length != 1 || **path != '.')
            return length;
    }
}

static EspfsNode find_child(EspfsDraft *draft, EspfsNode parent, const char *name, size_t length)
{
    if (draft_graft(draft, parent))
        espfs_draft_unfold(draft, parent);
    const DraftPlace wanted = {parent, espfs_interner_find(draft->strings, name, length)};
    if (wanted.name == ESPFS_NOT_INTERNED)
        return ESPFS_NO_NODE;
    const uint32_t place = espfs_interner_find(draft->places, &wanted, sizeof wanted);
    return place == ESPFS_NOT_INTERNED ? ESPFS_NO_NODE : *draft_occupant(draft, place);
}

EspfsNode espfs_draft_find(EspfsDraft *draft, EspfsNode base, const char *path)
{
    for (size_t length; base != ESPFS_NO_NODE && (length = next_component(&path)); path += length)
        base = find_child(draft, base, path, length);
    return base;
}

void espfs_draft_remove(EspfsDraft *draft, EspfsNode node)
{
    if (node != ESPFS_ROOT_NODE) {
        if (draft_occupies(draft, node))
            *draft_occupant(draft, draft_node(draft, node)->place) = ESPFS_NO_NODE;
        return;
    }
    for (uint32_t place = 1; place < draft->occupants->len; place++)
        *draft_occupant(draft, place) = ESPFS_NO_NODE;
}

static bool refuse(GError **error, int code, const char *path, const char *cause)
{
    return espfs_fail(error, code, "%s: %s", path[0] ? path : ".",
                      cause ? cause : g_strerror(code));
}

/* Checks all that could stop a file of type `mode` from being put at `path`. */
static bool check_path(EspfsDraft *draft, EspfsNode base, const char *path, uint32_t mode,
                       GError **error)
{
    uint64_t prefix = draft_node(draft, base)->prefix;
    uint64_t components = 0;
    EspfsNode node = base;

    const char *name = path;
    for (size_t length; (length = next_component(&name)); name += length, components++) {
        prefix += length + 1;
        if (length == 2 && name[0] == '.' && name[1] == '.')
            return refuse(error, EINVAL, path, "has a \"..\" component");
        if (length > ESPFS_MAX_NAME || prefix > ESPFS_MAX_PATH + 1)
            return refuse(error, ENAMETOOLONG, path, NULL);
        if (node == ESPFS_NO_NODE)
            continue;
        if (!S_ISDIR(espfs_draft_mode(draft, node)))
            return refuse(error, ENOTDIR, path, NULL);
        node = find_child(draft, node, name, length);
    }
    if (components == 0 && !(S_ISDIR(mode) && S_ISDIR(espfs_draft_mode(draft, base))))
        return refuse(error, EINVAL, path, "only a directory can be here");
    if (draft_entries(draft) + components > ESPFS_MAX_ENTRIES ||
        espfs_interner_count(draft->strings) + components > ESPFS_MAX_ENTRIES)
        return refuse(error, EFBIG, path, "too many files for one archive");
    return true;
}

static void set_directory(EspfsDraft *draft, EspfsNode node, const DraftNode *file)
{
    draft_node(draft, node)->kind = file->kind;
    draft_node(draft, node)->time = file->time;
}

/* Puts a node with the fields of `file` at a path that has been checked. */
static EspfsNode insert(EspfsDraft *draft, EspfsNode node, const char *path, DraftNode file)
{
    const DraftKind kind = *draft_kind(draft, file.kind);
    const DraftNode implicit = implicit_directory(draft, kind.uid, kind.gid, file.time);
    if (draft->root_is_blank)
        set_directory(draft, ESPFS_ROOT_NODE, &implicit);
    draft->root_is_blank = false;

    for (size_t length = next_component(&path); length > 0;) {
        const char *name = path;
        const size_t name_length = length;
        const EspfsNode child = find_child(draft, node, name, name_length);
        path += length;
        length = next_component(&path);

        if (child == ESPFS_NO_NODE)
            node = add_node(draft, node, name, name_length, length > 0 ? implicit : file);
        else if (length > 0 || (S_ISDIR(kind.mode) && S_ISDIR(espfs_draft_mode(draft, child))))
            node = child;
        else
            node = add_node(draft, node, name, name_length, file);
    }
    if (S_ISDIR(kind.mode))
        set_directory(draft, node, &file);
    return node;
}

static bool check_metadata(const EspfsMetadata *metadata, const char *path, GError **error)
{
    if (!espfs_mode_is_valid(metadata->mode))
        return refuse(error, EINVAL, path, "unknown type of file");
    if (metadata->mtime_nsec >= ESPFS_NANOSECONDS)
        return refuse(error, EINVAL, path, "invalid time");
    if (S_ISLNK(metadata->mode) && (!metadata->target || !metadata->target[0]))
        return refuse(error, EINVAL, path, "symlink without a target");
    if (S_ISLNK(metadata->mode) && strlen(metadata->target) > ESPFS_MAX_TARGET)
        return refuse(error, ENAMETOOLONG, path, "symlink target too long");

    uint64_t total = 0;
    for (size_t i = 0; i < metadata->xattr_count; i++) {
        const EspfsXattr *xattr = &metadata->xattrs[i];
        const size_t length = strlen(xattr->name);
        total += ESPFS_XATTR_HEADER + length + xattr->size;
        if (length == 0)
            return refuse(error, EINVAL, path, "extended attribute without a name");
        if (length > ESPFS_MAX_XATTR_NAME || xattr->size > ESPFS_MAX_XATTR_VALUE ||
            total > ESPFS_MAX_XATTR_BYTES)
            return refuse(error, E2BIG, path, "extended attributes too large");
    }
    return true;
}

static int compare_xattrs(const void *left, const void *right)
{
    return strcmp(((const EspfsXattr *)left)->name, ((const EspfsXattr *)right)->name);
}

static uint32_t intern_xattrs(EspfsDraft *draft, const EspfsMetadata *metadata)
{
    g_autoptr(GArray) sorted = g_array_new(false, false, sizeof(EspfsXattr));
    g_array_append_vals(sorted, metadata->xattrs, (unsigned)metadata->xattr_count);
    g_array_sort(sorted, compare_xattrs); /* stable */

    g_autoptr(GByteArray) bytes = g_byte_array_new();
    for (unsigned i = 0; i < sorted->len; i++) {
        const EspfsXattr *xattr = &g_array_index(sorted, EspfsXattr, i);
        if (i + 1 < sorted->len && compare_xattrs(xattr, xattr + 1) == 0)
            continue;
        const uint8_t length = (uint8_t)strlen(xattr->name);
        const uint32_t size = GUINT32_TO_LE((uint32_t)xattr->size);
        g_byte_array_append(bytes, &length, sizeof length);
        g_byte_array_append(bytes, (const uint8_t *)&size, sizeof size);
        g_byte_array_append(bytes, (const uint8_t *)xattr->name, length);
        g_byte_array_append(bytes, xattr->value, (unsigned)xattr->size);
    }
    return espfs_interner_add(draft->strings, bytes->data, bytes->len);
}

static DraftNode intern_metadata(EspfsDraft *draft, const EspfsMetadata *metadata)
{
    const bool device = S_ISCHR(metadata->mode) || S_ISBLK(metadata->mode);
    const DraftKind kind = {
        .mode = metadata->mode,
        .uid = metadata->uid,
        .gid = metadata->gid,
        .xattrs = metadata->xattr_count > 0 ? 1 + intern_xattrs(draft, metadata) : 0,
        .major = device ? metadata->device_major : 0,
        .minor = device ? metadata->device_minor : 0,
    };
    DraftNode file = {
        .file = ESPFS_NO_NODE,
        .kind = espfs_interner_add(draft->kinds, &kind, sizeof kind),
        .time = espfs_draft_intern_time(draft, metadata->mtime, metadata->mtime_nsec),
    };
    if (S_ISREG(metadata->mode))
        file.value = metadata->content;
    if (S_ISLNK(metadata->mode))
        file.value =
            espfs_interner_add(draft->strings, metadata->target, strlen(metadata->target) + 1);
    return file;
}

bool espfs_draft_put(EspfsDraft *draft, EspfsNode base, const char *path,
                     const EspfsMetadata *metadata, EspfsNode *node, GError **error)
{
    if (!check_metadata(metadata, path, error) ||
        !check_path(draft, base, path, metadata->mode, error))
        return false;
    const EspfsNode added = insert(draft, base, path, intern_metadata(draft, metadata));
    if (node)
        *node = added;
    return espfs_draft_reserve(draft, draft->user_memory, error);
}

bool espfs_draft_link(EspfsDraft *draft, EspfsNode base, const char *path, EspfsNode original,
                      GError **error)
{
    const uint32_t mode = espfs_draft_mode(draft, original);
    if (S_ISDIR(mode))
        return refuse(error, EPERM, path, "hard link to a directory");
    if (!check_path(draft, base, path, mode, error))
        return false;
    insert(draft, base, path, *draft_file(draft, original));
    return espfs_draft_reserve(draft, draft->user_memory, error);
}

bool espfs_draft_copy(EspfsDraft *draft, EspfsNode base, const char *path,
                      const EspfsSubtree *original, int64_t mtime, GError **error)
{
    if (espfs_draft_find(draft, base, path) != ESPFS_NO_NODE)
        return refuse(error, EEXIST, path, NULL);
    if (draft_node(draft, base)->prefix + strlen(path) + 1 + original->longest > ESPFS_MAX_PATH)
        return refuse(error, ENAMETOOLONG, path, NULL);
    draft->copied += original->entries;
    if (!check_path(draft, base, path, S_IFDIR, error)) {
        draft->copied -= original->entries;
        return false;
    }
    draft->copied_directories += original->directories;
    const DraftNode copy = {.file = ESPFS_NO_NODE,
                            .kind = draft_node(draft, original->node)->kind,
                            .time = espfs_draft_intern_time(draft, mtime, 0)};
    draft_node(draft, insert(draft, base, path, copy))->value = original->node;
    return espfs_draft_reserve(draft, draft->user_memory, error);
}

void espfs_draft_mark_contents(const EspfsDraft *draft, bool *used)
{
    g_autofree bool *in_tree = espfs_draft_survivors(draft);
    for (EspfsNode node = ESPFS_ROOT_NODE + 1; node < draft->nodes->len; node++)
        if (in_tree[node] && S_ISREG(espfs_draft_mode(draft, node)))
            used[draft_file(draft, node)->value] = true;
}
