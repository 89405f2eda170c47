/* The walk of a revision's tree. A tree that has been met before becomes a copy in the draft, so a
 * commit costs what it has changed. On entering a tree, the walk asks git for all that is new in it
 * at once, and git inflates one object while the one before is hashed. */
#include "core/ingest/git.h"

#include "core/base/path.h"
#include "core/ingest/known_files.h"
#include "core/writer/interner.h"

#include <errno.h>
#include <string.h>

#define GITLINK (S_IFDIR | S_IFLNK)

enum {
    GIT_PROCESS_MEMORY = 6 << 20, /* besides its caches */
    OBJECT_MEMORY = 48,           /* in its table of objects, and in a pack's mapped index */
    REVISION_MEMORY = 1024,       /* in the lists of revisions and of snapshots */
};

typedef struct {
    const char *name; /* these two point into the tree's bytes */
    const uint8_t *id;
    uint32_t mode;
    bool submodule;
    uint32_t number; /* among the walk's blobs or trees */
} Entry;

/* A tree that the walk is in. */
typedef struct {
    GString *bytes;
    GArray *entries; /* less those that are left out */
    size_t next;
    uint32_t number;
    EspfsSubtree subtree; /* so far */
    size_t path_length;
} Frame;

struct EspfsGitWalk {
    const EspfsIngest *ingest;
    EspfsRepository *repository;
    EspfsDraft *draft;
    EspfsPacker *packer;
    EspfsKnownFiles *known;
    EspfsInterner *blobs;   /* an id, and whether it is a symlink's */
    GArray *values;         /* per blob: its content, or its number in `targets` */
    EspfsInterner *targets; /* with their NUL */
    EspfsInterner *trees;   /* an id in hex, and what the excludes make of its place */
    GArray *subtrees;       /* per tree; its node is ESPFS_NO_NODE until it is complete */
    GHashTable *unentered;  /* by number, the bytes of trees that have only been read */
    uint64_t memory;        /* of revisions, frames and trees' bytes */
    GString *key;

    int64_t time;
    size_t id_size;
    size_t top;    /* the length of the destination */
    GString *path; /* in the archive, of the file at hand */
    GArray *frames;
};

static void free_bytes(void *bytes)
{
    g_string_free(bytes, true);
}

static void clear_frame(void *data)
{
    Frame *frame = data;
    g_array_unref(frame->entries);
    g_string_free(frame->bytes, true);
}

EspfsGitWalk *espfs_git_walk_new(const EspfsIngest *ingest, EspfsRepository *repository,
                                 const char *archive)
{
    EspfsGitWalk *walk = g_new(EspfsGitWalk, 1);
    *walk = (EspfsGitWalk){
        .ingest = ingest,
        .repository = repository,
        .draft = espfs_builder_draft(ingest->builder),
        .packer = espfs_builder_packer(ingest->builder),
        .known = archive ? espfs_known_files_open(archive) : NULL,
        .blobs = espfs_interner_new(ESPFS_GIT_ID_SIZE + 1),
        .values = g_array_new(false, true, sizeof(uint32_t)),
        .targets = espfs_interner_new(0),
        .trees = espfs_interner_new(0),
        .subtrees = g_array_new(false, false, sizeof(EspfsSubtree)),
        .unentered = g_hash_table_new_full(NULL, NULL, NULL, free_bytes),
        .key = g_string_new(NULL),
        .path = g_string_new(NULL),
        .frames = g_array_new(false, false, sizeof(Frame)),
    };
    g_array_set_clear_func(walk->frames, clear_frame);
    return walk;
}

void espfs_git_walk_free(EspfsGitWalk *walk)
{
    espfs_known_files_save(walk->known, walk->packer);
    espfs_known_files_free(walk->known);
    espfs_interner_free(walk->blobs);
    g_array_unref(walk->values);
    espfs_interner_free(walk->targets);
    espfs_interner_free(walk->trees);
    g_array_unref(walk->subtrees);
    g_hash_table_unref(walk->unentered);
    g_string_free(walk->key, true);
    g_string_free(walk->path, true);
    g_array_unref(walk->frames);
    g_free(walk);
}

static bool reserve(const EspfsGitWalk *walk, GError **error)
{
    const uint64_t objects = (uint64_t)walk->values->len + walk->subtrees->len;
    const uint64_t tables =
        espfs_interner_memory(walk->blobs) + espfs_interner_memory(walk->targets) +
        espfs_interner_memory(walk->trees) + objects * (sizeof(EspfsSubtree) + OBJECT_MEMORY);
    return espfs_draft_reserve(
        walk->draft, GIT_PROCESS_MEMORY + walk->repository->git.memory + tables + walk->memory,
        error);
}

