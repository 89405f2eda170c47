#include "core/export/bulk.h"

#include "core/store/sweep.h"

#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

typedef struct {
    bool is_warning; /* or else a note */
    char text[];
} Message;

typedef struct {
    uint32_t entry;
    bool made;
    GSList *messages;
} Job;

struct EspfsBulk {
    const EspfsDestination *destination;
    const EspfsReporter *reporter;
    GArray *jobs;
    GArray *items;       /* of EspfsSweepItem, one for each job */
    GHashTable *numbers; /* of the jobs, by entry */
    GHashTable *inodes;  /* of the jobs whose files have several names */
};

/* What the workers of one espfs_bulk_write() share. */
typedef struct {
    const EspfsBulk *bulk;
    struct Worker *workers;
    pthread_t caller;
    _Atomic uint64_t files; /* progress that is not yet reported */
    _Atomic uint64_t bytes;
    atomic_bool given_up;
} Crew;

typedef struct Worker {
    Crew *crew;
    Job *job;
    EspfsReporter reporter;
    EspfsFileMaker maker;
    GString *path;
    GString *directory; /* the last one used, with its final slash */
    int directory_fd;   /* or -1 */
} Worker;

static void clear_job(void *job)
{
    g_slist_free_full(((Job *)job)->messages, g_free);
}

EspfsBulk *espfs_bulk_new(const EspfsDestination *destination, const EspfsReporter *reporter)
{
    EspfsBulk *bulk = g_new(EspfsBulk, 1);
    *bulk = (EspfsBulk){
        .destination = destination,
        .reporter = reporter,
        .jobs = g_array_new(FALSE, FALSE, sizeof(Job)),
        .items = g_array_new(FALSE, FALSE, sizeof(EspfsSweepItem)),
        .numbers = g_hash_table_new(NULL, NULL),
        .inodes = g_hash_table_new(NULL, NULL),
    };
    g_array_set_clear_func(bulk->jobs, clear_job);
    return bulk;
}

void espfs_bulk_free(EspfsBulk *bulk)
{
    g_array_unref(bulk->jobs);
    g_array_unref(bulk->items);
    g_hash_table_unref(bulk->numbers);
    g_hash_table_unref(bulk->inodes);
    g_free(bulk);
}

void espfs_bulk_add(EspfsBulk *bulk, const EspfsVisit *visit)
{
    const EspfsStat *stat = &visit->stat;
    if (stat->nlink > 1 && !g_hash_table_add(bulk->inodes, GUINT_TO_POINTER(stat->inode)))
        return;
    g_hash_table_insert(bulk->numbers, GUINT_TO_POINTER(visit->entry),
                        GUINT_TO_POINTER(bulk->jobs->len));
    g_array_append_val(bulk->jobs, ((Job){.entry = (uint32_t)visit->entry}));
    g_array_append_val(bulk->items, ((EspfsSweepItem){stat->content, stat->data_size}));
}

static void keep_message(const Worker *worker, bool is_warning, const char *text)
{
    const size_t size = strlen(text) + 1;
    Message *message = g_malloc(sizeof *message + size);
    message->is_warning = is_warning;
    memcpy(message->text, text, size);
    worker->job->messages = g_slist_append(worker->job->messages, message);
}

static void on_warning(void *worker, const char *text)
{
    keep_message(worker, true, text);
}

static void on_note(void *worker, const char *text)
{
    keep_message(worker, false, text);
}

static void report_progress(Crew *crew)
{
    espfs_progress(crew->bulk->reporter, atomic_exchange(&crew->files, 0),
                   atomic_exchange(&crew->bytes, 0));
}

static void on_progress(void *worker, uint64_t files, uint64_t bytes)
{
    Crew *crew = ((Worker *)worker)->crew;
    crew->files += files;
    crew->bytes += bytes;
    if (pthread_equal(pthread_self(), crew->caller))
        report_progress(crew);
}

