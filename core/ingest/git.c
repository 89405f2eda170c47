#include "core/ingest/git.h"

#include "core/base/path.h"
#include "core/ingest/libgit2.h"

#include <string.h>

#define MIB (UINT64_C(1) << 20)
/* What no option of libgit2 limits: its code, and its cache of delta bases. */
#define FIXED_MEMORY (18 * MIB)

#define NO_TREE "neither a commit nor a tree"

/* A blob that the packer has. */
typedef struct {
    git_oid id;
    uint32_t content;
} Blob;

enum {
    /* With its share of the heap, of the hash table and of a pack's mapped index. */
    BLOB_MEMORY = sizeof(Blob) + 80
};

struct EspfsRepository {
    EspfsLibgit2 lib;
    char *path;
    git_repository *git;
    git_odb *objects;
    GHashTable *blobs;
    uint64_t cache_memory;
};

/* A tree that the walk is in. */
typedef struct {
    git_tree *tree;
    size_t next;
    EspfsNode node;
    size_t path_length;
} Frame;

typedef struct {
    const EspfsIngest *ingest;
    EspfsRepository *repository;
    EspfsDraft *draft;
    int64_t time;
    size_t top;    /* the length of the destination */
    GString *path; /* in the archive, of the file at hand */
    GArray *frames;
} Walk;

static const char *last_cause(const EspfsLibgit2 *lib)
{
    const git_error *last = lib->git_error_last();
    return last ? last->message : "libgit2 failed";
}

static bool fail_git(const EspfsRepository *repository, const char *object, GError **error)
{
    return espfs_fail(error, EIO, "%s: %s", object, last_cause(&repository->lib));
}

static guint hash_blob(const void *blob)
{
    guint hash;
    memcpy(&hash, ((const Blob *)blob)->id.id, sizeof hash);
    return hash;
}

static gboolean equal_blobs(const void *left, const void *right)
{
    return memcmp(&((const Blob *)left)->id, &((const Blob *)right)->id, sizeof(git_oid)) == 0;
}

/* Returns the memory that it leaves to libgit2's mappings and object cache. */
static uint64_t limit_caches(const EspfsLibgit2 *lib, uint64_t memory)
{
    const size_t window = MIB;
    const size_t share = CLAMP(memory / 32, 2 * window, 64 * MIB);
    lib->git_libgit2_opts(GIT_OPT_SET_MWINDOW_SIZE, window);
    lib->git_libgit2_opts(GIT_OPT_SET_MWINDOW_MAPPED_LIMIT, share);
    /* The cache counts an object's raw size, about a third of what it takes once parsed. */
    lib->git_libgit2_opts(GIT_OPT_SET_CACHE_MAX_SIZE, (ssize_t)share / 3);
    return 2 * share;
}

/* libgit2 refuses a repository with an extension that it does not know. These change nothing in how
 * objects and references are stored. */
static void allow_extensions(const EspfsLibgit2 *lib)
{
    const char *names[] = {"partialclone", "preciousobjects", "worktreeconfig"};
    lib->git_libgit2_opts(GIT_OPT_SET_EXTENSIONS, names, G_N_ELEMENTS(names));
}

static bool open_git(EspfsRepository *repository, GError **error)
{
    const EspfsLibgit2 *lib = &repository->lib;
    const char *path = repository->path;
    const int result = lib->git_repository_open(&repository->git, path);
    if (result == 0 && lib->git_repository_odb(&repository->objects, repository->git) == 0)
        return true;
    /* If that setting is absent, libgit2 1.5 says only so. */
    if (result == GIT_EOWNER || strstr(last_cause(lib), "'safe.directory'"))
        return espfs_fail(error, EPERM,
                          "%s: belongs to another user, and git's safe.directory does not list it",
                          path);
    return fail_git(repository, path, error);
}