static Frame *deepest(const EspfsGitWalk *walk)
{
    return &g_array_index(walk->frames, Frame, walk->frames->len - 1);
}

/* Makes an entry of the deepest tree the file at hand. */
static void aim(EspfsGitWalk *walk, const Entry *entry)
{
    espfs_path_push(g_string_truncate(walk->path, deepest(walk)->path_length), entry->name);
}

static bool leave_out(const EspfsGitWalk *walk, const char *cause)
{
    espfs_warn(walk->ingest->reporter, "%s: %s", walk->path->str, cause);
    return true;
}

static EspfsSubtree *subtree_of(const EspfsGitWalk *walk, uint32_t tree)
{
    return &g_array_index(walk->subtrees, EspfsSubtree, tree);
}

/* These two number the object at hand, and tell whether it has to be read. */
static bool number_tree(EspfsGitWalk *walk, const char *id, uint32_t *number)
{
    espfs_excludes_context(walk->ingest->excludes, walk->path, walk->top,
                           g_string_assign(walk->key, id));
    *number = espfs_interner_add(walk->trees, walk->key->str, walk->key->len);
    if (*number < walk->subtrees->len)
        return false;
    g_array_append_vals(walk->subtrees, &(EspfsSubtree){.node = ESPFS_NO_NODE}, 1);
    return true;
}

static bool number_blob(EspfsGitWalk *walk, Entry *entry)
{
    uint8_t key[ESPFS_GIT_ID_SIZE + 1] = {S_ISLNK(entry->mode)};
    memcpy(key + 1, entry->id, walk->id_size);
    entry->number = espfs_interner_add(walk->blobs, key, sizeof key);
    if (entry->number < walk->values->len)
        return false;
    g_array_set_size(walk->values, entry->number + 1);
    return !S_ISREG(entry->mode) ||
           !espfs_known_files_find_blob(walk->known, entry->id, walk->id_size, walk->packer,
                                        &g_array_index(walk->values, uint32_t, entry->number));
}

/* Takes git's next answer, which is for the file at hand. */
static bool answer(const EspfsGitWalk *walk, EspfsGitType type, EspfsGitObject *object,
                   GError **error)
{
    g_autoptr(GError) cause = NULL;
    if (espfs_git_answer(walk->repository->objects, walk->path->str, type, object, &cause))
        return true;
    if (cause->code == ENOENT || strstr(cause->message, "promisor remote"))
        return espfs_fail(error, ENOENT,
                          "%s: is not in the repository, which is damaged or a partial clone",
                          walk->path->str);
    g_propagate_error(error, g_steal_pointer(&cause));
    return false;
}

static bool receive_tree(EspfsGitWalk *walk, const Entry *entry, GError **error)
{
    EspfsGitObject object;
    if (!answer(walk, ESPFS_GIT_TREE, &object, error))
        return false;
    walk->memory += object.size;
    GString *bytes = reserve(walk, error) ? espfs_git_content(&object, SIZE_MAX, error) : NULL;
    if (bytes)
        g_hash_table_insert(walk->unentered, GUINT_TO_POINTER(entry->number), bytes);
    return bytes != NULL;
}

static bool receive_blob(EspfsGitWalk *walk, const Entry *entry, GError **error)
{
    EspfsGitObject object;
    uint32_t *value = &g_array_index(walk->values, uint32_t, entry->number);
    if (!answer(walk, ESPFS_GIT_BLOB, &object, error))
        return false;
    espfs_progress(walk->ingest->reporter, 0, object.size);
    if (S_ISREG(entry->mode)) {
        if (!espfs_packer_add(walk->packer, object.content, value, error))
            return false;
        const EspfsHash hash = espfs_packer_hash(walk->packer, *value);
        espfs_known_files_note_blob(walk->known, entry->id, walk->id_size, &hash);
        return true;
    }
    /* A target that is too long is cut to one byte past the limit, for the draft to refuse. */
    g_autoptr(GString) target = espfs_git_content(&object, ESPFS_MAX_TARGET + 1, error);
    if (target)
        *value = espfs_interner_add(walk->targets, target->str, target->len + 1);
    return target != NULL;
}

