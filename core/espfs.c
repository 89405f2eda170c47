/* The public interface: plain C around the archive, search and history layers. */
#include "core/espfs.h"

#include "core/history/comparison.h"
#include "core/history/counts.h"
#include "core/history/versions.h"
#include "core/search/result.h"

#include <assert.h>
#include <inttypes.h>

static_assert(sizeof(struct espfs_error) == 512 && sizeof(struct espfs_file) == 80,
              "programs have these sizes compiled in");

enum {
    OFFSETS_AT_ONCE = 4096
};

struct espfs {
    EspfsArchive *inner;
    EspfsHistorySlot history;
};

/* Hands over and frees `cause`, which is NULL after a success. */
static int conclude(GError *cause, struct espfs_error *error)
{
    if (!cause)
        return 0;
    const int code = cause->code;
    if (error) {
        const size_t size = strlen(cause->message) + 1;
        const size_t kept = MIN(size, sizeof error->message);
        error->code = code;
        memcpy(error->message, cause->message + size - kept, kept);
    }
    g_error_free(cause);
    return code;
}

static bool check_flags(unsigned flags, unsigned known, GError **error)
{
    return !(flags & ~known) || espfs_fail(error, EINVAL, "flags %#x: unknown", flags & ~known);
}

int espfs_open(const char *path, size_t cache_size, struct espfs **archive,
               struct espfs_error *error)
{
    GError *cause = NULL;
    const struct espfs opened = {.inner = espfs_archive_open(path, cache_size, &cause)};
    *archive = opened.inner ? g_memdup2(&opened, sizeof opened) : NULL;
    return conclude(cause, error);
}

void espfs_close(struct espfs *archive)
{
    if (!archive)
        return;
    espfs_history_free(archive->history);
    espfs_archive_free(archive->inner);
    g_free(archive);
}

int espfs_absorb_fault(struct espfs *archive, const void *address)
{
    return espfs_archive_absorb_fault(archive->inner, address);
}

static struct espfs_file public_file(const EspfsStat *stat)
{
    return (struct espfs_file){
        .inode = stat->inode,
        .size = stat->size,
        .mtime = stat->mtime,
        .mtime_nsec = stat->mtime_nsec,
        .mode = stat->mode,
        .nlink = stat->nlink,
        .uid = stat->uid,
        .gid = stat->gid,
        .device_major = stat->device_major,
        .device_minor = stat->device_minor,
    };
}

static bool stat_entry(const EspfsTree *tree, uint64_t entry, EspfsStat *stat, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(tree);
    *stat = espfs_tree_stat(tree, &probe, entry);
    return espfs_probe_end(&probe, error);
}

int espfs_lookup(struct espfs *archive, const char *path, unsigned flags, struct espfs_file *file,
                 struct espfs_error *error)
{
    const EspfsTree *tree = archive->inner->tree;
    const EspfsResolve how = flags & ESPFS_FOLLOW ? ESPFS_RESOLVE_FOLLOW : ESPFS_RESOLVE_PARENTS;
    GError *cause = NULL;
    uint64_t entry;
    EspfsStat stat;

    if (check_flags(flags, ESPFS_FOLLOW, &cause) &&
        espfs_tree_resolve(tree, ESPFS_ROOT, path, how, &entry, &cause) &&
        stat_entry(tree, entry, &stat, &cause))
        *file = public_file(&stat);
    return conclude(cause, error);
}

typedef struct {
    const char *start;
    espfs_file_fn *visit;
    void *data;
} Walker;

static EspfsWalkStep relay_visit(void *data, const EspfsVisit *visit, GError **error)
{
    const Walker *walker = data;
    if (visit->depth == 0 && !S_ISDIR(visit->stat.mode)) {
        espfs_fail(error, ENOTDIR, "%s: %s", walker->start, g_strerror(ENOTDIR));
        return ESPFS_WALK_FAIL;
    }
    if (visit->depth == 0 || visit->leaving)
        return ESPFS_WALK_CONTINUE;

    const struct espfs_file file = public_file(&visit->stat);
    switch (walker->visit(walker->data, visit->path, &file)) {
    case ESPFS_CONTINUE:
        return ESPFS_WALK_CONTINUE;
    case ESPFS_SKIP:
        return ESPFS_WALK_SKIP;
    default:
        return ESPFS_WALK_STOP;
    }
}