EspfsRepository *espfs_repository_open(const char *path, uint64_t memory, GError **error)
{
    EspfsLibgit2 lib;
    if (!espfs_libgit2_load(&lib, error))
        return NULL;
    g_autoptr(EspfsRepository) repository = g_new0(EspfsRepository, 1);
    repository->lib = lib;
    repository->path = g_strdup(path);
    repository->blobs = g_hash_table_new_full(hash_blob, equal_blobs, g_free, NULL);
    if (lib.git_libgit2_init() < 0) {
        fail_git(repository, "libgit2", error);
        return NULL;
    }
    repository->cache_memory = limit_caches(&lib, memory);
    allow_extensions(&lib);
    return open_git(repository, error) ? g_steal_pointer(&repository) : NULL;
}

void espfs_repository_free(EspfsRepository *repository)
{
    repository->lib.git_odb_free(repository->objects);
    repository->lib.git_repository_free(repository->git);
    repository->lib.git_libgit2_shutdown();
    g_hash_table_unref(repository->blobs);
    g_free(repository->path);
    g_free(repository);
}

/* The time of the commit that `object` leads to; failing that, of the tag that it is; or 0. */
static int64_t time_of(const EspfsLibgit2 *lib, const git_object *object)
{
    git_object *commit = NULL;
    if (lib->git_object_peel(&commit, object, GIT_OBJECT_COMMIT) == 0) {
        const int64_t time = lib->git_commit_time((const git_commit *)commit);
        lib->git_object_free(commit);
        return time;
    }
    const git_signature *tagger = lib->git_object_type(object) == GIT_OBJECT_TAG
                                      ? lib->git_tag_tagger((const git_tag *)object)
                                      : NULL;
    return tagger ? tagger->when.time : 0;
}

/* Fails with ENOTDIR if the revision exists, but is a blob or a tag of one. */
static git_tree *find_tree(const EspfsRepository *repository, const char *revision, int64_t *time,
                           GError **error)
{
    const EspfsLibgit2 *lib = &repository->lib;
    git_object *object = NULL, *tree = NULL;
    if (lib->git_revparse_single(&object, repository->git, revision) != 0) {
        fail_git(repository, revision, error);
        return NULL;
    }
    const int result = lib->git_object_peel(&tree, object, GIT_OBJECT_TREE);
    if (result == 0)
        *time = time_of(lib, object);
    else if (result == GIT_EPEEL || result == GIT_EINVALIDSPEC)
        espfs_fail(error, ENOTDIR, "%s: is " NO_TREE, revision);
    else
        fail_git(repository, revision, error);
    lib->git_object_free(object);
    return (git_tree *)tree;
}

static bool find_time(const EspfsRepository *repository, const char *revision, int64_t *time,
                      GError **error)
{
    git_tree *tree = find_tree(repository, revision, time, error);
    repository->lib.git_tree_free(tree);
    return tree != NULL;
}

bool espfs_repository_check(EspfsRepository *repository, const char *revision, GError **error)
{
    int64_t time;
    return find_time(repository, revision, &time, error);
}

typedef struct {
    const char *name;
    int64_t time;
} Tag;

static int compare_tags(const void *left, const void *right)
{
    const Tag *first = left, *second = right;
    if (first->time != second->time)
        return first->time < second->time ? -1 : 1;
    return strcmp(first->name, second->name);
}

/* In order of time, so that revisions that are alike share a segment. */
static bool list_tags(EspfsRepository *repository, const git_strarray *names,
                      const EspfsReporter *reporter, GPtrArray *revisions, GError **error)
{
    g_autoptr(GArray) tags = g_array_new(FALSE, FALSE, sizeof(Tag));
    for (size_t i = 0; i < names->count; i++) {
        g_autoptr(GError) cause = NULL;
        Tag tag = {names->strings[i], 0};
        g_autofree char *reference = g_strconcat(ESPFS_GIT_TAGS, tag.name, NULL);
        if (find_time(repository, reference, &tag.time, &cause)) {
            g_array_append_val(tags, tag);
        } else if (g_error_matches(cause, ESPFS_ERROR, ENOTDIR)) {
            espfs_warn(reporter, "%s: left out, as it is " NO_TREE, tag.name);
        } else {
            g_propagate_error(error, g_steal_pointer(&cause));
            return false;
        }
    }
    g_array_sort(tags, compare_tags);
    for (size_t i = 0; i < tags->len; i++)
        g_ptr_array_add(revisions,
                        g_strconcat(ESPFS_GIT_TAGS, g_array_index(tags, Tag, i).name, NULL));
    return true;
}