/* Asks for the entry's object, if that is new. */
static bool ask(EspfsGitWalk *walk, Entry *entry)
{
    char id[ESPFS_GIT_HEX_SIZE];
    if (entry->submodule || (!S_ISDIR(entry->mode) && !number_blob(walk, entry)))
        return false;
    espfs_git_hex(entry->id, walk->id_size, id);
    aim(walk, entry);
    if (S_ISDIR(entry->mode) && !number_tree(walk, id, &entry->number))
        return false;
    espfs_git_ask(walk->repository->objects, id);
    return true;
}

/* Reads what is new among the entries of the deepest tree. */
static bool fetch(EspfsGitWalk *walk, GError **error)
{
    const GArray *entries = deepest(walk)->entries;
    for (guint next = 0; next < entries->len;) {
        Entry *asked[ESPFS_GIT_MAX_ASKED];
        size_t count = 0;
        for (; next < entries->len && count < G_N_ELEMENTS(asked); next++) {
            asked[count] = &g_array_index(entries, Entry, next);
            count += ask(walk, asked[count]);
        }
        for (size_t i = 0; i < count; i++) {
            aim(walk, asked[i]);
            if (!(S_ISDIR(asked[i]->mode) ? receive_tree : receive_blob)(walk, asked[i], error))
                return false;
        }
    }
    return reserve(walk, error);
}

/* An entry is a mode in octal, a blank, a name, a NUL and an id. Returns its end, or NULL. */
static const char *parse_entry(const EspfsGitWalk *walk, const char *start, const char *end,
                               Entry *entry)
{
    uint32_t mode = 0;
    const char *blank = start;
    for (; *blank >= '0' && *blank <= '7'; blank++)
        mode = mode << 3 | (uint32_t)(*blank - '0');
    if (blank == start || *blank != ' ')
        return NULL;
    const char *nul = strchr(blank, '\0');
    if ((size_t)(end - nul) <= walk->id_size)
        return NULL;

    const bool submodule = (mode & S_IFMT) == GITLINK;
    *entry = (Entry){.name = blank + 1, .id = (const uint8_t *)nul + 1, .submodule = submodule};
    entry->mode = S_ISDIR(mode) || submodule ? S_IFDIR | 0755
                  : S_ISLNK(mode)            ? S_IFLNK | 0777
                                             : S_IFREG | (mode & S_IXUSR ? 0755 : 0644);
    return nul + 1 + walk->id_size;
}

/* Goes into the directory at hand, which is `node`. */
static bool enter(EspfsGitWalk *walk, uint32_t number, EspfsNode node, GError **error)
{
    GString *bytes = g_hash_table_lookup(walk->unentered, GUINT_TO_POINTER(number));
    g_hash_table_steal(walk->unentered, GUINT_TO_POINTER(number));
    const Frame frame = {.bytes = bytes,
                         .entries = g_array_new(false, false, sizeof(Entry)),
                         .number = number,
                         .subtree = {.node = node},
                         .path_length = walk->path->len};
    g_array_append_val(walk->frames, frame);

    for (const char *next = bytes->str, *end = next + bytes->len; next < end;) {
        Entry entry;
        if (!(next = parse_entry(walk, next, end, &entry)))
            return espfs_fail(error, EIO, "%s: is a malformed tree",
                              g_string_truncate(walk->path, frame.path_length)->str);
        aim(walk, &entry);
        if (espfs_excludes_match(walk->ingest->excludes, walk->path, walk->top,
                                 S_ISDIR(entry.mode)))
            continue;
        if (!*entry.name || strcmp(entry.name, ".") == 0 || strchr(entry.name, '/'))
            leave_out(walk, "not a valid name");
        else
            g_array_append_val(frame.entries, entry);
    }
    walk->memory += frame.entries->len * sizeof(Entry);
    return fetch(walk, error);
}

/* Counts the file at hand, which has `below` in it, in the tree that holds it. */
static void count(EspfsGitWalk *walk, bool directory, const EspfsSubtree *below)
{
    if (walk->frames->len == 0)
        return;
    Frame *frame = deepest(walk);
    const uint32_t name = (uint32_t)(walk->path->len - frame->path_length);
    frame->subtree.entries += 1 + below->entries;
    frame->subtree.directories += directory + below->directories;
    frame->subtree.longest = MAX(frame->subtree.longest, name + below->longest);
}