int espfs_walk(struct espfs *archive, const char *path, espfs_file_fn *visit, void *data,
               struct espfs_error *error)
{
    const EspfsTree *tree = archive->inner->tree;
    Walker walker = {path, visit, data};
    const EspfsVisitor visitor = {.visit = relay_visit, .data = &walker};
    GError *cause = NULL;
    uint64_t start;

    if (espfs_tree_resolve(tree, ESPFS_ROOT, path, ESPFS_RESOLVE_FOLLOW, &start, &cause))
        espfs_tree_walk(tree, start, &visitor, &cause);
    return conclude(cause, error);
}

static bool read_target(const EspfsTree *tree, uint64_t entry, size_t offset, void *buffer,
                        size_t size, GError **error)
{
    EspfsProbe probe = espfs_tree_probe(tree);
    char target[ESPFS_MAX_TARGET + 1];
    espfs_tree_target(tree, &probe, entry, target);
    if (!espfs_probe_end(&probe, error))
        return false;
    memcpy(buffer, target + offset, size);
    return true;
}

/* Cuts *size down to what the file has. */
static bool read_inode(EspfsArchive *archive, uint64_t inode, uint64_t offset, void *buffer,
                       size_t *size, GError **error)
{
    const uint64_t entry = inode - 1;
    EspfsStat stat;
    if (entry >= espfs_tree_count(archive->tree))
        return espfs_fail(error, ENOENT, "inode %" PRIu64 ": %s", inode, g_strerror(ENOENT));
    if (!stat_entry(archive->tree, entry, &stat, error))
        return false;
    if (!S_ISREG(stat.mode) && !S_ISLNK(stat.mode))
        return espfs_fail(error, S_ISDIR(stat.mode) ? EISDIR : EINVAL,
                          "inode %" PRIu64 ": not a regular file or a symlink", inode);

    *size = offset < stat.size ? MIN(*size, stat.size - offset) : 0;
    if (*size == 0)
        return true;
    if (S_ISLNK(stat.mode))
        return read_target(archive->tree, entry, offset, buffer, *size, error);
    return espfs_store_read(archive->store, stat.content, offset, buffer, *size, error);
}

int espfs_read(struct espfs *archive, uint64_t inode, uint64_t offset, void *buffer, size_t size,
               size_t *done, struct espfs_error *error)
{
    GError *cause = NULL;
    *done = read_inode(archive->inner, inode, offset, buffer, &size, &cause) ? size : 0;
    return conclude(cause, error);
}

static EspfsQuery *compile(const void *pattern, size_t size, unsigned flags, GError **error)
{
    const unsigned known = ESPFS_IGNORE_CASE | ESPFS_WHOLE_WORDS | ESPFS_SKIP_BINARY | ESPFS_REGEX;
    const EspfsQueryFlags query_flags = (flags & ESPFS_IGNORE_CASE ? ESPFS_QUERY_CASELESS : 0) |
                                        (flags & ESPFS_WHOLE_WORDS ? ESPFS_QUERY_WORDS : 0) |
                                        (flags & ESPFS_SKIP_BINARY ? ESPFS_QUERY_TEXT_ONLY : 0) |
                                        (flags & ESPFS_REGEX ? ESPFS_QUERY_PERL : 0);
    return check_flags(flags, known, error) ? espfs_query_new(pattern, size, query_flags, error)
                                            : NULL;
}

static EspfsResult *search(EspfsArchive *archive, const char *path, const void *pattern,
                           size_t size, unsigned flags, GError **error)
{
    EspfsScope scope = {0};
    g_autoptr(EspfsQuery) query = compile(pattern, size, flags, error);
    if (!query || !espfs_tree_resolve(archive->tree, ESPFS_ROOT, path, ESPFS_RESOLVE_FOLLOW,
                                      &scope.entry, error))
        return NULL;
    return espfs_search(archive, query, &scope, NULL, error);
}

int espfs_count(struct espfs *archive, const char *path, const void *pattern, size_t size,
                unsigned flags, uint64_t *count, struct espfs_error *error)
{
    GError *cause = NULL;
    g_autoptr(EspfsResult) result = search(archive->inner, path, pattern, size, flags, &cause);
    *count = result ? espfs_result_count(result) : 0;
    return conclude(cause, error);
}

/* Returns whether to go on to the next file. */
static bool relay_hits(const EspfsResult *result, const EspfsResultFile *file, espfs_hit_fn *hit,
                       void *data, GError **error)
{
    g_autofree uint64_t *offsets = g_new(uint64_t, OFFSETS_AT_ONCE);
    size_t count = OFFSETS_AT_ONCE;
    for (uint64_t from = 0; count == OFFSETS_AT_ONCE;) {
        if (!espfs_result_offsets(result, file, from, offsets, OFFSETS_AT_ONCE, &count, NULL,
                                  error))
            return false;
        for (size_t i = 0; i < count; i++) {
            const enum espfs_step step = hit(data, file->path, offsets[i]);
            if (step != ESPFS_CONTINUE)
                return step == ESPFS_SKIP;
            from = offsets[i] + 1;
        }
    }
    return true;
}