bool espfs_repository_list(EspfsRepository *repository, const EspfsReporter *reporter,
                           GPtrArray *revisions, GError **error)
{
    const EspfsLibgit2 *lib = &repository->lib;
    git_strarray names = {0};
    if (lib->git_tag_list(&names, repository->git) != 0)
        return fail_git(repository, repository->path, error);
    const bool listed = list_tags(repository, &names, reporter, revisions, error);
    lib->git_strarray_dispose(&names);
    if (!listed)
        return false;
    if (lib->git_repository_head_unborn(repository->git) != 1)
        g_ptr_array_add(revisions, g_strdup("HEAD"));
    return revisions->len > 0 ||
           espfs_fail(error, ENOENT, "%s: has no tag, and no commit at HEAD", repository->path);
}

/* libgit2 gives a blob whole, and needs its delta base or its compressed form beside it. */
static git_odb_object *read_blob(const Walk *walk, const git_oid *id, GError **error)
{
    const EspfsRepository *repository = walk->repository;
    size_t size = 0;
    git_object_t type;
    if (repository->lib.git_odb_read_header(&size, &type, repository->objects, id) != 0) {
        fail_git(repository, walk->path->str, error);
        return NULL;
    }
    const uint64_t needed = FIXED_MEMORY + repository->cache_memory +
                            (uint64_t)g_hash_table_size(repository->blobs) * BLOB_MEMORY +
                            2 * MIN(size, walk->ingest->memory);
    git_odb_object *blob = NULL;
    if (!espfs_draft_reserve(walk->draft, needed, NULL))
        espfs_fail(error, ENOMEM,
                   "%s: reading this blob of %zu bytes needs more memory than allowed",
                   walk->path->str, size);
    else if (repository->lib.git_odb_read(&blob, repository->objects, id) != 0)
        fail_git(repository, walk->path->str, error);
    return blob;
}

static bool find_content(const Walk *walk, const git_oid *id, uint32_t *content, GError **error)
{
    const EspfsLibgit2 *lib = &walk->repository->lib;
    const Blob *known = g_hash_table_lookup(walk->repository->blobs, &(Blob){.id = *id});
    espfs_progress(walk->ingest->reporter, 1, 0);
    if (known) {
        *content = known->content;
        return true;
    }
    git_odb_object *blob = read_blob(walk, id, error);
    if (!blob)
        return false;
    const size_t size = lib->git_odb_object_size(blob);
    const bool added = espfs_packer_add_bytes(espfs_builder_packer(walk->ingest->builder),
                                              lib->git_odb_object_data(blob), size, content, error);
    lib->git_odb_object_free(blob);
    if (!added)
        return false;
    g_hash_table_add(walk->repository->blobs, g_memdup2(&(Blob){*id, *content}, sizeof(Blob)));
    espfs_progress(walk->ingest->reporter, 0, size);
    return true;
}

/* A target that is too long is cut to one byte past the limit, for the draft to refuse. */
static char *read_target(const Walk *walk, const git_oid *id, GError **error)
{
    const EspfsLibgit2 *lib = &walk->repository->lib;
    git_odb_object *blob = read_blob(walk, id, error);
    if (!blob)
        return NULL;
    const size_t length = MIN(lib->git_odb_object_size(blob), (size_t)ESPFS_MAX_TARGET + 1);
    char *target = g_strndup(length ? lib->git_odb_object_data(blob) : "", length);
    lib->git_odb_object_free(blob);
    return target;
}

static void enter(Walk *walk, git_tree *tree, EspfsNode node)
{
    const Frame frame = {.tree = tree, .node = node, .path_length = walk->path->len};
    g_array_append_val(walk->frames, frame);
}

static void leave(Walk *walk)
{
    const guint last = walk->frames->len - 1;
    walk->repository->lib.git_tree_free(g_array_index(walk->frames, Frame, last).tree);
    g_array_set_size(walk->frames, last);
}