static void leave(EspfsGitWalk *walk)
{
    const Frame frame = *deepest(walk);
    walk->memory -= frame.bytes->len + frame.entries->len * sizeof(Entry);
    g_array_set_size(walk->frames, walk->frames->len - 1);
    *subtree_of(walk, frame.number) = frame.subtree;
    g_string_truncate(walk->path, frame.path_length);
    count(walk, true, &frame.subtree);
}

/* Takes over an error of the draft. Returns whether the walk goes on. */
static bool refused(const EspfsGitWalk *walk, GError *cause, GError **error)
{
    if (walk->frames->len == 0 || !espfs_draft_can_go_on(cause)) {
        g_propagate_error(error, cause);
        return false;
    }
    leave_out(walk, espfs_draft_cause(cause));
    g_error_free(cause);
    return true;
}

static bool take_tree(EspfsGitWalk *walk, EspfsNode parent, const Entry *entry, GError **error)
{
    GError *cause = NULL;
    const EspfsSubtree *known = subtree_of(walk, entry->number);
    if (known->node != ESPFS_NO_NODE) {
        if (!espfs_draft_copy(walk->draft, parent, entry->name, known, walk->time, &cause))
            return refused(walk, cause, error);
        espfs_progress(walk->ingest->reporter, known->entries - known->directories, 0);
        count(walk, true, known);
        return true;
    }

    const EspfsMetadata metadata = {.mode = entry->mode, .mtime = walk->time};
    EspfsNode node;
    if (!espfs_draft_put(walk->draft, parent, entry->name, &metadata, &node, &cause))
        return refused(walk, cause, error);
    return enter(walk, entry->number, node, error);
}

static bool take_entry(EspfsGitWalk *walk, EspfsNode parent, const Entry *entry, GError **error)
{
    if (espfs_draft_find(walk->draft, parent, entry->name) != ESPFS_NO_NODE)
        return leave_out(walk, "left out, as its tree has another of that name");
    if (S_ISDIR(entry->mode) && !entry->submodule)
        return take_tree(walk, parent, entry, error);

    EspfsMetadata metadata = {.mode = entry->mode, .mtime = walk->time};
    if (S_ISREG(entry->mode))
        metadata.content = g_array_index(walk->values, uint32_t, entry->number);
    if (S_ISLNK(entry->mode))
        metadata.target = espfs_interner_get(
            walk->targets, g_array_index(walk->values, uint32_t, entry->number), NULL);
    GError *cause = NULL;
    if (!espfs_draft_put(walk->draft, parent, entry->name, &metadata, NULL, &cause))
        return refused(walk, cause, error);
    espfs_progress(walk->ingest->reporter, S_ISREG(entry->mode), 0);
    count(walk, entry->submodule, &(EspfsSubtree){0});
    return true;
}

/* Takes the next entry of the deepest tree, or leaves that. */
static bool step(EspfsGitWalk *walk, GError **error)
{
    Frame *frame = deepest(walk);
    if (frame->next == frame->entries->len) {
        leave(walk);
        return true;
    }
    const Entry *entry = &g_array_index(frame->entries, Entry, frame->next++);
    aim(walk, entry);
    return take_entry(walk, frame->subtree.node, entry, error);
}

bool espfs_ingest_revision(EspfsGitWalk *walk, EspfsRevision *revision, const char *destination,
                           const char *series, GError **error)
{
    if (!espfs_revision_load(walk->repository, revision, error))
        return false;
    walk->time = revision->time;
    walk->id_size = strlen(revision->id) / 2;
    walk->top = g_string_assign(walk->path, destination)->len;
    walk->memory += REVISION_MEMORY;

    Entry top = {.name = destination, .mode = S_IFDIR | 0755};
    const bool is_new = number_tree(walk, revision->tree, &top.number);
    if (is_new)
        espfs_git_ask(walk->repository->objects, revision->tree);
    bool ok = (!is_new || receive_tree(walk, &top, error)) &&
              take_tree(walk, ESPFS_ROOT_NODE, &top, error);
    while (ok && walk->frames->len > 0)
        ok = step(walk, error);
    const EspfsSnapshot snapshot = {
        .path = destination,
        .series = series,
        .kind = revision->kind,
        .dated = true,
        .time = revision->time,
        .subject = revision->subject,
        .commit = revision->id,
        .parent = revision->parents ? revision->parents[0] : NULL,
        .merged = revision->parents && revision->parents[0] ? revision->parents + 1 : NULL,
    };
    if (ok)
        espfs_builder_record(walk->ingest->builder, &snapshot);
    return ok;
}