int espfs_locate(struct espfs *archive, const char *path, const void *pattern, size_t size,
                 unsigned flags, espfs_hit_fn *hit, void *data, struct espfs_error *error)
{
    GError *cause = NULL;
    g_autoptr(EspfsResult) result = search(archive->inner, path, pattern, size, flags, &cause);
    size_t count = 0;
    const EspfsResultFile *files = result ? espfs_result_files(result, &count) : NULL;
    for (size_t i = 0; i < count; i++)
        if (!relay_hits(result, &files[i], hit, data, &cause))
            break;
    return conclude(cause, error);
}

static const EspfsHistory *history_of(struct espfs *archive, GError **error)
{
    return espfs_history_once(&archive->history, archive->inner, NULL, error);
}

int espfs_log(struct espfs *archive, espfs_snapshot_fn *visit, void *data,
              struct espfs_error *error)
{
    GError *cause = NULL;
    const EspfsHistory *history = history_of(archive, &cause);
    for (uint32_t i = 0; history && i < history->count; i++) {
        const EspfsState *state = &history->states[i];
        const uint32_t before = state->predecessor;
        struct espfs_snapshot snapshot = {
            .name = state->name,
            .predecessor = before == ESPFS_NO_SNAPSHOT ? NULL : history->states[before].name,
            .commit = state->record->commit,
            .subject = state->record->subject,
        };
        if (!espfs_state_time(history, state, &snapshot.time, &cause) ||
            visit(data, &snapshot) == ESPFS_STOP)
            break;
    }
    return conclude(cause, error);
}

int espfs_log_path(struct espfs *archive, const char *path, unsigned flags,
                   espfs_change_fn *changed, void *data, struct espfs_error *error)
{
    GError *cause = NULL;
    const EspfsHistory *history =
        check_flags(flags, ESPFS_METADATA, &cause) ? history_of(archive, &cause) : NULL;
    g_autofree char *plain = history ? espfs_history_check_path(history, path, &cause) : NULL;
    g_autoptr(GArray) versions =
        plain ? espfs_versions_of_path(history, plain, flags & ESPFS_METADATA, NULL, &cause) : NULL;
    for (guint i = 0; versions && i < versions->len; i++) {
        const EspfsVersion *version = &g_array_index(versions, EspfsVersion, i);
        if (changed(data, version->state->name, version->status) == ESPFS_STOP)
            break;
    }
    return conclude(cause, error);
}

int espfs_log_pattern(struct espfs *archive, const char *path, const void *pattern, size_t size,
                      unsigned flags, espfs_count_fn *changed, void *data,
                      struct espfs_error *error)
{
    GError *cause = NULL;
    g_autoptr(EspfsQuery) query = compile(pattern, size, flags, &cause);
    const EspfsHistory *history = query ? history_of(archive, &cause) : NULL;
    g_autofree char *plain = history ? espfs_history_check_path(history, path, &cause) : NULL;
    g_autoptr(GArray) shifts = plain ? espfs_shifts(history, query, plain, NULL, &cause) : NULL;
    for (guint i = 0; shifts && i < shifts->len; i++) {
        const EspfsShift *shift = &g_array_index(shifts, EspfsShift, i);
        if (changed(data, shift->state->name, shift->before, shift->after) == ESPFS_STOP)
            break;
    }
    return conclude(cause, error);
}

typedef struct {
    espfs_change_fn *changed;
    void *data;
} Differ;

static bool relay_change(void *data, const EspfsChange *change, GError **error G_GNUC_UNUSED)
{
    const Differ *differ = data;
    return differ->changed(differ->data, change->path, change->status) != ESPFS_STOP;
}

int espfs_diff(struct espfs *archive, const char *before, const char *after, unsigned flags,
               espfs_change_fn *changed, void *data, struct espfs_error *error)
{
    GError *cause = NULL;
    if (check_flags(flags, ESPFS_METADATA, &cause))
        espfs_compare_directories(archive->inner->tree, before, after, flags & ESPFS_METADATA,
                                  relay_change, &(Differ){changed, data}, &cause);
    return conclude(cause, error);
}
