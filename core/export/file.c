#include "core/export/file.h"

#include "core/base/write_at.h"
#include "core/export/attributes.h"
#include "core/store/reader.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/sysmacros.h>
#include <unistd.h>

EspfsFileMaker espfs_file_maker(const EspfsDestination *destination, const EspfsReporter *reporter)
{
    return (EspfsFileMaker){
        .destination = destination,
        .reporter = reporter,
        .label = g_string_new(NULL),
        .original = g_string_new(NULL),
        .buffer = g_malloc(ESPFS_READER_BUFFER),
    };
}

void espfs_file_maker_clear(EspfsFileMaker *maker)
{
    g_string_free(maker->label, TRUE);
    g_string_free(maker->original, TRUE);
    g_free(maker->buffer);
}

void espfs_file_maker_aim(EspfsFileMaker *maker, const char *path)
{
    const char *directory = maker->destination->directory;
    const bool slash = *path && !g_str_has_suffix(directory, "/");
    g_string_assign(maker->label, directory);
    g_string_append(g_string_append(maker->label, slash ? "/" : ""), path);
}

EspfsWalkStep espfs_file_failed(const EspfsFileMaker *maker, GError **error)
{
    const char *label = maker->label->str;
    if (errno == ENOSPC || errno == EDQUOT || errno == EROFS || errno == EIO) {
        espfs_fail_errno(error, "%s", label);
        return ESPFS_WALK_FAIL;
    }
    espfs_warn(maker->reporter, "%s: %s", label,
               errno == EEXIST ? "exists, and is left as it is" : g_strerror(errno));
    return ESPFS_WALK_SKIP;
}

static EspfsWalkStep write_content(EspfsFileMaker *maker, const EspfsVisit *visit, int fd,
                                   GError **error)
{
    const EspfsStat *stat = &visit->stat;
    if (maker->buffered == stat->content + 1) {
        espfs_progress(maker->reporter, 1, stat->size);
        return espfs_write_at(fd, maker->buffer, (size_t)stat->size, 0)
                   ? ESPFS_WALK_CONTINUE
                   : espfs_file_failed(maker, error);
    }
    EspfsReader reader = {.store = espfs_selection_archive(maker->destination->selection)->store,
                          .content = stat->content,
                          .content_size = stat->size,
                          .buffer = maker->buffer};
    maker->buffered = 0;
    do {
        GError *cause = NULL;
        if (!espfs_reader_next(&reader, &cause))
            return espfs_skip_damage(maker->reporter, visit->path, cause, error);
        if (reader.size == stat->size)
            maker->buffered = stat->content + 1;
        if (!espfs_write_at(fd, reader.buffer, reader.size, reader.offset))
            return espfs_file_failed(maker, error);
        espfs_progress(maker->reporter, reader.size == 0, reader.size);
    } while (reader.size > 0);
    if (stat->data_size < stat->size && ftruncate(fd, (off_t)stat->size) != 0)
        return espfs_file_failed(maker, error);
    return ESPFS_WALK_CONTINUE;
}

/* Sets errno. */
static bool make_link(const EspfsFileMaker *maker, const EspfsPlace *place)
{
    const char *name;
    const int parent =
        espfs_dir_stack_open_parent(maker->destination->stack, maker->original->str, &name);
    if (parent < 0)
        return false;
    const bool linked = linkat(parent, name, place->parent, place->name, 0) == 0;
    close(parent);
    return linked;
}

/* Makes the file's name, and opens it if it needs a content. Sets errno. */
static bool make_name(EspfsFileMaker *maker, const EspfsItem *item, EspfsPlace *place)
{
    const EspfsStat *stat = &item->visit->stat;
    const mode_t private = S_IRUSR | S_IWUSR;
    if (maker->original->len > 0) {
        if (make_link(maker, place))
            return true;
        if (errno != EACCES && errno != EPERM && errno != EMLINK && errno != EXDEV)
            return false;
        espfs_warn(maker->reporter, "%s: cannot link, so copying: %s", place->label,
                   g_strerror(errno));
        g_string_truncate(maker->original, 0);
    }
    if (S_ISLNK(stat->mode))
        return symlinkat(item->target, place->parent, place->name) == 0;
    if (!S_ISREG(stat->mode))
        return mknodat(place->parent, place->name, (stat->mode & S_IFMT) | private,
                       makedev(stat->device_major, stat->device_minor)) == 0;
    place->fd =
        openat(place->parent, place->name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, private);
    return place->fd >= 0;
}

static EspfsWalkStep complete(EspfsFileMaker *maker, const EspfsItem *item, const EspfsPlace *place,
                              GError **error)
{
    if (maker->original->len > 0)
        return ESPFS_WALK_CONTINUE;
    const EspfsWalkStep step =
        place->fd < 0 ? ESPFS_WALK_CONTINUE : write_content(maker, item->visit, place->fd, error);
    if (step == ESPFS_WALK_CONTINUE)
        espfs_restore_metadata(place, item, maker->reporter);
    if (place->fd >= 0 && close(place->fd) != 0 && step == ESPFS_WALK_CONTINUE)
        return espfs_file_failed(maker, error);
    return step;
}

/* Sets errno. */
static bool replace(int parent, const char *temporary, const char *name)
{
    return renameat(parent, temporary, parent, name) == 0 ||
           (errno == EISDIR && unlinkat(parent, name, AT_REMOVEDIR) == 0 &&
            renameat(parent, temporary, parent, name) == 0);
}

EspfsWalkStep espfs_file_make(EspfsFileMaker *maker, const EspfsItem *item, int parent, bool force,
                              GError **error)
{
    const char *name = item->visit->name;
    EspfsPlace place = {-1, parent, name, maker->label->str};
    char temporary[32];
    while (!make_name(maker, item, &place)) {
        if (errno != EEXIST || !force)
            return espfs_file_failed(maker, error);
        snprintf(temporary, sizeof temporary, ".espfs-new-%08x", g_random_int());
        place.name = temporary;
    }
    EspfsWalkStep step = complete(maker, item, &place, error);
    const bool replacing = place.name == temporary;
    if (step == ESPFS_WALK_CONTINUE && replacing && !replace(parent, temporary, name))
        step = espfs_file_failed(maker, error);
    if (step != ESPFS_WALK_CONTINUE)
        unlinkat(parent, place.name, 0);
    return step;
}