static uint32_t mode_of(git_filemode_t mode)
{
    switch (mode) {
    case GIT_FILEMODE_TREE:
    case GIT_FILEMODE_COMMIT:
        return S_IFDIR | 0755;
    case GIT_FILEMODE_LINK:
        return S_IFLNK | 0777;
    case GIT_FILEMODE_BLOB_EXECUTABLE:
        return S_IFREG | 0755;
    default:
        return S_IFREG | 0644;
    }
}

static bool leave_out(const Walk *walk, const char *cause)
{
    espfs_warn(walk->ingest->reporter, "%s: %s", walk->path->str, cause);
    return true;
}

static bool take_entry(Walk *walk, EspfsNode parent, const git_tree_entry *entry, GError **error)
{
    const EspfsRepository *repository = walk->repository;
    const EspfsLibgit2 *lib = &repository->lib;
    const char *name = lib->git_tree_entry_name(entry);
    const git_oid *id = lib->git_tree_entry_id(entry);
    const git_filemode_t mode = lib->git_tree_entry_filemode(entry);
    EspfsMetadata metadata = {.mode = mode_of(mode), .mtime = walk->time};

    espfs_path_push(walk->path, name);
    if (espfs_excludes_match(walk->ingest->excludes, walk->path, walk->top, S_ISDIR(metadata.mode)))
        return true;
    if (!*name || strcmp(name, ".") == 0 || strchr(name, '/'))
        return leave_out(walk, "not a valid name");
    if (S_ISREG(metadata.mode) && !find_content(walk, id, &metadata.content, error))
        return false;
    g_autofree char *target = NULL;
    if (S_ISLNK(metadata.mode) && !(metadata.target = target = read_target(walk, id, error)))
        return false;

    g_autoptr(GError) cause = NULL;
    EspfsNode node;
    if (!espfs_draft_put(walk->draft, parent, name, &metadata, &node, &cause)) {
        if (espfs_draft_can_go_on(cause))
            return leave_out(walk, espfs_draft_cause(cause));
        g_propagate_error(error, g_steal_pointer(&cause));
        return false;
    }
    if (mode == GIT_FILEMODE_TREE) {
        git_tree *tree = NULL;
        if (lib->git_tree_lookup(&tree, repository->git, id) != 0)
            return fail_git(repository, walk->path->str, error);
        enter(walk, tree, node);
    }
    return true;
}

/* Takes the next entry of the deepest tree, or leaves that. */
static bool step(Walk *walk, GError **error)
{
    Frame *frame = &g_array_index(walk->frames, Frame, walk->frames->len - 1);
    const git_tree_entry *entry =
        walk->repository->lib.git_tree_entry_byindex(frame->tree, frame->next++);
    g_string_truncate(walk->path, frame->path_length);
    if (entry)
        return take_entry(walk, frame->node, entry, error);
    leave(walk);
    return true;
}

bool espfs_ingest_revision(const EspfsIngest *ingest, EspfsRepository *repository,
                           const char *revision, const char *destination, GError **error)
{
    g_autoptr(GString) path = g_string_new(destination);
    g_autoptr(GArray) frames = g_array_new(FALSE, FALSE, sizeof(Frame));
    Walk walk = {
        .ingest = ingest,
        .repository = repository,
        .draft = espfs_builder_draft(ingest->builder),
        .top = path->len,
        .path = path,
        .frames = frames,
    };
    git_tree *tree = find_tree(repository, revision, &walk.time, error);
    if (!tree)
        return false;

    const EspfsMetadata metadata = {.mode = mode_of(GIT_FILEMODE_TREE), .mtime = walk.time};
    EspfsNode node = ESPFS_NO_NODE;
    bool ok = espfs_draft_put(walk.draft, ESPFS_ROOT_NODE, destination, &metadata, &node, error);
    enter(&walk, tree, node);
    while (ok && frames->len > 0)
        ok = step(&walk, error);
    while (frames->len > 0)
        leave(&walk);
    return ok;
}