/* Returns the directory that holds the worker's path, or -1. */
static int open_directory(Worker *worker, const char **name)
{
    const char *path = worker->path->str;
    const char *slash = strrchr(path, '/');
    *name = slash ? slash + 1 : path;
    const size_t length = (size_t)(*name - path);
    if (worker->directory_fd >= 0) {
        if (length == worker->directory->len && memcmp(path, worker->directory->str, length) == 0)
            return worker->directory_fd;
        close(worker->directory_fd);
    }
    g_string_append_len(g_string_truncate(worker->directory, 0), path, (gssize)length);
    worker->directory_fd =
        espfs_dir_stack_open_parent(worker->maker.destination->stack, path, name);
    return worker->directory_fd;
}

static EspfsWalkStep make_file(Worker *worker, uint64_t entry)
{
    const EspfsDestination *destination = worker->maker.destination;
    const EspfsTree *tree = espfs_selection_archive(destination->selection)->tree;
    EspfsProbe probe = espfs_tree_probe(tree);
    EspfsVisit visit = {.entry = entry, .stat = espfs_tree_stat(tree, &probe, entry)};
    EspfsItem item = {.visit = &visit, .selected = true};
    g_autofree EspfsXattr *xattrs =
        visit.stat.has_xattrs ? espfs_tree_xattrs(tree, &probe, entry, &item.xattr_count) : NULL;
    item.xattrs = xattrs;
    g_string_truncate(worker->path, 0);
    espfs_selection_path(destination->selection, &probe, entry, worker->path);
    if (!espfs_probe_end(&probe, NULL) || !S_ISREG(visit.stat.mode))
        return ESPFS_WALK_SKIP;

    const int parent = open_directory(worker, &visit.name);
    if (parent < 0)
        return ESPFS_WALK_SKIP;
    visit.path = worker->path->str;
    espfs_file_maker_aim(&worker->maker, visit.path);
    return espfs_file_make(&worker->maker, &item, parent, destination->force, NULL);
}

static void do_job(void *data, size_t index, unsigned number)
{
    Crew *crew = data;
    Worker *worker = &crew->workers[number];
    if (crew->given_up)
        return;
    worker->job = &g_array_index(crew->bulk->jobs, Job, index);
    const EspfsWalkStep step = make_file(worker, worker->job->entry);
    worker->job->made = step == ESPFS_WALK_CONTINUE;
    if (step == ESPFS_WALK_FAIL)
        crew->given_up = true;
}

void espfs_bulk_write(EspfsBulk *bulk)
{
    const unsigned threads = MIN(espfs_processors(), bulk->jobs->len);
    if (threads == 0)
        return;
    g_autofree Worker *workers = g_new(Worker, threads);
    Crew crew = {.bulk = bulk, .workers = workers, .caller = pthread_self()};

    for (Worker *worker = workers; worker < workers + threads; worker++)
        *worker = (Worker){
            .crew = &crew,
            .reporter = {on_warning, bulk->reporter->progress ? on_progress : NULL, worker,
                         on_note},
            .maker = espfs_file_maker(bulk->destination, &worker->reporter),
            .path = g_string_new(NULL),
            .directory = g_string_new(NULL),
            .directory_fd = -1,
        };
    espfs_store_sweep(espfs_selection_archive(bulk->destination->selection)->store,
                      (const void *)bulk->items->data, bulk->items->len, threads, do_job, &crew);
    report_progress(&crew);
    for (Worker *worker = workers; worker < workers + threads; worker++) {
        espfs_file_maker_clear(&worker->maker);
        g_string_free(worker->path, TRUE);
        g_string_free(worker->directory, TRUE);
        if (worker->directory_fd >= 0)
            close(worker->directory_fd);
    }
}

bool espfs_bulk_collect(const EspfsBulk *bulk, uint64_t entry)
{
    void *number;
    if (!g_hash_table_lookup_extended(bulk->numbers, GUINT_TO_POINTER(entry), NULL, &number))
        return false;
    const Job *job = &g_array_index(bulk->jobs, Job, GPOINTER_TO_UINT(number));
    for (const GSList *link = job->messages; job->made && link; link = link->next) {
        const Message *message = link->data;
        if (message->is_warning)
            espfs_warn(bulk->reporter, "%s", message->text);
        else
            espfs_note(bulk->reporter, message->text);
    }
    return job->made;
}
